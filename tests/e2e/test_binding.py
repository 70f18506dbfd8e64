"""Situations in which other schedulers bind wrongly, and the promises that sets make, in both ways to bind."""

import time
from collections import Counter

from tests.e2e.harness import objects as o
from tests.e2e.harness.client import condition
from tests.e2e.harness.history import History
from tests.e2e.harness.processes import eventually
from tests.e2e.scheduling import bound, events_of, pod_group, unbound, waits, waits_for_its_gang


def finds_no_room(cluster, *services):
    """kube-scheduler calls pods unschedulable by itself. Only Stowplan writes the services' status."""

    def reason(name):
        return condition(cluster.get("ElasticService", name), "Placed").get("reason")

    eventually(lambda: all(reason(name) == "Unschedulable" for name in services))


def wait_until_running(cluster):
    """kwok starts a pod without looking again, and so would revive one that had been ended meanwhile."""
    eventually(lambda: all(pod["status"]["phase"] == "Running" for pod in cluster.list("Pod")))


def test_a_set_too_large_asks_autoscalers_for_a_node_and_then_starts(cluster, either_binding):
    *all_but_one, last_pod = pod_group("web", 2, cpu=4)
    cluster.create(o.node("n1"), *all_but_one)
    waits_for_its_gang(cluster, "web-0", "are missing")
    cluster.create(last_pod)
    for name in ("web-0", "web-1"):
        waits(cluster, name, saying="needs its pods together")
        assert not cluster.get("Pod", name)["status"].get("nominatedNodeName")
        eventually(lambda name=name: "needs its pods together" in events_of(cluster, name, "FailedScheduling"))
    placed = eventually(lambda: condition(cluster.get("ElasticService", "web"), "Placed"))
    assert placed["status"] == "False"

    cluster.create(o.node("n2"))
    assert sorted(bound(cluster, 2).values()) == ["n1", "n2"]
    eventually(lambda: condition(cluster.get("ElasticService", "web"), "Placed")["status"] == "True")
    assert cluster.get("ElasticService", "web")["status"]["bound"] == 2
    eventually(lambda: events_of(cluster, "web-0", "Scheduled"))


def test_pods_over_the_maximum_do_not_make_an_autoscaler_buy_nodes(cluster, either_binding):
    service = o.elastic_service("web", o.component("web", maxReplicas=2))
    cluster.create(o.node("n1"), service, o.deployment("web", 4))
    bound(cluster, 2)
    for name in eventually(lambda: len(names := unbound(cluster)) == 2 and names):
        eventually(
            lambda name=name: "maxReplicas" in condition(cluster.get("Pod", name), "PodScheduled").get("message", "")
        )
        eventually(lambda name=name: condition(cluster.get("Pod", name), "PodScheduled")["reason"] != "Unschedulable")


def test_pods_over_the_maximum_buy_no_nodes_on_a_full_cluster_either(cluster, either_binding):
    service = o.elastic_service("web", o.component("web", maxReplicas=2))
    cluster.create(o.node("n1", cpu=2), service, o.deployment("web", 2))
    bound(cluster, 2)
    cluster.scale("Deployment", "web", 3)
    (name,) = eventually(lambda: unbound(cluster))
    waits(cluster, name, reason="OverMaximum")


def test_a_jobs_replacement_binds_after_one_pod_succeeded_and_one_failed(cluster, either_binding):
    service = o.elastic_service("train", o.component("train", minReplicas=3))
    cluster.create(o.node("n1"), service, o.job("train", 3))
    first, second, third = bound(cluster, 3)
    wait_until_running(cluster)
    cluster.finish(first)
    cluster.finish(second, "Failed")
    assert third in bound(cluster, 2)


def test_a_drained_set_gets_its_node_back_before_a_filler(cluster, either_binding):
    cluster.create(o.node("n1"), o.node("n2"), o.elastic_service("web"), o.deployment("web", 2, cpu=4))
    bound(cluster, 2)
    cluster.kubectl("drain", "n2", "--timeout=60s")
    cluster.create(o.pod("filler", cpu=4))
    waits(cluster, "filler")
    eventually(lambda: len(unbound(cluster)) == 2)
    finds_no_room(cluster, "web")
    cluster.kubectl("uncordon", "n2")
    assert sorted(bound(cluster, 2, "app=web").values()) == ["n1", "n2"]
    assert unbound(cluster) == ["filler"]


def test_small_jobs_do_not_starve_a_large_set(cluster, either_binding):
    first_jobs = [o.pod(f"first-{i}", app="job", restartPolicy="Never") for i in range(8)]
    cluster.create(o.node("n1"), o.node("n2"), *first_jobs)
    bound(cluster, 8)
    wait_until_running(cluster)
    cluster.create(*pod_group("big", 2, cpu=4))
    waits(cluster, "big-1")
    finds_no_room(cluster, "big")
    for i in range(8):
        cluster.create(o.pod(f"later-{i}", app="job", restartPolicy="Never"))
        waits(cluster, f"later-{i}")
        cluster.finish(f"first-{i}")
    assert sorted(bound(cluster, 2)) == ["big-0", "big-1"]


