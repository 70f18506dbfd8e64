"""Single moves, with real Deployments and budgets."""

import pytest

from tests.e2e.harness.arrange import arrange
from tests.e2e.harness.client import condition
from tests.e2e.harness.history import History
from tests.e2e.harness.objects import (
    START_DELAY,
    STOP_DELAY,
    budget,
    deployment,
    elastic_service,
    migration_plan,
    node,
    pod,
    stateful_set,
)
from tests.e2e.harness.processes import eventually
from tests.e2e.migrating import (
    HELD,
    being_emptied,
    cordoned,
    emptying,
    end_of,
    lift_delays,
    pods_on,
    removals,
    set_migration,
    stages,
    start_slowly,
    status_of,
    tainted,
)

pytestmark = pytest.mark.usefixtures("no_margins")
RECREATE = {"type": "Recreate"}


def test_a_rival_does_not_get_the_room_kept_for_a_replacement(cluster, either_binding):
    mover = stateful_set("p", 1, annotations={STOP_DELAY: HELD})
    arrange(cluster, [node("n1", 1), node("n2")], (mover, ["n1"]), (deployment("rest", 3), ["n2"] * 3))
    history = History(cluster)
    cluster.create(emptying(cluster, "n1", "n2"))
    eventually(lambda: stages(cluster) == ["Replacing"])
    cluster.create(pod("rival"))
    eventually(lambda: condition(cluster.get("Pod", "rival"), "PodScheduled").get("reason") == "Unschedulable")
    lift_delays(cluster)
    end_of(cluster)
    eventually(lambda: cluster.placement()["rival"] == "n1")
    assert (cluster.placement()["p-0"], removals(cluster), history.overfilled_nodes()) == ("n2", ["eviction"], set())


def test_three_replicas_move_within_their_budget(cluster, either_binding):
    web = deployment("web", 3, annotations={START_DELAY: "300ms"})
    arrange(cluster, [node("n1"), node("n2")], (web, ["n1"] * 3))
    cluster.create(budget("web", minAvailable=2))
    history = History(cluster)
    cluster.create(emptying(cluster, "n1", "n2"))
    assert end_of(cluster)["phase"] == "Succeeded"
    assert (len(pods_on(cluster, "n2")), history.fewest_ready("web"), removals(cluster)) == (3, 2, ["eviction"] * 3)
    assert (being_emptied(cluster), tainted(cluster)) == (set(), {"n1"})


def test_a_single_replica_is_replaced_before_it_is_evicted(cluster, either_binding):
    arrange(cluster, [node("n1"), node("n2")], (deployment("web", 1, annotations={START_DELAY: "500ms"}), ["n1"]))
    cluster.create(budget("web", minAvailable=1), elastic_service("web", antiCollocation={}))
    history = History(cluster)
    cluster.create(emptying(cluster, "n1", "n2"))
    assert end_of(cluster)["phase"] == "Succeeded"
    assert (list(cluster.placement().values()), history.fewest_ready("web")) == (["n2"], 1)


def test_a_replacement_that_its_predecessor_blocks_waits_for_the_planned_node(cluster, either_binding):
    zone = "topology.kubernetes.io/zone"
    term = {"labelSelector": {"matchLabels": {"app": "web"}}, "topologyKey": zone}
    apart = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}
    nodes = [node("n1", labels={zone: "a"}), node("n2", labels={zone: "a"}), node("n3", labels={zone: "b"})]
    arrange(cluster, nodes, (deployment("web", 1, affinity=apart, annotations={STOP_DELAY: HELD}), ["n1"]))
    cluster.create(emptying(cluster, "n1", "n2"))
    eventually(lambda: any(condition(each, "PodScheduled").get("status") == "False" for each in cluster.list("Pod")))
    lift_delays(cluster)
    assert (end_of(cluster)["phase"], list(cluster.placement().values())) == ("Succeeded", ["n2"])


def test_two_pods_swap_through_a_spare_node(cluster, stowplan):
    workloads = [(deployment(app, 1, strategy=RECREATE), [name]) for app, name in [("a", "n1"), ("b", "n2")]]
    arrange(cluster, [node(name, 1) for name in ("n1", "n2", "spare")], *workloads)
    a, b = (f"{cluster.namespace}/{name}" for name in sorted(cluster.placement()))
    hops = [(a, "n1", "spare"), (b, "n2", "n1"), (a, "spare", "n2")]
    steps = [{"action": "move", "pod": key, "from": source, "to": target} for key, source, target in hops]
    cluster.create(migration_plan("plan", [*steps, {"action": "release", "node": "spare"}], approved=True))
    assert end_of(cluster)["phase"] == "Succeeded"
    assert [where for _, where in sorted(cluster.placement().items())] == ["n2", "n1"]


