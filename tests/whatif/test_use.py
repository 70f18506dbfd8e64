"""Placement by what pods really use."""

import math
import random
from collections import Counter

import pytest

from stowplan.groups.forecast import history
from stowplan.groups.forecast.sources import Sources
from stowplan.migration import proposals
from stowplan.model.use import ContainerUse
from stowplan.state.cluster_state import ClusterState
from stowplan.whatif.measuring import add_use
from tests import builders as b
from tests.measured import deferred, key, pod_metrics, replica, vpa
from tests.scheduling.world import World

DAY = 86_400


def nodes(count=2):
    return [b.node(f"n{number}", price=1) for number in range(count)]


def moves(plan):
    return {step["pod"]: step["to"] for step in plan["steps"] if step["action"] == "move"}


@pytest.mark.parametrize("source", ["PodMetrics", "VerticalPodAutoscaler"])
@pytest.mark.parametrize(
    ("cpu", "memory", "after"), [(2, "8Gi", 1), ("2001000000n", "1Gi", 2), (1, "8388609Ki", 2)], ids=str
)
def test_pods_share_a_node_only_if_their_use_fits(stowplan, saved, source, cpu, memory, after):
    pods = {app: replica(app, node) for app, node in (("a", "n0"), ("b", "n1"))}
    use = [
        pod_metrics(pod, cpu, memory) if source == "PodMetrics" else vpa(app, cpu, memory) for app, pod in pods.items()
    ]
    dump = saved([nodes(), pods.values(), use, replica("unknown", "n0", 0, None)])
    plan = stowplan("plan", dump)
    assert (plan["nodes"]["after"], plan["cost"]["lowerBound"]) == (after, after)
    assert plan["use"] == {"sources": {source: 2}, "unknown": 1}
    assert stowplan("plan", dump, "--use", "ignore")["nodes"]["after"] == 1


def test_check_and_explain_obey_use(stowplan, saved):
    busy, other, waiting = replica("a", "n0"), replica("b", "n1"), replica("a", number=1)
    dump = saved([nodes(), busy, other, waiting, pod_metrics(busy, 3), pod_metrics(other, 2)])
    steps = saved({"steps": [{"action": "move", "pod": key(other), "from": "n1", "to": "n0"}]})
    assert "not enough cpu for what the pods really use" in stowplan("check", steps, dump, status=3, text=True)
    text = stowplan("explain", "pod", waiting["metadata"]["name"], dump, text=True)
    assert "not enough cpu for what the pods really use" in text


def test_a_pod_counts_its_own_reading_and_its_replacement_the_highest():
    leader, follower, other = replica("a", "n0"), replica("a", "n1", number=1), replica("b", "n2", 2)
    snapshot = b.snapshot(nodes(3), leader, follower, other, pod_metrics(leader, 3), pod_metrics(follower))
    add_use(snapshot, 0)
    state = ClusterState(snapshot)
    assert state.why_not(state.pods[key(other)], "n1") is None
    assert state.why_not(state.pods[key(follower)], "n2").rule == "use"


def use_of(*objects, learned=None):
    snapshot = b.snapshot(*objects)
    sources = Sources(snapshot)
    sources.history = {"Deployment/default/a": learned} if learned else {}
    use = sources.all(0)["Deployment/default/a"]
    return use.source, *use.highest


def test_the_best_source_counts_but_memory_is_no_less_than_now():
    pod, gib = replica("a", "n0"), 2**30
    both, measured = [pod, vpa("a", 2, "2Gi"), pod_metrics(pod, 3, "3Gi")], (ContainerUse("app", (1000,), 4 * gib),)
    assert use_of(both, learned=history.Measured(measured, True)) == ("Prometheus", (1000,), 4 * gib)
    assert use_of(both, learned=history.Measured(measured, False)) == ("VerticalPodAutoscaler", (2000,), 3 * gib)


def test_what_the_best_source_lacks_comes_from_the_readings():
    pod, only_memory = replica("a", "n0"), history.Measured((ContainerUse("app", None, 2**30),), False)
    assert use_of(pod, pod_metrics(pod, 3), learned=only_memory) == ("Prometheus", (3000,), 2**30)


