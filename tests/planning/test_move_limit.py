"""The most saving for a limited number of moves."""

import itertools
import random
import time
from functools import partial

import numpy as np
import pytest

from stowplan.api.policy import MigrationPolicy
from stowplan.migration.move_budget import move_budget
from stowplan.model.frozen import share
from stowplan.planning.cycle import plan
from stowplan.planning.move_limit import knapsack
from stowplan.planning.settings import PlanSettings
from stowplan.provisioning.instance_types import InstanceType
from stowplan.report.facts import gather
from stowplan.whatif.what_if import WhatIf, WhatIfCluster
from tests.builders import node, pod, snapshot
from tests.migration.test_proposals import OURS, proposal
from tests.planning.replay import NOW, planned, policy, steps
from tests.report import pages

PRICES_AND_PODS = [(4.0, 3), (2.5, 2), (2.5, 2), (1.0, 4)]


def cluster(**fields):
    nodes = [node(f"n{i}", price=price) for i, (price, _) in enumerate(PRICES_AND_PODS)]
    pods = [pod(f"p{i}-{k}", f"n{i}", **fields) for i, (_, count) in enumerate(PRICES_AND_PODS) for k in range(count)]
    return [nodes, pods, node("sink", cpu=32, price=1), pod("anchor", "sink", pinned=True)]


@pytest.mark.parametrize(("limit", "saving"), [(1, 0), (2, 2.5), (3, 4), (4, 5), (5, 6.5), (7, 9), (11, 10)])
def test_the_plan_and_its_bound_know_the_limit_even_without_a_search(limit, saving):
    found = planned(cluster(), max_moves=limit, move_cost=0, iterations=0)
    assert len(steps(found, "move")) <= limit == found["maxMoves"]
    assert found["cost"] == {"before": 11, "after": 11 - saving, "lowerBound": pytest.approx(11 - saving)}


@pytest.mark.parametrize("seed", range(10))
def test_the_knapsack_is_exact(seed):
    chance = random.Random(seed)
    values, weights = (np.array([float(chance.randint(1, 9)) for _ in range(7)]) for _ in range(2))
    subsets = [list(each) for size in range(8) for each in itertools.combinations(range(7), size)]
    chosen = knapsack(values, weights, capacity := chance.randint(0, 25))
    assert weights[chosen].sum() <= capacity
    assert values[chosen].sum() == max(values[each].sum() for each in subsets if weights[each].sum() <= capacity)


@pytest.mark.parametrize(
    ("hours", "budget"),
    [([], 10), ([("01:00", "01:20")], 10), ([("22:00", "01:30"), ("08:00", "14:00")], 40), ([("03:00", "03:00")], 240)],
)
def test_the_budget_is_what_the_shortest_window_allows(hours, budget):
    windows = [{"start": start, "end": end} for start, end in hours]
    assert move_budget(MigrationPolicy.model_validate({"maxMovesPerHour": 10, "hours": windows}), 0) == budget


@pytest.mark.parametrize(("hour", "budget"), [(0, 60), (1, 60), (4, 30), (4.5, 30), (6.9, 10)])
def test_a_plan_that_starts_at_once_is_made_for_what_is_left_of_the_window(hour, budget):
    migration = {"mode": "Automatic", "maxMovesPerHour": 10, "hours": [{"start": "01:00", "end": "07:00"}]}
    assert move_budget(MigrationPolicy.model_validate(migration), hour * 3600) == budget


@pytest.mark.parametrize(("limit", "released"), [(4, {"n1", "n2"}), (1, {"n0"}), (None, {"n0", "n1", "n2", "n3"})])
def test_the_operator_plans_for_its_hourly_limit_unless_that_empties_no_node(limit, released):
    found = proposal(cluster(**OURS), policy(migration={"maxMovesPerHour": limit, "margin": 60}))
    assert {step.node for step in found.steps if step.action == "release"} == released
    assert found.cost.lower_bound == 1


def test_the_report_says_what_each_limit_saves_at_least():
    points = gather(*pages.planned(cluster(), move_cost=0))["costByMoveLimit"]
    assert points[:2] == [(0, 11), (3, 7)]
    assert all(planned(cluster(), max_moves=moves, move_cost=0)["cost"]["after"] <= cost for moves, cost in points)


def test_the_report_also_says_so_once_a_pending_pod_is_bound():
    objects = [*cluster(), pod("waits", cpu=8)]
    points = gather(*pages.planned(objects, move_cost=0))["costByMoveLimit"]
    assert points[:2] == [(0, 11), (3, 7)]
    assert all(planned(objects, max_moves=moves, move_cost=0)["cost"]["after"] <= cost for moves, cost in points)


def test_the_bound_for_a_list_of_types_knows_the_limit():
    dear = InstanceType("dear", 9, share({"cpu": 4000, "memory": 2**34, "pods": 110}))
    scenario = WhatIfCluster(snapshot(cluster(), policy()), WhatIf(instance_types=[dear]))
    settings = PlanSettings(max_moves=2, move_cost=0, iterations=30)
    found = scenario.plan(partial(plan, now=NOW, clock=time.monotonic), settings, NOW)
    assert (found.cost_after, found.lower_bound) == (8.5, pytest.approx(8.5))
