"""Recommended requests, the plan that rests on them, and the split of the saving."""

import json
import time

import pytest
import yaml

from stowplan.api.base import timestamp
from stowplan.groups.forecast.history import Measured
from stowplan.model.use import ContainerUse
from stowplan.whatif.measuring import add_use
from stowplan.whatif.patches import patches
from stowplan.whatif.resizing import quantities, resized
from stowplan.whatif.rightsizing import recommend
from tests import builders as b
from tests.measured import container, hpa, limit_range, pod_metrics, replica, vpa

MIB = 2**20
LARGE, BOTH = {"cpu": "2", "memory": "2Gi"}, {"cpu": "200m", "memory": "460Mi"}
ON_MEMORY = {"type": "Resource", "resource": {"name": "memory"}}


def web(requests=LARGE, limits=None, **spec):
    return replica("web", "n", containers=[container("app", requests, limits)], **spec)


def oom_killed(pod):
    pod["status"]["containerStatuses"] = [{"name": "app", "lastState": {"terminated": {"reason": "OOMKilled"}}}]
    return pod


def measured(*objects, long_history=True):
    """The container uses 200m, and 400Mi at its peak."""
    snapshot = b.snapshot(*objects)
    add_use(snapshot, 0, {"Deployment/default/web": Measured((ContainerUse("app", (200,), 400 * MIB),), long_history)})
    return snapshot


@pytest.mark.parametrize(
    ("objects", "requests", "remark"),
    [
        ([web()], BOTH, None),
        ([web({"cpu": "50m"})], BOTH, None),
        ([web({"cpu": "210m", "memory": "2Gi"})], {"memory": "460Mi"}, None),
        ([web({"cpu": "50m", "memory": "64Mi"}, {"memory": "420Mi"})], BOTH | {"memory": "420Mi"}, "its limit"),
        ([web({"cpu": "50m"}, {"cpu": "100m", "memory": "420Mi"})], {"cpu": "99m"}, "stays Burstable"),
        ([web(LARGE, LARGE)], {}, "Guaranteed"),
        ([web(None, LARGE)], {}, "Guaranteed"),
        ([web(LARGE, LARGE, initContainers=[container("init")])], BOTH, None),
        ([web({})], {}, "BestEffort"),
        ([web(), limit_range(min={"cpu": "500m"})], BOTH | {"cpu": "500m"}, "LimitRange"),
        ([web({"memory": "64Mi"}), limit_range(max={"memory": "300Mi"})], BOTH | {"memory": "300Mi"}, "LimitRange"),
        ([web(LARGE, {"cpu": 3}), limit_range(maxLimitRequestRatio={"cpu": 4})], BOTH | {"cpu": "750m"}, "LimitRange"),
        ([web(), limit_range("Pod", min={"memory": "1Gi"})], {"cpu": "200m"}, "LimitRange"),
        ([oom_killed(web({"cpu": 2, "memory": "500Mi"}))], BOTH | {"memory": "600Mi"}, "OOM-killed"),
        ([oom_killed(web(LARGE, {"memory": "3Gi"}))], BOTH | {"memory": "3Gi"}, "OOM-killed; its limit"),
        ([web({"cpu": "50m"}), b.node("n", "150m")], {"memory": "460Mi"}, "more than any node has"),
        ([web({"cpu": "50m"}), b.node("n", 1, "256Mi"), b.node("m", "150m")], {"cpu": "200m"}, "any node has"),
        ([web(), hpa("web")], {"memory": "460Mi"}, "HorizontalPodAutoscaler"),
        ([web(), hpa("web", ON_MEMORY)], {"cpu": "200m"}, "HorizontalPodAutoscaler"),
        ([web(), hpa("web", {"containerResource": {"name": "cpu", "container": "other"}})], BOTH, None),
        ([web(), hpa("web", {"type": "External"}), hpa("other")], BOTH, None),
        (
            [
                web(),
                hpa(
                    "web",
                    version="v1",
                    targetCPUUtilizationPercentage=50,
                    annotations={"autoscaling.alpha.kubernetes.io/metrics": json.dumps([ON_MEMORY])},
                ),
            ],
            {},
            "HorizontalPodAutoscaler",
        ),
        ([web(), b.workload("web", template=b.pod("web", containers=[container("main")]))], {}, "injected"),
        ([web(), vpa("web", 1, "1Gi", mode="Recreate")], {"cpu": "1", "memory": "1Gi"}, None),
    ],
)
def test_a_recommendation_respects(objects, requests, remark):
    (found,) = recommend(measured(objects))
    assert quantities(found.requests) == requests
    assert remark in " ".join(found.remarks.values()) if remark else not found.remarks


