"""Adoption by label, through the real API server's admission chain. The stock scheduler runs beside Stowplan's."""

import signal

import pytest

from tests.e2e.harness.arrange import arrange
from tests.e2e.harness.client import Client, RefusedError, condition
from tests.e2e.harness.objects import deployment, elastic_service, node, pod, policy, stateful_set
from tests.e2e.harness.processes import eventually, free_port
from tests.e2e.harness.release import NAMESPACE
from tests.e2e.migrating import emptying, end_of, metric, status_of
from tests.e2e.test_install import dry_run, render

STOCK = {"schedulerName": "default-scheduler"}
CONFIGURATION = "MutatingWebhookConfiguration", "stowplan-webhook"


def adopt(cluster, level):
    cluster.patch("Namespace", cluster.namespace, {"metadata": {"labels": {"stowplan.dev/adopt": level}}})


def scheduler_of_new_pod(cluster, namespace=None, **spec):
    path = cluster.path("Pod", None, namespace)
    return cluster.request("POST", path, pod("new", **STOCK | spec), dryRun="All")["spec"]["schedulerName"]


def placed(cluster, app):
    return sorted(
        (each["spec"]["schedulerName"], each["spec"].get("nodeName", "")) for each in cluster.list("Pod", app)
    )


def uids(cluster):
    return {each["metadata"]["uid"] for each in cluster.list("Pod")}


def test_a_label_hands_over_replacements_and_then_all_new_pods(cluster, release):
    cluster.start_stock_scheduler()
    cluster.create(policy(migration={"margin": 100}))
    workloads = deployment("web", 2, **STOCK), deployment("one", 1, **STOCK), stateful_set("db", 1, **STOCK)
    nodes = [node("n1"), node("n2", 5), node("n3", 64)]  # The stock scheduler would choose the largest.
    arrange(cluster, nodes, *((each, ["n1"] * each["spec"]["replicas"]) for each in workloads))
    running = uids(cluster)
    release.serve(adopt="labelled")

    # A plan is stale until the operator has seen the label, and only a change of level shows that it has.
    adopt(cluster, "all")
    eventually(lambda: scheduler_of_new_pod(cluster) == "stowplan")
    adopt(cluster, "moves")
    eventually(lambda: scheduler_of_new_pod(cluster) == "default-scheduler")
    eventually(lambda: metric(release, "stowplan_webhook_down") == 0)
    assert (scheduler_of_new_pod(cluster), uids(cluster)) == ("default-scheduler", running)
    cluster.create(emptying(cluster, "n1", "n2"))
    assert end_of(cluster)["phase"] == "Succeeded"
    assert not any("stowplan.dev/held" in each["metadata"]["annotations"] for each in cluster.list("Node"))
    assert placed(cluster, "app") == [("stowplan", "n2")] * 4
    cluster.scale("Deployment", "web", 3)
    eventually(lambda: ("default-scheduler", "n3") in placed(cluster, "app=web"))

    adopt(cluster, "all")
    eventually(lambda: scheduler_of_new_pod(cluster) == "stowplan")
    assert scheduler_of_new_pod(cluster, schedulerName="other") == "other"
    assert scheduler_of_new_pod(cluster, nodeName="n3") == "default-scheduler"
    assert scheduler_of_new_pod(cluster, "default") == "default-scheduler"

    # The gang's constraint, which both schedulers now check, leaves room for a rolling update with every node taken.
    cluster.create(elastic_service("apart", antiCollocation={}))
    eventually(lambda: "topologySpreadConstraints" in dry_run(cluster, pod("apart"))["spec"])
    cluster.create(deployment("apart", 3, "100m", **STOCK))
    everywhere = [("stowplan", name) for name in ("n1", "n2", "n3")]
    eventually(lambda: placed(cluster, "app=apart") == everywhere)
    cluster.patch("Deployment", "apart", {"spec": {"template": {"metadata": {"labels": {"version": "2"}}}}})
    eventually(lambda: placed(cluster, "version=2") == placed(cluster, "app=apart") == everywhere)
    cluster.create(pod("fourth", "100m", app="apart", **STOCK))
    eventually(lambda: condition(cluster.get("Pod", "fourth"), "PodScheduled").get("reason") == "Unschedulable")

    running = uids(cluster)
    adopt(cluster, None)
    eventually(lambda: scheduler_of_new_pod(cluster) == "default-scheduler")
    # That was the API server's doing. This plan holds until the operator has seen the label go too.
    unapproved = emptying(cluster, "n2", "n3", name="unapproved", approved=False)
    unapproved["spec"]["steps"] = [next(step for step in unapproved["spec"]["steps"] if "/web-" in step["pod"])]
    cluster.create(unapproved)
    assert end_of(cluster, "unapproved")["phase"] == "Stale"
    cluster.create(emptying(cluster, "n2", "n3", name="later"))
    assert "another scheduler, default-scheduler, places it" in end_of(cluster, "later")["message"]
    release.stop()
    release.install()
    assert (cluster.get(*CONFIGURATION), uids(cluster)) == (None, running)
    assert "fourth: it waits for Stowplan and has no controller" in cleanup(cluster, release)