def test_a_vpas_floor_and_cap_are_not_use_and_no_use_is_above_a_limit():
    small = replica("a", "n0", "10m", "32Mi")
    assert use_of(small, vpa("a", "25m", "262144k"))[1:] == ((10,), 32 * 2**20)
    assert use_of(small, vpa("a", 1, "1Gi", uncappedTarget={"cpu": "2", "memory": "1Gi"}))[1] == (2000,)
    small["spec"]["containers"][0]["resources"]["limits"] = {"cpu": "500m"}
    assert use_of(small, vpa("a", 1, "1Gi"))[1] == (500,)


def week(millicores):
    return {time: millicores(time) for time in range(300, 7 * DAY + 1, 300)}


def test_history_gives_a_curve_or_a_level_in_which_only_large_bursts_count_in_full():
    curve = history.expected_cpu(week(lambda time: 2000 if 9 * 3600 < time % DAY <= 17 * 3600 else 100), 7 * DAY, 4000)
    assert curve == (100,) * 9 + (2000,) * 8 + (100,) * 7

    def level(burst):
        return history.expected_cpu(week(lambda time: burst * (time < DAY / 8)), 7 * DAY, 4000)

    assert (level(8000), level(400)) == ((8000,), (46,))


@pytest.mark.parametrize(("shift", "fits"), [(12, True), (1, False)])
def test_measured_curves_that_peak_in_turns_share_a_node(shift, fits):
    def peaking(hour):
        curve = tuple(round(1500 + 1000 * math.cos(2 * math.pi * (each - hour) / 24)) for each in range(24))
        return history.Measured((ContainerUse("app", curve, 1),), True)

    snapshot = b.snapshot(nodes(), replica("a", "n0"), other := replica("b", "n1"))
    add_use(snapshot, 0, {"Deployment/default/a": peaking(0), "Deployment/default/b": peaking(shift)})
    state = ClusterState(snapshot)
    assert (state.why_not(state.pods[key(other)], "n0") is None) == fits


def test_arrivals_follow_use_as_it_is_learned_and_forgotten_but_no_daemon_waits():
    world = World(b.node("n0"), first := replica("a", "n0"))
    snapshot = b.snapshot(first, pod_metrics(first, 4))
    add_use(snapshot, 0)
    world.cache.put(use := snapshot.uses["Deployment/default/a"])
    world.put(second := replica("a", number=1), b.pod("agent", owner="DaemonSet"))
    assert world.bind() == {"agent": "n0"}
    assert "really use" in world.why(second["metadata"]["name"]).message
    world.cache.remove(use)
    assert world.bind() == {second["metadata"]["name"]: "n0"}


def test_a_pod_does_not_wait_behind_one_that_asks_for_as_much_but_uses_more():
    world = World(b.node("n0"), pods := [replica(app) for app in "abc"])
    add_use(snapshot := b.snapshot(pods, vpa("a", 5, "1Gi"), vpa("c", 5, "1Gi")), 0)
    for use in snapshot.uses.values():
        world.cache.put(use)
    assert world.bind() == {pods[1]["metadata"]["name"]: "n0"}


@pytest.mark.parametrize(("pinned", "after"), [(False, 2), (True, 1)])
def test_an_overloaded_node_is_named_and_relieved_if_a_pod_may_move(stowplan, saved, pinned, after):
    pods = [replica(app, "n0", pinned=pinned) for app in "abc"]
    dump = saved(
        [nodes(), pods, [pod_metrics(pod, memory=f"{gib}Gi") for pod, gib in zip(pods, (9, 6, 3), strict=True)]]
    )
    plan = stowplan("plan", dump, safe=True)
    amounts = {"needed": "18Gi", "allocatable": "16Gi"}
    assert plan["overloaded"] == [{"node": "n0", "memory": amounts, "deferredResizes": [], "relieved": not pinned}]
    assert (plan["nodes"]["after"], len(moves(plan))) == (after, after - 1)
    assert stowplan("check", saved(plan), dump, safe=True)
    assert "n0: Its pods need 18Gi of memory, and it has 16Gi." in stowplan("plan", dump, text=True)
    assert not moves(stowplan("plan", dump, "--max-moves", "0"))


