"""The plans that the operator writes itself: to save nodes, and to make room."""

import re
import subprocess
import sys
from collections import Counter
from datetime import UTC, datetime, timedelta

from tests.e2e.harness.arrange import arrange
from tests.e2e.harness.history import History
from tests.e2e.harness.objects import (
    START_DELAY,
    deployment,
    elastic_service,
    migration_plan,
    node,
    pod,
    policy,
    priority_class,
    stateful_set,
)
from tests.e2e.harness.processes import eventually
from tests.e2e.migrating import (
    being_emptied,
    end_of,
    metric,
    plans_in,
    pods_on,
    removals,
    set_migration,
    status_of,
    tainted,
    wait_for_searches,
)

PINNED = {"karpenter.sh/do-not-disrupt": "true"}


def often(**migration):
    return {"interval": "1s", **migration}


def stowplan_approve(cluster, *arguments):
    command = [sys.executable, "-m", "stowplan", "approve", *arguments, "--kubeconfig", cluster.kubeconfig]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_a_proposal_waits_for_approval_and_a_consolidated_cluster_stays_still(cluster, stowplan):
    names = [f"n{number}" for number in range(1, 7)]
    arrange(cluster, [node(name) for name in names], *((deployment(app, 6), names) for app in ("web", "api")))
    cluster.create(policy(migration=often()))
    (plan,) = eventually(lambda: plans_in(cluster, "Proposed"))
    assert plan["spec"]["cost"] == {"before": 6, "after": 3, "lowerBound": 3, "currency": "USD"}
    assert plan["status"]["nodesFreed"] == 3
    assert re.search(r"Proposed +false +0/9 +3 +3 +3 +3 ", cluster.kubectl("get", "migrationplans"))
    assert (stowplan_approve(cluster, "another").returncode, removals(cluster)) == (2, [])

    assert "6 to move, 3 to release" in stowplan_approve(cluster).stdout
    assert end_of(cluster, plan["metadata"]["name"])["phase"] == "Succeeded"
    placement = cluster.placement()
    assert sorted(Counter(placement.values()).values()) == [4, 4, 4]
    assert (being_emptied(cluster), tainted(cluster)) == (set(), set(names) - set(placement.values()))

    cluster.patch("PlacementPolicy", "default", {"spec": {"migration": {"mode": "Automatic"}}})
    stowplan.stop()
    stowplan.serve()
    wait_for_searches(stowplan, 10)
    assert (cluster.placement(), len(cluster.list("MigrationPlan"))) == (placement, 1)

    cluster.create(pod("newcomer"))
    reopened = eventually(lambda: cluster.placement()["newcomer"])
    eventually(lambda: len(left := tainted(cluster)) == 2 and reopened not in left)


def test_a_plan_is_revised_when_a_pinned_pod_lands_on_the_node_to_be_emptied(cluster, stowplan):
    arrange(cluster, [node("n1"), node("n2")], (deployment("web", 3), ["n1", "n2", "n2"]))
    cluster.create(policy(migration=often()))
    (first,) = eventually(lambda: plans_in(cluster, "Proposed"))
    assert first["spec"]["steps"][-1] == {"action": "release", "node": "n1"}
    # In Propose the plan would be widened. The closed hours keep it from starting before the pinned pod is seen.
    closed = {"days": [f"{datetime.now(UTC) + timedelta(days=3):%a}"], "start": "00:00", "end": "01:00"}
    set_migration(cluster, mode="Automatic", hours=[closed])
    cluster.create(pod("pinned", nodeName="n1", annotations=PINNED))
    assert "pinned" in end_of(cluster, first["metadata"]["name"])["message"]
    set_migration(cluster, hours=[])
    eventually(lambda: plans_in(cluster, "Succeeded"))
    assert (len(pods_on(cluster, "n1")), cluster.placement()["pinned"], len(removals(cluster))) == (4, "n1", 2)