def test_a_tainted_node_opens_for_another_schedulers_pod(cluster, stowplan):
    cluster.start_stock_scheduler()
    arrange(cluster, [node("n1"), node("n2", 2)], (deployment("web", 2, annotations={STOP_DELAY: HELD}), ["n1"] * 2))
    cluster.create(emptying(cluster, "n1", "n2"))
    eventually(lambda: stages(cluster) == ["Starting"])
    cluster.create(pod("theirs", 2, schedulerName="default-scheduler"))
    eventually(lambda: cluster.placement()["theirs"] == "n1")
    lift_delays(cluster)
    assert (end_of(cluster)["phase"], removals(cluster)) == ("Stale", ["eviction"])


def test_a_pod_that_its_budget_comes_to_protect_stays_and_other_branches_go_on(cluster, stowplan):
    first = deployment("first", 1, strategy=RECREATE, annotations={STOP_DELAY: HELD})
    guarded, free = deployment("guarded", 1, strategy=RECREATE), deployment("free", 1, strategy=RECREATE)
    arrange(cluster, [node("n1"), node("n2"), node("n3")], (first, ["n2"]), (free, ["n2"]), (guarded, ["n1"]))
    plan = emptying(cluster, "n2", "n3")
    plan["spec"]["steps"] += emptying(cluster, "n1", "n3")["spec"]["steps"]
    set_migration(cluster, maxParallel=1)
    cluster.create(plan)
    eventually(lambda: stages(cluster) == ["Starting"])
    cluster.create(budget("guarded", minAvailable=1))
    eventually(lambda: cluster.get("PodDisruptionBudget", "guarded")["status"].get("observedGeneration"))
    cluster.create(emptying(cluster, "n1", "n3", name="probe", approved=False))
    assert "allows no disruption" in end_of(cluster, "probe")["message"]  # So the operator has seen the budget.
    lift_delays(cluster)
    status = end_of(cluster)
    assert (status["phase"], status["done"], removals(cluster)) == ("Failed", "0-2", ["eviction"] * 2)
    assert "allows no disruption" in status["message"]
    assert (being_emptied(cluster), tainted(cluster)) == (set(), {"n2"})

    cluster.create(emptying(cluster, "n1", "n3", name="again"))
    status = end_of(cluster, "again")
    assert (status["phase"], "allows no disruption" in status["message"]) == ("Stale", True)


def test_a_replacement_that_never_becomes_ready_leaves_the_old_pod_in_its_deployment(cluster, stowplan):
    arrange(cluster, [node("n1"), node("n2")], (deployment("web", 1), ["n1"]))
    (old,) = cluster.placement()
    start_slowly(cluster, "web")
    history = History(cluster)
    cluster.create(emptying(cluster, "n1", "n2"))
    eventually(lambda: stages(cluster) == ["Starting"])
    set_migration(cluster, moveTimeout="3s")
    status = end_of(cluster)
    assert (status["phase"], "in time" in status["message"]) == ("Failed", True)
    eventually(lambda: cluster.placement() == {old: "n1"})
    assert cluster.get("Pod", old)["metadata"]["ownerReferences"][0]["kind"] == "ReplicaSet"
    assert (history.fewest_ready("web"), being_emptied(cluster)) == (1, set())


def test_replacements_that_never_become_ready_cost_each_workload_one_pod_and_then_pause_migration(cluster, stowplan):
    apps = ["a", "b", "c"]
    workloads = [(deployment(app, 3, cpu="100m"), ["n1", "n2", "n3"]) for app in apps]
    arrange(cluster, [node(f"n{number}") for number in range(1, 5)], *workloads)
    for app in apps:
        start_slowly(cluster, app)
    plan = emptying(cluster, "n1", "n4")
    plan["spec"]["steps"] += emptying(cluster, "n2", "n3")["spec"]["steps"]
    cluster.create(plan)
    eventually(lambda: stages(cluster) == ["Starting"] * 3)
    set_migration(cluster, moveTimeout="3s")  # Only now, or a step could run out of time before its eviction.
    assert (end_of(cluster)["phase"], removals(cluster), tainted(cluster)) == ("Failed", ["eviction"] * 3, set())

    def paused():
        return condition(cluster.get("PlacementPolicy", "default"), "MigrationPaused")

    assert "moves failed in 3 workloads" in eventually(lambda: paused()["message"])
    eventually(lambda: "Warning  MigrationPaused" in cluster.kubectl("describe", "placementpolicy", "default"))
    cluster.delete("MigrationPlan", "plan")
    eventually(lambda: paused()["status"] == "False")


