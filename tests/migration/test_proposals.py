import msgspec
import pytest

from stowplan.api import MigrationPlan
from stowplan.migration import proposals
from stowplan.plan.step import Move
from stowplan.planning import effort
from tests.builders import PREFERRED, node, pdb, pod, resource, selector, snapshot, workload
from tests.planning.replay import policy, replay, tight

OURS = {"schedulerName": "stowplan"}


def proposal(*items, **request):
    found = proposals.find(tight(snapshot(*items)), proposals.SearchRequest("stowplan", 0, **request)).resource
    return found and MigrationPlan.parse(found | {"metadata": {"name": "plan"}}).spec


def scattered(count):
    return [[node(f"n{i}", price=1), pod(f"p{i}", f"n{i}", **OURS)] for i in range(count)]


@pytest.mark.parametrize(
    ("spec", "approved"),
    [
        ({}, False),
        ({"migration": {"mode": "Automatic"}}, True),
        ({"migration": {"mode": "Disabled"}}, None),
        ({"moveCost": 0.5, "migration": {"margin": 24}}, False),
        ({"moveCost": 0.5, "migration": {"margin": 25}}, None),
    ],
)
def test_a_plan_is_written_when_it_beats_its_moves_by_the_margin(spec, approved):
    found = proposal(scattered(2), policy(**spec))
    assert (found and found.approved) == approved


def test_only_our_own_pods_move_but_no_job_and_none_that_failed_lately():
    nodes = [node(f"n{i}", price=4 - i) for i in range(4)]
    pods = [pod("theirs", "n0"), pod("failed", "n1", **OURS), pod("free", "n2", **OURS)]
    nodes, pods = [*nodes, node("n9", price=9)], [*pods, pod("batch", "n9", owner="Job", **OURS)]
    found = proposal(nodes, pods, backed_off=frozenset(["default/ReplicaSet/failed"]))
    assert [step.pod for step in found.steps if step.pod] == ["default/free"]


@pytest.mark.parametrize(("downtime", "moved"), [(0, "default/web"), (3000, "default/other")])
def test_a_service_with_little_downtime_left_is_not_moved(downtime, moved):
    at = "1970-01-01T00:00:00Z"
    sla = {"periodStart": at, "accountedUntil": at, "available": True, "downtimeSeconds": downtime}
    spec = {"tier": "gold", "components": [{"name": "web", "selector": selector("web")}]}
    service = resource("stowplan.dev/v1alpha1", "ElasticService", "web", "default", spec=spec, status={"sla": sla})
    tier = {"name": "gold", "price": 1, "availability": 99, "billingPeriod": "100h", "serviceCredit": 10}
    pods = [pod("web", "n0", app="web", **OURS), pod("other", "n1", app="other", **OURS)]
    found = proposal(node("n0", price=2), node("n1", price=1), pods, service, policy(tiers=[tier]))
    assert [step.pod for step in found.steps if step.pod] == [moved]


@pytest.mark.parametrize(
    ("strategy", "surge", "moves"),
    [("RollingUpdate", True, True), ("Recreate", True, False), ("RollingUpdate", False, False)],
)
def test_a_lone_replica_under_a_budget_is_moved_only_by_surge(strategy, surge, moves):
    lone = pod("web-abc-1", "n0", app="web-abc", labels={"pod-template-hash": "abc"}, **OURS)
    replica_set = workload("web-abc", kind="ReplicaSet", template=lone | {"spec": OURS})
    replica_set["metadata"]["ownerReferences"] = [{"kind": "Deployment", "name": "web", "controller": True}]
    deployment = workload("web", template=lone | {"spec": OURS}, strategy={"type": strategy})
    others = [node("n0", price=1), node("n1", price=1), pod("stays", "n1"), policy(migration={"surge": surge})]
    assert bool(proposal(lone, replica_set, deployment, pdb("web-abc", minAvailable=1), others)) == moves


def test_a_plan_too_large_to_store_is_cut_after_a_release_and_states_its_own_saving(monkeypatch):
    monkeypatch.setattr(proposals, "MOST_BYTES", 1000)
    found = proposal(scattered(40))
    released = sum(step.action == "release" for step in found.steps)
    assert len(msgspec.json.encode([step.to_json() for step in found.steps])) <= 1000
    assert (found.steps[-1].action, found.cost.saving, found.cost.lower_bound) == ("release", released, 10)
    assert 0 < released < 30


def test_making_room_moves_no_more_than_it_must_and_binds_last():
    found = proposal(scattered(4), pod("big", cpu=4, owner=None, **OURS), waiting=frozenset(["default/big"]))
    assert ([step.action for step in found.steps], found.approved) == (["move", "bind"], False)


def found_with_room_for(monkeypatch, most_bytes, *items):
    monkeypatch.setattr(proposals, "MOST_BYTES", most_bytes)
    return proposals.find(tight(snapshot(*items)), proposals.SearchRequest("stowplan", 0, iterations=30))[:2]


def test_moves_that_no_plan_could_hold_are_counted_but_not_put_in_order(monkeypatch):
    plan, written = found_with_room_for(monkeypatch, 500, scattered(80), policy(migration={"margin": 50}))
    assert (plan.outlook.cost, plan.outlook.moves, plan.lower_bound) == (20, 60, 20)
    assert sum(step["action"] == "move" for step in written["spec"]["steps"]) < plan.count(Move) < 20
    assert plan.kept == {}
    replay(snapshot(scattered(80)), plan.to_dict())


