"""Which method plans a cluster, and how the plan says so."""

import time
from dataclasses import replace

import pytest

from stowplan.model.frozen import share
from stowplan.planning import cycle
from stowplan.planning.settings import PlanSettings
from stowplan.provisioning.instance_types import InstanceType
from stowplan.scheduling import Solve
from stowplan.whatif.what_if import WhatIf, WhatIfCluster
from tests import builders as b
from tests.planning.replay import NOW
from tests.scheduling.world import World, pod_group

NODES = [b.node(f"n{k}", 10, price=1) for k in range(6)]
BIG = InstanceType("big", 2, share({"cpu": 32_000, "memory": 2**40, "pods": 110}))
TIGHT = {"headroom.survive": "None", "spread": "Ignore"}


def policy(method):
    return b.resource("stowplan.dev/v1alpha1", "PlacementPolicy", "default", None, spec={"method": method})


def pods(**options):
    return [b.pod(f"p{k}", f"n{k}", cpu, app=f"a{k % 3}", **options) for k, cpu in enumerate([6, 6, 5, 5, 4, 4])]


def test_the_plan_names_the_methods_of_its_answer_and_its_proof(stowplan, saved):
    found = stowplan("plan", dump := saved([NODES, pods()]))
    assert found["method"] == {"answer": "local-search", "proof": "material-bound"}
    assert "Method The answer is from local-search, and the proof from material-bound." in stowplan(
        "plan", dump, text=True
    )


@pytest.mark.parametrize("method", ["partition-columns", "vector-ip", "elastic-ip"])
def test_a_papers_method_plans_a_cluster_that_it_can_express(stowplan, saved, method):
    found = stowplan("plan", saved([NODES, pods()]), "--method", method)
    assert (found["method"]["answer"], found["cost"]["after"] < 6) == (method, True)


def test_a_method_that_cannot_express_the_cluster_is_refused(stowplan, saved):
    dump = saved([NODES, pods(affinity=b.away_from("a0"))])
    message = stowplan("plan", dump, "--method", "first-fit", status=2)
    assert "the method first-fit cannot express this cluster, which has" in message
    assert "anti-affinity between workloads" in message
    assert "did you mean first-fit?" in stowplan("plan", dump, "--method", "firstfit", status=2)


def test_the_policys_method_gives_way_to_auto_with_a_note(stowplan, saved):
    assert stowplan("plan", saved([NODES, pods(), policy("vector-ip")]))["method"]["answer"] == "vector-ip"
    found = stowplan("plan", saved([NODES, pods(affinity=b.away_from("a0")), policy("vector-ip")]))
    assert found["steps"]
    assert any(note.startswith("The policy's method was not used: the method vector-ip") for note in found["notes"])
    assert "there is no method 'best'" in stowplan("plan", saved([NODES, pods(), policy("best")]), status=2)


@pytest.mark.parametrize(("method", "used"), [("elastic-columns", "elastic-columns"), ("first-fit", "auto")])
def test_gangs_that_wait_together_are_placed_by_the_policys_method_if_it_can(method, used):
    apart = {"antiCollocation": {"maxPerDomain": 1}}
    gangs = [pod_group(f"g{k}", 4, cpu, spec=apart) for k, cpu in enumerate([6, 5, 5, 3])]
    world, answers = World(NODES[:4], gangs, policy(method)), []
    placed = world.plan(lambda request: answers.append(Solve.run(replace(request, time_limit=60))) or answers[-1])
    assert (answers[0].method, len(placed), len({name[:2] for name in placed})) == (used, 8, 2)


def test_a_list_of_types_never_makes_the_plan_dearer():
    """Even if the search that has nodes to buy ends badly, as here, where it finds nothing."""
    cluster = WhatIfCluster(b.snapshot(NODES, pods()), WhatIf(instance_types=[BIG], policy=TIGHT))

    def planner(snapshot, settings):
        settings = replace(settings, start={}, consolidate=False) if len(snapshot.nodes) > 6 else settings
        return cycle.plan(snapshot, settings, now=NOW, clock=time.monotonic)

    found = cluster.plan(planner, PlanSettings(iterations=30), NOW)
    assert (found.cost_after, found.details["newNodes"], found.lower_bound) == (3, {}, 2)


def test_a_method_that_takes_the_cluster_is_not_refused_for_a_side_figure(stowplan, saved):
    """The method knows no anti-affinity between workloads, which this cluster has only if the cache may move."""
    small = [b.pod(f"p{k}", f"n{k}", app=f"a{k}") for k in range(5)]
    scratch = b.pod("cache", "n5", volumes=[{"name": "v", "emptyDir": {}}], affinity=b.away_from("a0"))
    found = stowplan("plan", saved([NODES, small, scratch]), "--method", "elastic-ip", "--iterations", "30")
    assert (found["cost"]["after"], [each["pods"] for each in found["pinned"]]) == (2, [1])
