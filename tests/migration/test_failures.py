"""A move stops at the first sign that it is wrong, and leaves nothing behind."""

import pytest

from stowplan.migration.surge import is_detached
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from tests import builders as b
from tests.migration.scripted import Scripted, deployment, move, policy, release, replica, workloads

EMPTYING = "stowplan.dev/emptying"


@pytest.fixture
def cluster(monkeypatch):
    return lambda *objects: Scripted(
        monkeypatch, [b.node(name, 16) for name in "abcdef"], policy(moveTimeout="20s"), objects
    )


def unschedulable(pod):
    pod["status"]["conditions"] = [{"type": "PodScheduled", "status": "False", "reason": "Unschedulable"}]
    return pod


def without_status(pod):
    return pod | {"status": {}}


PREEMPTING = b.resource("stowplan.dev/v1alpha1", "PlacementPolicy", "default", spec={"preemption": "Allowed"})
SHORT = "its workload is short of 1 Ready pod"


@pytest.mark.parametrize(
    ("others", "why"),
    [
        ([workloads("web", 2), replica("web", "other", "b")], None),
        ([workloads("web", 2), replica("web", "other", "b", ready=False)], SHORT),
        ([replica("web", "other", "b", ready=False)], SHORT),
        ([replica("api", "other", "b", ready=False)], None),
        ([workloads("web", 2)], SHORT),
        ([workloads("web", 2), replica("web", "other", "b", terminating=True)], SHORT),
        ([workloads("web", 2), unschedulable(replica("web", "other", None))], SHORT),
        ([workloads("web", 2), unschedulable(replica("web", "other", None)), PREEMPTING], None),
        ([workloads("web", 2), replica("web", "other", None)], None),
        ([workloads("web", 2), without_status(replica("web", "other", "b"))], None),
        ([workloads("web", 1, revision="2")], "its Deployment is being rolled out"),
    ],
)
def test_no_plan_takes_a_pod_from_a_workload_that_is_short_of_ready_pods(others, why):
    state = ClusterState(b.snapshot(b.node("a"), b.node("b"), replica("web", "web", "a"), others))
    pin = Movability(state, 0).why_stay(state.pods["default/web"])
    assert (pin and pin.text) == why


@pytest.mark.parametrize("budget", [[], b.pdb("web", maxUnavailable=3)])
@pytest.mark.parametrize("newcomers", [[], replica("web", "new", "d", ready=False)], ids=["quota", "never-ready"])
@pytest.mark.parametrize("restart", [False, True])
def test_a_workload_whose_replacement_fails_loses_one_pod_and_its_other_steps(cluster, newcomers, budget, restart):
    c = cluster(deployment("web", "a", "b", "c"), budget)
    c.start(move("web-0", "a", "d"), move("web-1", "b", "e"), move("web-2", "c", "f"), *map(release, "abc"))
    c.put(newcomers)
    if restart:
        c.restart()
    c.run(22)
    assert (c.evicted, c.status()["phase"], len(c.status()["failures"]), c.taints()) == (["web-0"], "Failed", 1, {})


@pytest.mark.parametrize("moment", [0, 0.25], ids=["before-the-step", "before-the-eviction"])
def test_the_only_ready_pod_stays_when_its_sibling_starts_to_crash(cluster, moment):
    db = [
        b.workload("db", 2, kind="StatefulSet"),
        [b.pod(f"db-{n}", "a", app="db", owner="StatefulSet") for n in (0, 1)],
    ]
    c = cluster(db, deployment("web", "b", "b"), policy(maxParallel=1))
    c.start(move("web-0", "b", "c"), move("db-1", "a", "c"))
    c.put(replica("web", "new", "c"))
    c.run(moment)
    c.put(b.pod("db-0", "a", app="db", owner="StatefulSet", ready=False))
    c.run(12)
    assert (c.evicted, c.status()["phase"]) == (["web-0"], "Failed")
    assert "only 1 of its workload's 2 pods is Ready" in c.status()["message"]


