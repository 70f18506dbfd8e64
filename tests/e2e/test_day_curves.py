"""Curves learned from history in a real Prometheus, and Karpenter's prices read from it."""

import asyncio
import json
import math
import socket

import pytest
from click.testing import CliRunner

from stowplan.api import ElasticService
from stowplan.api.demand import DemandPolicy
from stowplan.cli import main
from stowplan.groups.forecast import learning, queries
from stowplan.kube.prometheus import MOST_POINTS, Prometheus, PrometheusError
from stowplan.model.parse import parse_pod
from tests import builders as b
from tests.e2e.harness.processes import eventually, http_get
from tests.e2e.prometheus_history import NOW, serving

DAY = 86_400
NAMESPACE = "curves"
MOST_SAMPLES = 30_000
PEAKS = {"day": 12, "noon": 12, "night": 0}
OFFERINGS = {("on-demand", "a"): 0.25, ("spot", "a"): 0.08, ("spot", "b"): 0.09, ("spot", "c"): 0}


def cores(app, now):
    """Two pods of 2.5 cores at their peak overload a 4-core node, unless one rests while the other peaks."""
    return 1.5 + 1.0 * math.cos(2 * math.pi * (now / 3600 - PEAKS.get(app, 12)) / 24) if app != "flat" else 1


def samples(app, cluster="", scale=1):
    """Each app has had a rollout halfway, and cAdvisor also reports the pod as a whole."""
    start = NOW - (DAY if app == "young" else 4 * DAY)
    middle = (start + NOW) // 2
    for name, first, last in ((f"{app}-77d8f889b7-8dsgw", start, middle), (f"{app}-5d757b9fdd-gzn4f", middle, NOW)):
        for container in ("app", ""):
            total, labels = 0, f'namespace="{NAMESPACE}",pod="{name}",container="{container}"'
            labels += f',cluster="{cluster}"' if cluster else ""
            for now in range(first, last, 100):
                total = 0 if app == "reset" and 0 <= now - first - DAY < 100 else total + 100 * scale * cores(app, now)
                total += 500 * (app == "flat" and now == middle + 100)  # The second pod is busy while it starts.
                yield f"container_cpu_usage_seconds_total{{{labels}}} {total} {now}\n"


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """Its address, and the authority of its certificate."""
    lines = [line for app in [*PEAKS, "flat", "young", "reset"] for line in samples(app)]
    for (capacity, zone), price in OFFERINGS.items():
        labels = f'instance_type="m6i.xlarge",capacity_type="{capacity}",zone="{zone}"'
        lines.append(f"karpenter_cloudprovider_instance_type_offering_price_estimate{{{labels}}} {price} {NOW - 600}\n")
    lines += [*samples("twin", "prod"), *samples("twin", "dev", 0.1)]
    for container, size in (("app", 2**30), ("", 2**31)):
        labels = f'namespace="{NAMESPACE}",pod="flat-77d8f889b7-8dsgw",container="{container}"'
        hours = range(NOW - 4 * DAY, NOW, 3600)
        lines += [
            f"container_memory_working_set_bytes{{{labels}}} {size // (1 + (at > NOW - DAY))} {at}\n" for at in hours
        ]
    labels = f'namespace="{NAMESPACE}",pod="day-77d8f889b7-8dsgw",container="app",reason="OOMKilled"'
    lines.append(f"kube_pod_container_status_last_terminated_reason{{{labels}}} 1 {NOW - 3 * DAY}\n")
    with serving(tmp_path_factory.mktemp("prometheus"), lines, f"--query.max-samples={MOST_SAMPLES}") as found:
        yield found


def service(app):
    spec = {"components": [{"name": "main", "selector": b.selector(app), "demand": {"learned": True}}]}
    return b.resource("stowplan.dev/v1alpha1", "ElasticService", app, NAMESPACE, spec=spec)


def pod(app, node=None, cpu="500m", **spec):
    labels = {"app": app, "pod-template-hash": "5d757b9fdd"}
    return b.pod(
        f"{app}-5d757b9fdd-gzn4f", node, cpu, namespace=NAMESPACE, app=f"{app}-5d757b9fdd", labels=labels, **spec
    )


def using(url, authority, question, **options):
    async def run():
        async with Prometheus(url, ca_file=authority, **options) as client:
            return await question(client)

    return asyncio.run(run())