def test_a_deferred_resize_gets_a_room_plan_that_moves_its_neighbour():
    ours = {"schedulerName": "stowplan"}
    resized, neighbour = deferred(replica("a", "n0", 2, **ours), 3), replica("b", "n0", 2, **ours)
    snapshot = b.snapshot(nodes(3), resized, neighbour, replica("c", "n1", **ours))
    request = proposals.SearchRequest("stowplan", 0, overloaded=frozenset(["n0"]))
    found = proposals.find(snapshot, request).resource
    assert found["metadata"]["generateName"] == "room-"
    assert found["spec"]["steps"] == [{"action": "move", "pod": key(neighbour), "from": "n0", "to": "n1"}]


@pytest.mark.parametrize("seed", range(4))
def test_no_step_of_a_random_plan_overloads_its_target(stowplan, saved, seed):
    draw = random.Random(seed)
    pods = [replica(f"app{n // 2}", f"n{draw.randrange(6)}", "300m", "1Gi", number=n) for n in range(14)]
    used = {key(pod): Counter(cpu=draw.randrange(1, 1800), memory=draw.randrange(1, 7000)) for pod in pods}
    metrics = [pod_metrics(pod, f"{used[key(pod)]['cpu']}m", f"{used[key(pod)]['memory']}Mi") for pod in pods]
    dump, safe = saved([nodes(7), pods, metrics]), bool(seed % 2)
    plan = stowplan("plan", dump, "--iterations", "300", safe=safe)
    places = {key(pod): pod["spec"]["nodeName"] for pod in pods}

    def fits(node):
        there = (used[pod] | Counter(cpu=300, memory=1024) for pod in places if places[pod] == node)
        return sum(there, Counter()) <= Counter(cpu=4000, memory=16384)

    assert {each["node"] for each in plan.get("overloaded", [])} == {node for node in places.values() if not fits(node)}
    for step in (step for step in plan["steps"] if step["action"] == "move"):
        places[step["pod"]] = step["to"]
        assert fits(step["to"])
    assert all(fits(each["node"]) == each["relieved"] for each in plan.get("overloaded", []))
    assert stowplan("check", saved(plan), dump, safe=safe)


@pytest.mark.parametrize("source", ["PodMetrics", "VerticalPodAutoscaler"])
def test_an_oom_kill_of_any_replica_counts_its_limit(source):
    killed, other = (replica("a", "n0", number=number) for number in range(2))
    for pod in (killed, other):
        pod["spec"]["containers"][0]["resources"]["limits"] = {"memory": "4Gi"}
    killed["status"]["containerStatuses"] = [{"name": "app", "lastState": {"terminated": {"reason": "OOMKilled"}}}]
    use = pod_metrics(other, 1, "1Gi") if source == "PodMetrics" else vpa("a", 1, "1Gi")
    assert use_of(killed, other, use) == (source, (1000,), 4 * 2**30)


def test_a_vpas_floor_is_not_the_use_of_a_pod_that_asks_for_nothing():
    pod, floor = replica("a", "n0", 0, None), vpa("a", "25m", "262144k")
    assert use_of(pod, floor)[1:] == ((0,), 0)
    assert use_of(pod, floor, pod_metrics(pod, "5m", "20Mi"))[1:] == ((5,), 20 * 2**20)


@pytest.mark.parametrize(("terminating", "moved"), [(False, 1), (True, 0)])
def test_no_pod_moves_for_an_overload_that_ends_with_a_terminating_pod(stowplan, saved, terminating, moved):
    staying, going = replica("a", "n0"), replica("b", "n0")
    going["metadata"] |= {"deletionTimestamp": "2026-01-01T00:00:00Z"} if terminating else {}
    plan = stowplan("plan", saved([nodes(), staying, going, pod_metrics(staying, 3), pod_metrics(going, 3)]))
    assert len(moves(plan)) == moved