def test_a_new_node_keeps_room_for_its_daemon_set(cluster, either_binding):
    cluster.create(o.daemon_set("agent"), *(o.pod(f"p{i}", app="work") for i in range(4)))
    waits(cluster, "p3")
    cluster.create(o.node("n1"))  # No default scheduler runs yet, so the DaemonSet's pod is late.
    bound(cluster, 3, "app=work")
    cluster.start_stock_scheduler()
    bound(cluster, 1, "app=agent")
    assert len(unbound(cluster)) == 1


def test_sets_created_in_turns_do_not_share_the_room_between_them(cluster, either_binding):
    history = History(cluster)
    (service_a, *pods_a), (service_b, *pods_b) = pod_group("a", 6), pod_group("b", 6)
    cluster.create(o.node("n1"), o.node("n2"), service_a, service_b)
    cluster.create(*(pod for pair in zip(pods_a, pods_b, strict=True) for pod in pair))
    bound(cluster, 6, "app=a")
    waits(cluster, "b-5")
    assert not any(pod["spec"].get("nodeName") for _, pod in history.events() if pod["metadata"]["name"][0] == "b")


def test_when_room_is_short_priority_comes_first_and_then_value(cluster, either_binding):
    cluster.create(o.priority_class("urgent", 100), o.node("n1", cpu=10, unschedulable=True))
    cluster.create(*pod_group("urgent", 2, priorityClassName="urgent"), *pod_group("silver", 8))
    for name, size in (("gold5", 5), ("gold4a", 4), ("gold4b", 4)):
        cluster.create(*pod_group(name, size, service={"tier": "Gold"}))
    finds_no_room(cluster, "urgent", "silver", "gold5", "gold4a", "gold4b")
    cluster.kubectl("uncordon", "n1")
    assert {name.split("-")[0] for name in bound(cluster, 10)} == {"urgent", "gold4a", "gold4b"}


def test_a_service_starts_on_different_nodes_and_scales_whole(cluster, either_binding):
    cluster.create(*(o.node(f"n{i}") for i in range(4)), o.elastic_service("web", antiCollocation={}))
    cluster.create(o.deployment("web", 3))
    before = bound(cluster, 3)
    assert len(set(before.values())) == 3
    cluster.scale("Deployment", "web", 5)
    for name in eventually(lambda: len(names := unbound(cluster)) == 2 and names):
        waits(cluster, name, saying="apart")
    assert bound(cluster, 3) == before
    cluster.create(o.node("n4"))
    assert len(set(bound(cluster, 5).values())) == 5


def test_spread_and_affinity_within_a_set_are_met(cluster, either_binding):
    zone = "topology.kubernetes.io/zone"
    cluster.create(*(o.node(f"n{i}", labels={zone: "abc"[i % 3]}) for i in range(6)))
    web = {"labelSelector": {"matchLabels": {"app": "web"}}}
    spread = [{"maxSkew": 1, "topologyKey": zone, "whenUnsatisfiable": "DoNotSchedule", **web}]
    near = {
        "podAffinity": {
            "requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "kubernetes.io/hostname", **web}]
        }
    }
    cluster.create(o.elastic_service("shop", o.component("web", minReplicas=6), o.component("cache")))
    cluster.create(o.pod("cache", affinity=near), o.deployment("web", 6, topologySpreadConstraints=spread))
    cache = bound(cluster, 7)["cache"]
    nodes = bound(cluster, 6, "app=web").values()
    assert Counter(int(node[1]) % 3 for node in nodes) == {0: 2, 1: 2, 2: 2}
    assert cache in nodes


def test_an_ordered_stateful_set_keeps_room_for_its_later_pods(cluster, either_binding):
    slow = {o.START_DELAY: "1s"}
    cluster.create(o.node("n1", cpu=3), o.elastic_service("db"), o.stateful_set("db", 3, annotations=slow))
    eventually(lambda: cluster.placement().get("db-0"))
    cluster.create(o.pod("rival"))
    bound(cluster, 3, "app=db")
    assert unbound(cluster) == ["rival"]


def test_a_gated_pod_waits_for_its_gate(cluster, either_binding):
    cluster.create(o.node("n1"), o.pod("gated", schedulingGates=[{"name": "example.com/queue"}]), o.pod("free"))
    assert list(bound(cluster, 1)) == ["free"]
    cluster.patch("Pod", "gated", {"spec": {"schedulingGates": None}})
    bound(cluster, 2)


def test_a_policy_reports_whether_it_is_in_effect(cluster, either_binding):
    other = o.policy() | {"metadata": {"name": "other"}}
    cluster.create(o.policy(), other)
    for name, status in (("default", "True"), ("other", "False")):
        eventually(lambda n=name, s=status: condition(cluster.get("PlacementPolicy", n), "Active").get("status") == s)


def test_a_waiting_pod_is_not_written_to_again_and_again(cluster, either_binding):
    cluster.create(o.node("n1"), *pod_group("web", 2, cpu=4))
    waits(cluster, "web-0", saying="needs its pods together, and there is no room for them all")
    time.sleep(1.5)
    version = cluster.get("Pod", "web-0")["metadata"]["resourceVersion"]
    time.sleep(2.5)
    assert cluster.get("Pod", "web-0")["metadata"]["resourceVersion"] == version