def learned(prometheus, app, **options):
    subject, pods = ElasticService.parse(service(app)), [parse_pod(pod(app))]
    return using(*prometheus, lambda client: learning.learn(subject, pods, client, DemandPolicy(), NOW), **options)[0]


def test_a_curve_is_learned_across_a_rollout(prometheus):
    curve = learned(prometheus, "day").millicores
    assert curve == pytest.approx([1000 * cores("day", 3600 * (hour + 0.5)) for hour in range(24)], abs=500)


@pytest.mark.parametrize(
    ("app", "reason"), [("flat", "NoDailyPattern"), ("young", "TooLittleHistory"), ("reset", "CounterResets")]
)
def test_poor_history_means_the_request(prometheus, app, reason):
    status = learned(prometheus, app)
    assert (status.source, status.reason) == ("Request", reason)


def test_a_range_longer_than_prometheus_allows_is_read_whole(prometheus):
    count = 2 * MOST_POINTS + 1
    values = using(*prometheus, lambda client: client.query_range("time()", NOW - count + 1, NOW, 1))
    assert values == {now: now for now in range(NOW - count + 1, NOW + 1)}


def test_a_workload_of_the_same_name_in_another_cluster_is_not_averaged_in(prometheus, tmp_path):
    assert learned(prometheus, "twin").reason == "SeveralClusters"
    assert learned(prometheus, "twin", matchers=["cluster=prod"]).millicores == learned(prometheus, "day").millicores
    (dump := tmp_path / "dump.json").write_text(json.dumps(b.dump([b.node("n"), service("twin"), pod("twin", "n")])))
    command = ["plan", str(dump), f"--prometheus-url={prometheus[0]}", f"--prometheus-ca-file={prometheus[1]}"]
    refused = CliRunner().invoke(main, command)
    assert refused.exit_code == 2
    assert "(cluster is 'dev', 'prod'); name this one with --prometheus-match cluster=NAME" in refused.output
    assert CliRunner().invoke(main, [*command, '--prometheus-match=cluster=~"pro.*"']).exit_code == 0


def test_a_query_over_the_limit_on_samples_is_read_in_parts(prometheus):
    series, hours = MOST_SAMPLES // 1000, 2000
    query = " or ".join(f'label_replace(vector(1), "n", "{number}", "", "")' for number in range(series))
    values = using(*prometheus, lambda client: client.query_range(f"sum({query})", 3600, 3600 * hours, 3600))
    assert values == {3600 * hour: series for hour in range(1, hours + 1)}


def test_names_stay_text_in_a_query(prometheus):
    pods = [parse_pod(b.pod(name, owner=None)) for name in (".*", '"} or vector(1) #', "\\(\n")]
    for namespace in (NAMESPACE, '"} or vector(1) #'):
        query = queries.use_query(namespace, pods, 300)
        assert using(*prometheus, lambda client, query=query: client.query_range(query, NOW - DAY, NOW, 300)) == {}


def test_a_certificate_from_an_unknown_authority_is_refused(prometheus):
    with pytest.raises(PrometheusError, match="certificate"):
        using(prometheus[0], None, lambda client: client.query_range("up", NOW, NOW, 1))


@pytest.mark.parametrize(("other", "nodes"), [("night", 1), ("noon", 2)])
def test_a_plan_puts_opposite_peaks_together_and_keeps_equal_peaks_apart(prometheus, tmp_path, other, nodes):
    dump = tmp_path / "dump.json"
    objects = [[b.node(node), service(app), pod(app, node)] for node, app in (("n1", "day"), ("n2", other))]
    dump.write_text(json.dumps(b.dump(objects)))
    flags = [f"--prometheus-url={prometheus[0]}", f"--prometheus-ca-file={prometheus[1]}"]
    result = CliRunner().invoke(main, ["plan", str(dump), "-o", "json", "--tight", *flags], catch_exceptions=False)
    assert json.loads(result.stdout)["nodes"] == {"before": 2, "after": nodes}