def test_losing_the_target_frees_the_source_for_the_replacement(cluster, stowplan):
    arrange(cluster, [node("n1"), node("n2")], (stateful_set("db", 1, annotations={STOP_DELAY: HELD}), ["n1"]))
    cluster.create(emptying(cluster, "n1", "n2"))
    eventually(lambda: stages(cluster) == ["Replacing"])
    cluster.delete("Node", "n2")
    assert "n2 is gone" in end_of(cluster)["message"]
    lift_delays(cluster)
    eventually(lambda: cluster.placement() == {"db-0": "n1"})


def test_deleting_a_plan_stops_it_and_lifts_no_cordon(cluster, stowplan):
    web = deployment("web", 3, annotations={STOP_DELAY: HELD})
    arrange(cluster, [node("n1"), node("n2"), node("n3", unschedulable=True)], (web, ["n1", "n1", "n3"]))
    plan = emptying(cluster, "n1", "n2")
    plan["spec"]["steps"] += emptying(cluster, "n3", "n2")["spec"]["steps"]
    cluster.create(plan)
    eventually(lambda: stages(cluster) == ["Starting"] and being_emptied(cluster) == {"n1", "n3"})
    assert cordoned(cluster) == {"n3"}
    cluster.kubectl("cordon", "n1")
    cluster.delete("MigrationPlan", "plan")
    eventually(lambda: not tainted(cluster))
    assert cordoned(cluster) == {"n1", "n3"}
    lift_delays(cluster)
    eventually(lambda: len(cluster.list("Pod")) == 3)
    cluster.create(emptying(cluster, "n2", "n1", name="next", approved=False))
    eventually(lambda: status_of(cluster, "next"))
    assert (sorted(cluster.placement().values()), removals(cluster)) == (["n1", "n2", "n3"], ["eviction"])


def test_other_schedulers_pods_are_never_moved(cluster, stowplan):
    arrange(cluster, [node("n1"), node("n2")], (deployment("theirs", 2, schedulerName="other"), ["n1"] * 2))
    cluster.create(emptying(cluster, "n1", "n2"))
    status = end_of(cluster)
    assert (status["phase"], "another scheduler" in status["message"], removals(cluster)) == ("Stale", True, [])


def test_the_hourly_limit_pauses_a_plan_and_lifts_its_taints(cluster, stowplan):
    arrange(cluster, [node("n1"), node("n2")], (deployment("web", 2), ["n1"] * 2))
    cluster.create(emptying(cluster, "n1", "n2", name="earlier", approved=False))
    moves_so_far = sum(eventually(lambda: status_of(cluster, "earlier"))["recentMoves"].values())
    set_migration(cluster, maxMovesPerHour=moves_so_far + 1)
    cluster.create(emptying(cluster, "n1", "n2"))
    eventually(lambda: (status := status_of(cluster)).get("done") == "0" and "maxMovesPerHour" in status["message"])
    eventually(lambda: not being_emptied(cluster))
    cluster.patch("PlacementPolicy", "default", {"spec": {"migration": {"maxMovesPerHour": None}}})
    assert end_of(cluster)["phase"] == "Succeeded"


def test_a_pod_with_scratch_data_moves_only_once_the_policy_allows_it(cluster, stowplan):
    cache = stateful_set("cache", 1, volumes=[{"name": "tmp", "emptyDir": {}}])
    arrange(cluster, [node("n1"), node("n2")], (cache, ["n1"]))
    cluster.create(emptying(cluster, "n1", "n2", name="refused"))
    assert "it has local storage (tmp)" in end_of(cluster, "refused")["message"]
    set_migration(cluster, allow=["Scratch"])
    plan = emptying(cluster, "n1", "n2")
    plan["spec"]["steps"][0]["stateful"] = True
    cluster.create(plan)
    assert (end_of(cluster)["phase"], pods_on(cluster, "n2")) == ("Succeeded", ["cache-0"])
    assert cluster.get("MigrationPlan", "plan")["spec"]["steps"][0]["stateful"]