def test_a_short_history_only_raises_requests():
    (found,) = recommend(measured(web({"cpu": 2, "memory": "64Mi"}), long_history=False))
    assert quantities(found.requests) == {"memory": "460Mi"}
    assert "too short" in found.remarks["cpu"]


def test_a_resized_pod_keeps_its_overhead_and_what_its_init_container_needs():
    snapshot = measured(web(initContainers=[container("init", {"cpu": 1})], overhead={"cpu": "10m", "memory": "1Mi"}))
    (pod,) = resized(snapshot, recommend(snapshot)).pods.values()
    assert pod.requests == {"cpu": 1010, "memory": 461 * MIB, "pods": 1}


def oversized():
    pods = {name: replica(name, name, 3, "1Gi", namespace=name) for name in "abc"}
    return [
        [
            b.node(name, price=1),
            pod,
            vpa(name, 1, "1Gi", namespace=name),
            b.workload(name, namespace=name, template=pod),
        ]
        for name, pod in pods.items()
    ]


def test_the_split_promises_what_the_flag_then_saves(stowplan, saved):
    dump = saved([oversized(), b.node("d", price=1), replica("small", "d", namespace="d")])
    plain, rightsized = stowplan("plan", dump), stowplan("plan", dump, "--rightsize")
    assert {name: part["hourlySaving"] for name, part in plain["savings"].items()} == {
        "packing": 1,
        "requests": 2,
        "nodeTypes": None,
    }
    assert plain["savings"]["requests"]["namespaces"] == pytest.approx(dict.fromkeys("abc", 2 / 3))
    assert "about $1,460 a month more with --rightsize" in stowplan("plan", dump, text=True)
    assert (rightsized["cost"]["before"], rightsized["cost"]["after"], "requests" in plain) == (4, 1, False)
    assert rightsized["requests"][0].items() >= {"workload": "Deployment/a/a", "container": "app", "cpu": "1"}.items()
    assert stowplan("check", saved(rightsized), dump, "--rightsize")
    assert stowplan("check", saved(rightsized), dump, status=3)


def test_a_young_vpa_and_one_reading_lower_nothing(stowplan, saved):
    young, other = vpa("web", "100m", "300Mi"), replica("other", "n", 1)
    young["metadata"]["creationTimestamp"] = timestamp(time.time() - 3600)
    plan = stowplan("plan", saved([b.node("n"), web(), young, other, pod_metrics(other)]), "--rightsize")
    assert plan["requests"] == []
    assert {each["reason"] for each in plan["requestsLeftAlone"]} == {"its history is too short to lower it"}


def test_higher_requests_that_overfill_a_node_move_a_pod(stowplan, saved):
    dump = saved([b.node("n"), b.node("m"), [[replica(app, "n"), vpa(app, 3, "1Gi")] for app in "ab"]])
    assert stowplan("plan", dump, "--rightsize")["nodes"] == {"before": 1, "after": 2}


def test_the_estimate_for_node_types_is_near_the_plan_that_buys_them(stowplan, saved):
    labels = {"node.kubernetes.io/instance-type": "r5.2xlarge"}
    cluster = [
        [
            b.node(f"n{n}", "7910m", "60Gi", labels=labels),
            [replica(f"a{n}", f"n{n}", "1900m", number=k) for k in range(4)],
        ]
        for n in range(6)
    ]
    plain = stowplan("plan", dump := saved(cluster))
    bought = stowplan("plan", dump, "--instance-types", "builtin", "--iterations", "300")
    saving = plain["cost"]["after"] - bought["cost"]["after"]
    assert saving > 0
    assert plain["savings"]["nodeTypes"]["hourlySaving"] == pytest.approx(saving, rel=0.2)