def test_scaling_down_empties_a_node_with_no_eviction(cluster, stowplan):
    arrange(cluster, [node("n1"), node("n2"), node("n3")], (deployment("web", 12), ["n1", "n2", "n3"] * 4))

    def annotated():
        cost = "controller.kubernetes.io/pod-deletion-cost"
        return sum(cost in each["metadata"].get("annotations", {}) for each in cluster.list("Pod"))

    cluster.create(policy(migration=often(deletionCost=True)))
    eventually(lambda: annotated() == 12)
    # A watch is ordered, so a controller that has counted a later pod has seen the costs too.
    cluster.create(deployment("later", 1, schedulerName="nobody"))
    eventually(lambda: cluster.get("Deployment", "later")["status"].get("replicas"))
    cluster.scale("Deployment", "web", 8)
    eventually(lambda: len(cluster.list("Pod", "app=web")) == 8)
    assert (sorted(Counter(cluster.placement("app=web").values()).values()), removals(cluster)) == ([4, 4], [])
    cluster.delete("PlacementPolicy", "default")
    eventually(lambda: annotated() == 0)


def test_pods_are_moved_to_make_room_for_a_waiting_set(cluster, either_binding):
    arrange(cluster, [node("n1"), node("n2"), node("n3")], (deployment("small", 3), ["n1", "n2", "n3"]))
    history = History(cluster)
    cluster.create(elastic_service("big"), deployment("big", 2, cpu=4))
    cluster.create(policy(moveCost=100, migration={"mode": "Automatic"}))
    eventually(lambda: plans_in(cluster, "Succeeded"))
    assert (len(placement := cluster.placement()), all(placement.values())) == (5, True)
    assert (removals(cluster), history.overfilled_nodes()) == (["eviction"] * 2, set())


def test_the_least_valuable_are_preempted_only_once_the_policy_allows_it(cluster, either_binding):
    cluster.create(elastic_service("gold", tier="Gold"), elastic_service("platinum", tier="Platinum"))
    victims = (deployment("gold", 2, cpu=2), ["n1"] * 2), (deployment("plain", 2, cpu=2), ["n2"] * 2)
    arrange(cluster, [node("n1"), node("n2")], *victims)
    cluster.create(policy(migration=often()), deployment("platinum", 1, cpu=4))
    wait_for_searches(either_binding, 2)
    assert removals(cluster) == []
    cluster.patch("PlacementPolicy", "default", {"spec": {"preemption": "Allowed"}})
    eventually(lambda: plans_in(cluster, "Succeeded"))
    eventually(lambda: cluster.placement("app=plain"))  # The plan does not wait for its victims' replacements.
    nodes = {app: set(cluster.placement(f"app={app}").values()) for app in ("gold", "plain", "platinum")}
    assert (nodes, removals(cluster)) == ({"gold": {"n1"}, "plain": {None}, "platinum": {"n2"}}, ["eviction"] * 2)


def test_a_proposal_keeps_its_name_and_its_approval_while_its_pods_are_replaced(cluster, stowplan):
    placed = [(deployment(app, 1, annotations=PINNED), [at]) for app, at in (("near", "n1"), ("far", "n2"))]
    arrange(cluster, [node("n1"), node("n2"), node("n3", price=5)], *placed, (deployment("web", 3), ["n3"] * 3))
    cluster.create(policy(migration=often()))
    (name,) = [plan["metadata"]["name"] for plan in eventually(lambda: plans_in(cluster, "Proposed"))]
    set_migration(cluster, interval="1h")  # From here on, only a repair can keep the plan current.
    cluster.delete("Pod", pods_on(cluster, "n3")[0])
    revision = eventually(lambda: status_of(cluster, name).get("revision"))
    cluster.delete("Pod", pods_on(cluster, "n3")[0], gracePeriodSeconds=0)
    # An approval that overtook the deletion would start a move, which fails once its workload is a pod short.
    eventually(lambda: "being repaired" in (now := status_of(cluster, name))["message"] or now["revision"] > revision)
    cluster.patch("MigrationPlan", name, {"spec": {"approved": True}})
    assert end_of(cluster, name)["phase"] == "Succeeded"
    assert (pods_on(cluster, "n3"), len(cluster.list("MigrationPlan"))) == ([], 1)