def test_a_loose_budget_allows_moves_side_by_side_after_the_first_but_never_the_last_ready_pod(cluster):
    c = cluster(deployment("web", "a", "a", "a", "a"), b.pdb("web", maxUnavailable="100%"))
    c.start(*(move(f"web-{n}", "a", node) for n, node in enumerate("bcde")), move("web-0", "b", "f"))
    assert c.evicted == ["web-0"]
    c.put(replica("web", "new", "b"))
    c.run(5)
    assert c.evicted == ["web-0", "web-1", "web-2", "web-3"]


def failing_in_turn(cluster):
    apps = ["one", "two", "three", "four", "five"]
    c = cluster([deployment(app, "a", "b") for app in apps], policy(moveTimeout="5s", maxParallel=1))
    c.start(*(move(f"{app}-0", "a", "c") for app in apps))
    return c


def test_failures_in_three_workloads_in_a_row_pause_all_moves_even_across_a_restart(cluster):
    c = failing_in_turn(cluster)
    c.run(30)
    assert (len(c.evicted), c.events, c.migrator._metrics.paused._value.get()) == (3, ["MigrationPaused"], 1)
    assert c.pause == c.status()["message"]
    assert "moves failed in 3 workloads in a row, the last for default/three-0: no replacement came" in c.pause
    c.restart()
    c.put(policy(moveTimeout="5s"))
    c.run(1700, step=100)
    assert len(c.evicted) == 3
    c.run(200, step=1)
    assert (len(c.evicted), c.events[-2:]) == (4, ["MigrationResumed", "MigrationPaused"])
    c.delete_plan()
    c.run(1)
    assert c.pause is None


def test_a_move_that_succeeds_ends_the_row_of_failures(cluster):
    c = failing_in_turn(cluster)
    c.run(12)
    c.put(replica("three", "new", "c"))
    c.run(15)
    assert (len(c.evicted), len(c.status()["failures"]), c.events) == (5, 4, [])


@pytest.fixture
def surging(cluster):
    """The only pod of `web` is detached, and its replacement is starting."""
    c = cluster(deployment("web", "a"), b.pdb("web", minAvailable=1))
    c.start(move("web-0", "a", "b"), release("a"))
    c.put(replica("web", "new", "b", ready=False))
    assert (is_detached(c.pod("web-0")), c.taints()) == (True, {"a": [EMPTYING]})
    return c


def test_a_detached_pod_is_handed_back_once_a_new_template_has_stood_for_two_seconds(surging):
    surging.put(workloads("web", 1, revision="2"))
    surging.run(1.5)
    surging.put(workloads("web", 1, revision="3"))
    surging.run(1.5)
    assert is_detached(surging.pod("web-0"))
    surging.run(1)
    assert (is_detached(surging.pod("web-0")), surging.evicted, surging.taints()) == (False, [], {})
    assert "template has changed" in surging.status()["message"]


@pytest.mark.parametrize("pruned", [False, True])
def test_the_only_working_pod_is_not_handed_to_a_replica_set_that_a_rollout_has_emptied(surging, pruned):
    rolled = workloads("web", 1, revision="3", of_replica_set=0)
    surging.put(rolled)
    surging.remove(rolled[1] if pruned else [])
    surging.run(60, step=1)
    assert (is_detached(surging.pod("web-0")), surging.events) == (True, ["StillDetached"])
    good = replica("web", "good", "c")
    good["metadata"]["ownerReferences"][0]["name"] = rolled[1]["metadata"]["name"] = "web-fixed"
    surging.put(rolled[1], good)
    surging.run(31, step=1)
    assert surging.evicted == ["web-0"] if pruned else not is_detached(surging.pod("web-0"))


def test_deleting_the_plan_hands_the_pod_back_and_lifts_the_taint(surging):
    surging.delete_plan()
    surging.run(1.5)
    assert (is_detached(surging.pod("web-0")), surging.taints(), surging.cache.reserved) == (False, {}, {})