def test_ordinary_workloads_get_requests_from_their_history(prometheus, tmp_path):
    pods = [pod(app, "n", "4", memory="4Gi") for app in ("day", "flat", "young", "unknown")]
    (dump := tmp_path / "dump.json").write_text(json.dumps(b.dump([b.node("n", 16), pods])))
    flags = [f"--prometheus-url={prometheus[0]}", f"--prometheus-ca-file={prometheus[1]}", "--rightsize"]
    found = json.loads(CliRunner().invoke(main, ["plan", str(dump), "-o", "json", *flags]).stdout)
    assert found["use"] == {"sources": {"Prometheus": 3}, "unknown": 1}
    requests = {each["workload"].rpartition("/")[2]: (each["cpu"], each["memory"]) for each in found["requests"]}
    assert requests == {"flat": ("1", "1178Mi"), "day": (requests["day"][0], "4916Mi")}
    assert 1500 < int(requests["day"][0].removesuffix("m")) < 1650


def offered(name, capacity, zone):
    labels = {"node.kubernetes.io/instance-type": "m6i.xlarge", "karpenter.sh/capacity-type": capacity}
    return b.node(name, zone=zone, labels=labels)


def test_a_plan_has_karpenters_prices(prometheus, tmp_path):
    (dump := tmp_path / "dump.json").write_text(json.dumps(b.dump([offered(f"{c}-{z}", c, z) for c, z in OFFERINGS])))
    flags = [f"--prometheus-url={prometheus[0]}", f"--prometheus-ca-file={prometheus[1]}"]
    found = json.loads(CliRunner().invoke(main, ["plan", str(dump), "-o", "json", *flags]).stdout)
    assert found["prices"]["sources"] == {"karpenter": 4}
    assert found["emptyNodes"]["nodes"] == {"on-demand-a": 0.25, "spot-a": 0.08, "spot-b": 0.09, "spot-c": 0.09}


def test_the_operator_learns_curves_and_binds_by_them(prometheus, cluster, release):
    cluster.new_namespace(NAMESPACE)
    release.install(binding="direct")
    operator = release.start_operator(f"--prometheus-url={prometheus[0]}", f"--prometheus-ca-file={prometheus[1]}")
    apps = ["day", "noon", "night", "flat"]
    cluster.create(*map(service, apps))
    for app in apps:
        template = pod(app, schedulerName="stowplan")
        cluster.create(
            b.workload(
                f"{app}-5d757b9fdd", kind="ReplicaSet", namespace=NAMESPACE, template=template, selector=b.selector(app)
            )
        )

    def sources():
        services = [cluster.get("ElasticService", app) for app in apps]
        return [
            entry.get("reason", "learned") for each in services for entry in each.get("status", {}).get("demand", [])
        ]

    eventually(lambda: sources() == ["learned", "learned", "learned", "NoDailyPattern"])
    # The operator reads the curves back from its watch, which is ordered: once it has seen this change, it has them.
    generation = cluster.patch("ElasticService", "flat", {"spec": {"migration": "Never"}})["metadata"]["generation"]
    eventually(lambda: cluster.get("ElasticService", "flat")["status"].get("observedGeneration") == generation)
    cluster.scale("ReplicaSet", "flat-5d757b9fdd", 0)
    eventually(lambda: len(cluster.placement()) == 3)
    cluster.create(*(offered(name, "on-demand", "a") for name in ("n1", "n2", "n3")))
    eventually(lambda: all(cluster.placement().values()))
    nodes = {name.partition("-")[0]: node for name, node in cluster.placement().items()}
    assert nodes["day"] != nodes["noon"]
    assert nodes["night"] in (nodes["day"], nodes["noon"])
    eventually(lambda: "stowplan_nodes_in_use_hourly_cost 0.5\n" in http_get(f"{operator.metrics_url}/metrics").text)


def test_a_prometheus_that_never_answers_holds_up_no_pod(cluster, release):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        release.install(binding="direct")
        release.start_operator(f"--prometheus-url=http://127.0.0.1:{silent.getsockname()[1]}")
        first, second = (
            b.pod(name, app="day", namespace=cluster.namespace, owner=None, schedulerName="stowplan") for name in "ab"
        )
        subject = service("day")
        subject["metadata"]["namespace"] = cluster.namespace
        cluster.create(b.node("n1"), first, subject)
        silent.settimeout(30)
        with silent.accept()[0]:
            cluster.create(second)
            eventually(lambda: cluster.placement() == {"a": "n1", "b": "n1"}, timeout=15)

    def reasons():
        return [each["reason"] for each in cluster.get("ElasticService", "day").get("status", {}).get("demand", [])]

    eventually(lambda: reasons() == ["PrometheusFailed"])  # It is NoPods at first, if the service is seen before them.