def test_a_pod_may_pass_through_the_room_that_its_plan_reserves(cluster, stowplan):
    """`b` is parked on n3, which is reserved for the waiting pod from the first step."""
    nodes = [node("n1", 3), node("n2", 2), node("n3", 4)]
    sizes = {"a": (2, "n1"), "b": (1, "n2"), "c": (2, "n3")}
    arrange(
        cluster,
        nodes,
        *((deployment(app, 1, cpu, strategy={"type": "Recreate"}), [at]) for app, (cpu, at) in sizes.items()),
    )
    cluster.create(policy(migration={"mode": "Propose", "interval": "1h"}), pod("big", 4))
    key = {app: f"{cluster.namespace}/{name}" for app in sizes for name in cluster.placement(f"app={app}")}
    moves = [("b", "n2", "n3"), ("c", "n3", "n2"), ("b", "n3", "n1")]
    steps = [{"action": "move", "pod": key[app], "from": source, "to": target} for app, source, target in moves]
    bind = {"action": "bind", "pod": f"{cluster.namespace}/big", "to": "n3"}
    cluster.create(migration_plan("plan", [*steps, bind], approved=True))
    assert (end_of(cluster)["message"], pods_on(cluster, "n3")) == ("every step is done", ["big"])


def test_room_cleared_for_an_ordered_stateful_set_is_kept_until_its_last_pod(cluster, stowplan):
    arrange(cluster, [node("n1"), node("n2")], (deployment("low", 8), ["n1", "n2"] * 4))
    cluster.create(priority_class("high", 1000), policy(preemption="Allowed"), elastic_service("db"))
    cluster.create(stateful_set("db", 6, priorityClassName="high", annotations={START_DELAY: "200ms"}))
    eventually(lambda: sum(map(bool, cluster.placement("app=db").values())) == 6)
    assert removals(cluster) == ["eviction"] * 6
    (plan,) = cluster.list("MigrationPlan")
    assert end_of(cluster, plan["metadata"]["name"])["phase"] == "Succeeded"


def sla_of(cluster, name):
    return cluster.get("ElasticService", name).get("status", {}).get("sla", {})


def test_downtime_is_counted_across_a_restart_and_a_breach_is_exported(cluster, stowplan):
    tier = {"name": "Strict", "price": 1, "availability": 99.99, "billingPeriod": "3h"}
    cluster.create(policy(tiers=[tier]), node("n1"), elastic_service("web"), deployment("web", 2))
    began = eventually(lambda: sla_of(cluster, "web"))["periodStart"]
    cluster.scale("Deployment", "web", 5)
    eventually(lambda: not sla_of(cluster, "web")["available"])
    stowplan.stop()
    stowplan.serve()
    eventually(lambda: sla_of(cluster, "web")["breached"])
    cluster.scale("Deployment", "web", 2)
    record = eventually(lambda: (found := sla_of(cluster, "web"))["available"] and found)
    assert (record["periodStart"], record["breaches"], record["remainingDowntimeSeconds"]) == (began, 1, 0)
    assert metric(stowplan, 'stowplan_services_in_breach{tier="Strict"}') == 1


def test_a_service_about_to_breach_wins_over_its_equal(cluster, release):
    for name, downtime in [("early", 0), ("late", 25_000), ("spare", 0)]:
        cluster.create(elastic_service(name), deployment(name, 2, cpu=2))
        since = cluster.get("ElasticService", name)["metadata"]["creationTimestamp"]
        record = {"periodStart": since, "accountedUntil": since, "available": False, "downtimeSeconds": downtime}
        cluster.patch("ElasticService", f"{name}/status", {"status": {"sla": record}})
    cluster.create(node("n1"))
    eventually(lambda: len(cluster.placement()) == 6)
    release.serve()
    eventually(lambda: len(pods_on(cluster, "n1")) == 2)
    assert set(cluster.placement("app=late").values()) == {"n1"}