def test_the_pod_of_a_deleted_deployment_goes_although_its_budget_stays(surging):
    surging.refuse = lambda path: path.endswith("/eviction") and 429
    surging.remove(workloads("web", 1), replica("web", "new", "b"))
    surging.run(40)
    evictions = sum(path.endswith("/eviction") for path in surging.requests)
    assert (surging.pod("web-0"), surging.status()["phase"], evictions) == (None, "Failed", 1)


def test_no_pod_is_handed_to_a_replica_set_that_the_garbage_collector_is_about_to_delete(surging):
    surging.remove(workloads("web", 1)[0])
    surging.delete_plan()
    surging.run(2)
    assert surging.evicted == ["web-0"]


def test_refused_writes_are_repeated_ever_more_slowly_and_hold_up_no_plan(surging):
    surging.refuse, surging.requests = lambda path: "/migrationplans/" not in path and 500, []
    surging.put(workloads("web", 1, revision="2"))
    surging.run(40)
    tries = [sum(part in path for path in surging.requests) for part in ("/pods/", "/nodes/a")]
    assert (surging.status()["phase"], tries) == ("Failed", [7, 7])
    surging.refuse = lambda path: None
    surging.run(30, step=1)
    assert (is_detached(surging.pod("web-0")), surging.taints()) == (False, {})


def test_a_refused_eviction_is_tried_a_few_times_and_pauses_nothing(cluster):
    c = cluster([deployment(app, "a", "b") for app in "xyz"])
    c.refuse = lambda path: path.endswith("/eviction") and 429
    c.start(*(move(f"{app}-0", "a", "c") for app in "xyz"))
    c.run(15)
    assert (c.status()["phase"], sum("x-0" in path for path in c.requests), c.pause) == ("Failed", 5, None)


def test_a_plan_whose_steps_wait_for_each_other_ends(cluster):
    c = cluster(b.pod("new", owner="Custom"))
    c.start({"action": "bind", "pod": "default/new", "to": "a"}, move("new", "a", "b"))
    c.run(45, step=1)
    assert (c.status()["phase"], c.cache.reserved) == ("Stale", {})


def test_a_cordon_set_during_a_plan_outlasts_it(cluster):
    c = cluster(deployment("web", "a", "b"), b.node("a", taints=[b.taint("theirs")]))
    c.start(move("web-0", "a", "b"), release("a"))
    assert c.nodes["a"]["spec"] == {"taints": [b.taint("theirs"), b.taint(EMPTYING, "plan")]}
    assert not c.cache.state.nodes["a"].open
    c.nodes["a"]["spec"]["unschedulable"] = True
    c.put(replica("web", "new", "b"))
    c.run(1)
    assert (c.status()["phase"], c.taints()) == ("Succeeded", {"a": ["theirs", "stowplan.dev/emptied"]})
    assert c.nodes["a"]["spec"]["unschedulable"]


def test_only_the_cordons_that_the_first_release_left_are_lifted(cluster):
    ours = b.node("a", annotations={"stowplan.dev/cordoned-by": "savings-x"}, unschedulable=True)
    c = cluster(ours, b.node("b", unschedulable=True))
    c.run(1)
    assert [name for name, node in c.cache.state.nodes.items() if node.cordoned or node.annotations] == ["b"]


@pytest.mark.parametrize(("lag", "evicted", "phase"), [(1, ["web-0"], "Running"), (4, [], "Stale")])
def test_a_written_plan_waits_a_moment_for_the_watch_of_another_kind(cluster, lag, evicted, phase):
    c = cluster(deployment("web", "a", "b"))
    c.start(move("web-0", "a", "new"))
    c.run(lag - 1)
    assert "the cluster has no node new" in c.status()["message"]
    c.put(b.node("new"))
    c.run(1)
    assert (c.evicted, c.status()["phase"]) == (evicted, phase)


def test_an_accepted_eviction_is_not_repeated_while_the_watch_lags(cluster, monkeypatch):
    c = cluster(deployment("web", "a", "b"))
    monkeypatch.setattr(c.cache, "remove", lambda pod: None)
    c.start(move("web-0", "a", "c"))
    c.run(5)
    assert c.evicted == ["web-0"]