def test_patches_go_into_a_new_folder_and_nowhere_else(stowplan, saved, tmp_path):
    odd = [replica("x", "a", namespace=".."), vpa("x", 1, "1Gi", namespace="..")]
    arguments = "plan", saved([oversized(), odd]), "--patches", str(tmp_path / "out")
    assert "needs --rightsize" in stowplan(*arguments, status=2)
    assert "No patch can change the requests of Deployment/../x" in stowplan(*arguments, "--rightsize")["notes"][1]
    assert len(list(tmp_path.rglob("*.yaml"))) == 6
    patch = yaml.safe_load((tmp_path / "out/a/deployment-a.yaml").read_text())
    assert patch["spec"]["template"]["spec"] == {
        "containers": [{"name": "app", "resources": {"requests": {"cpu": "1"}}}]
    }
    assert "not empty" in stowplan(*arguments, "--rightsize", status=2)


@pytest.mark.parametrize("has_template", [True, False])
def test_a_patch_keeps_the_order_of_the_containers(has_template):
    init = [container("fetch"), container("proxy", LARGE, restartPolicy="Always"), container("migrate")]
    pod = replica("web", "n", containers=[container(name, LARGE) for name in "cba"], initContainers=init)
    advice = vpa("web", 1, "1Gi", containers=("a", "c", "proxy"))
    add_use(snapshot := b.snapshot(pod, advice, [b.workload("web", template=pod)] * has_template), 0)
    spec = patches(snapshot, recommend(snapshot))[0]["default/deployment-web.yaml"]["spec"]["template"]["spec"]
    assert [each["name"] for each in spec["containers"]] == list("cba" if has_template else "ca")
    assert [each["name"] for each in spec["initContainers"]] == (
        ["fetch", "proxy", "migrate"] if has_template else ["proxy"]
    )
    assert [each["name"] for part in spec.values() for each in part if "resources" in each] == ["c", "a", "proxy"]


def test_a_pods_own_limits_count_where_its_template_has_others():
    larger = {"cpu": "3", "memory": "3Gi"}
    (found,) = recommend(measured(web(LARGE, LARGE), b.workload("web", template=web(larger, larger))))
    assert not found.requests
    small = b.workload("web", template=web({"memory": "256Mi"}, {"memory": "512Mi"}))
    (found,) = recommend(measured(web(LARGE, {"memory": "4Gi"}), small, vpa("web", 2, "3Gi", mode="Recreate")))
    assert quantities(found.requests) == {"memory": "3Gi"}


def test_a_bound_below_the_request_makes_no_cut_of_a_raise():
    objects = web({"cpu": "200m", "memory": "350Mi"}), limit_range(max={"memory": "128Mi"})
    (found,) = recommend(measured(objects, long_history=False))
    assert not found.requests
    assert "LimitRange" in found.remarks["memory"]


def test_a_request_stays_within_the_default_limit_that_a_new_pod_gets():
    small, bounds = {"cpu": "200m", "memory": "64Mi"}, limit_range(default={"memory": "256Mi"})
    for limits, expected in (None, "256Mi"), ({"memory": "1Gi"}, "460Mi"):
        (found,) = recommend(measured(web(small, limits), bounds))
        assert quantities(found.requests) == {"memory": expected}


@pytest.mark.parametrize("uncapped", ["512Mi", "300Mi"])
def test_memory_in_use_above_a_vpas_target_gets_a_margin(uncapped):
    advice = vpa("web", 2, "512Mi", uncappedTarget={"cpu": "2", "memory": uncapped})
    add_use(snapshot := b.snapshot(pod := web(), pod_metrics(pod, 1, "1000Mi"), advice), 0)
    (found,) = recommend(snapshot)
    assert quantities(found.requests) == {"memory": "1150Mi"}


def test_a_request_that_is_already_just_below_its_limit_stays():
    (found,) = recommend(measured(web({"cpu": "99m", "memory": "420Mi"}, {"cpu": "100m", "memory": "420Mi"})))
    assert not found.requests


def test_a_daemon_set_is_not_raised_beyond_its_smallest_node():
    pods = [
        b.pod(
            f"agent-{node}",
            node,
            "100m",
            app="agent",
            owner="DaemonSet",
            containers=[container("app", {"cpu": "100m"})],
        )
        for node in ("large", "small")
    ]
    snapshot = b.snapshot(b.node("large", 16), b.node("small", 2), pods)
    add_use(snapshot, 0, {"DaemonSet/default/agent": Measured((ContainerUse("app", (3000,), None),), True)})
    (found,) = recommend(snapshot)
    assert (found.requests, found.remarks) == ({}, {"cpu": "the pod needs more than its smallest node has"})