def test_the_first_drains_are_those_that_pay_best(monkeypatch):
    nodes = [node(f"n{i}", price=1 if i < 20 else 2 if i < 60 else 3) for i in range(80)]
    plan, _ = found_with_room_for(monkeypatch, 500, nodes, [pod(f"p{i}", f"n{i}", **OURS) for i in range(80)])
    assert plan.outlook.cost == 20
    assert plan.cost_before - plan.cost_after == 3 * plan.count(Move) > 0


def test_a_layout_that_needs_other_nodes_is_worked_out_whole(monkeypatch):
    plan, written = found_with_room_for(monkeypatch, 500, scattered(30), node("large", cpu=30, price=0.5))
    assert (plan.sequel, plan.cost_after, plan.count(Move)) == (None, 0.5, 30)
    assert written


def test_no_preference_draws_a_pod_to_a_node_that_a_later_plan_empties(monkeypatch):
    term = {"weight": 1, "preference": {"matchExpressions": [{"key": "dear", "operator": "Exists"}]}}
    nodes = [node(f"n{i}", price=1 + (i >= 20), labels={"dear": "yes"} if i >= 20 else {}) for i in range(80)]
    pods = [pod(f"p{i}", f"n{i}", affinity={"nodeAffinity": {PREFERRED: [term]}}, **OURS) for i in range(80)]
    plan, _ = found_with_room_for(monkeypatch, 500, nodes, pods)
    assert plan.sequel
    assert {step.target for step in plan.steps if isinstance(step, Move)} <= {f"n{i}" for i in range(20)}


def test_of_two_replicas_only_the_one_that_ends_soon_stays():
    pods = [pod(f"web-{i}", f"n{i}", app="web", activeDeadlineSeconds=7200, **OURS) for i in range(2)]
    for each, start in zip(pods, ("1970-01-01T01:30:00Z", "1970-01-01T00:00:00Z"), strict=True):
        each["status"]["startTime"] = start
    cluster = snapshot([node("n0", price=2), node("n1", price=3), node("n2", price=1)], pods)
    plan = proposals.find(cluster, proposals.SearchRequest("stowplan", 5400, iterations=30)).plan
    assert [step.pod for step in plan.steps if isinstance(step, Move)] == ["default/web-0"]


@pytest.mark.parametrize(("cores", "threads"), [(1, 1), (2, 1), (4, 3), (64, 4)])
def test_the_search_leaves_a_core_for_the_extender(monkeypatch, cores, threads):
    asked, solve = set(), effort.solve
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(cores), raising=False)
    monkeypatch.setattr(effort, "solve", lambda *a, **options: asked.add(options["threads"]) or solve(*a, **options))
    assert proposal(scattered(2))
    assert asked == {threads}


def steps_of(found):
    return found and [" ".join(step.to_json().values()).replace("default/", "") for step in found.steps]


BIG = {"waiting": frozenset(["default/big"]), "iterations": 50}


@pytest.mark.parametrize(
    ("grace_ends", "moved"),
    [("1970-01-01T00:00:20Z", False), ("1969-12-31T23:00:00Z", True), ("1970-01-01T01:00:00Z", True)],
)
def test_nobody_is_moved_for_a_pod_that_fits_once_a_terminating_one_has_gone(grace_ends, moved):
    ending = pod("old", "n2", cpu=4, **OURS)
    ending["metadata"]["deletionTimestamp"] = grace_ends
    assert bool(proposal(scattered(2), node("n2"), ending, pod("big", cpu=4, **OURS), **BIG)) == moved


def test_a_workload_that_is_starting_is_not_moved_for_room_even_where_it_may_be_evicted():
    starting = pod("starting", "n0", phase="Pending", ready=False, **OURS)
    others = [pod(f"p{i}", "n1", cpu=0.5, **OURS) for i in range(2)]
    found = proposal(
        node("n0"), node("n1"), starting, others, pod("big", cpu=4, **OURS), policy(preemption="Allowed"), **BIG
    )
    assert steps_of(found) == ["move p0 n1 n0", "move p1 n1 n0", "bind big n1"]


def ordered_service(name, replicas, **spec):
    service = resource(
        "stowplan.dev/v1alpha1",
        "ElasticService",
        name,
        "default",
        spec={"components": [{"name": name, "selector": selector(name)}]},
    )
    first = pod(f"{name}-0", app=name, owner="StatefulSet", **OURS, **spec)
    return [service, workload(name, replicas, kind="StatefulSet", template=pod(name, app=name, **OURS)), first]


@pytest.mark.parametrize("mode", ["Propose", "Disabled"])
def test_preemption_reserves_the_room_of_a_stateful_sets_later_pods_and_of_no_other(mode):
    low = [[node(f"n{i}", cpu=1), pod(f"low{i}", f"n{i}", **OURS)] for i in range(8)]
    gangs = ordered_service("db", 3, priority=9), ordered_service("other", 3, priority=9)
    rules = policy(preemption="Allowed", migration={"mode": mode})
    found = proposal(low, gangs, rules, waiting=frozenset(["default/db-0"]), iterations=50)
    binds = {step.pod: step.to for step in found.steps if step.action == "bind"}
    assert sorted(binds) == ["default/db-0", "default/db-1", "default/db-2"]
    assert sorted(step.source for step in found.steps if step.action == "evict") == sorted(binds.values())


def test_a_repair_moves_only_the_workloads_of_its_scope_and_no_more_often():
    whole = proposal(scattered(4))
    assert (whole.scope.moves, len(whole.scope.workloads)) == (3, 3)
    scope = frozenset(["default/ReplicaSet/p1", "default/ReplicaSet/p2"])
    assert set(proposal(scattered(4), workloads=scope, max_moves=3).scope.workloads) == scope
    assert proposal(scattered(4), workloads=scope, max_moves=1).scope.moves == 1