def cleanup(cluster, release):
    process = cluster.spawn("cleanup", [*release.program, "cleanup", f"--kubeconfig={cluster.kubeconfig}"])
    eventually(lambda: not process.running)
    return process.log()


def test_one_value_adopts_every_namespace_and_the_webhook_fails_open(cluster, release):
    def all_go_to(scheduler):
        return {scheduler_of_new_pod(cluster) for _ in range(8)} == {scheduler}

    cluster.create(policy(migration={"margin": 100}))
    arrange(cluster, [node("n1"), node("n2")], (deployment("web", 2, **STOCK), ["n1"] * 2))
    leader = release.serve("direct", adopt="all")
    eventually(lambda: all_go_to("stowplan"))
    for namespace in ("kube-system", "kube-public", NAMESPACE):
        assert scheduler_of_new_pod(cluster, namespace) == "default-scheduler"
    volume = {"name": "data", "persistentVolumeClaim": {"claimName": "unbound"}}
    assert scheduler_of_new_pod(cluster, volumes=[volume]) == "default-scheduler"

    operator = Client(cluster.server, cluster.authority, release.token)
    stored = operator.get(*CONFIGURATION)
    stored["webhooks"][0]["rules"][0]["resources"] = ["configmaps"]
    with pytest.raises(RefusedError, match="may change only the caBundle"):
        operator.patch(*CONFIGURATION, {"webhooks": stored["webhooks"]})

    # An upgrade keeps the certificates. While the API server cannot reach the webhook, no adopted pod is evicted.
    webhooks = cluster.get(*CONFIGURATION)["webhooks"]
    release.install(binding="direct", adopt="all", logLevel="warning")
    assert cluster.get(*CONFIGURATION)["webhooks"] == webhooks
    cluster.patch(*CONFIGURATION, {"webhooks": []})
    eventually(lambda: metric(release, "stowplan_webhook_down") == 1)
    running = uids(cluster)
    cluster.create(emptying(cluster, "n1", "n2"))
    eventually(lambda: "waiting for the webhook" in status_of(cluster).get("message", ""))
    assert uids(cluster) == running

    # From here on the API server reaches only a standby, which must ask the leader.
    ports = {"spec": {"ports": [{"name": "webhook", "port": (port := free_port())}]}}
    service = cluster.patch("Service", "stowplan-webhook", ports, NAMESPACE)["spec"]
    for each in webhooks:
        each["clientConfig"]["service"]["port"] = port
        del each["clientConfig"]["caBundle"]
    standby = release.start_operator(f"--webhook-address={service['clusterIP']}:{port}")
    cluster.patch(*CONFIGURATION, {"webhooks": webhooks})  # Only now, as a Service leads only to ready pods.
    assert (end_of(cluster, timeout=180)["phase"], placed(cluster, "app")) == ("Succeeded", [("stowplan", "n2")] * 2)
    for frozen in (leader, standby):
        frozen.signal(signal.SIGSTOP)
        assert scheduler_of_new_pod(cluster) == "default-scheduler"
    cluster.delete(*CONFIGURATION)


def test_the_webhook_is_off_until_asked_for_and_renders_the_same_every_time(cluster):
    assert "webhook" not in str(render(cluster)).lower()
    first = render(cluster, adopt="moves")
    assert first == render(cluster, adopt="moves")
    assert {(each["failurePolicy"], each["timeoutSeconds"]) for each in first[CONFIGURATION]["webhooks"]} == {
        ("Ignore", 2)
    }
