"""What the bound of a plan knows of topology spread, and that a false one is caught."""

import random

import pytest

from stowplan_optimizer import proofs
from tests.builders import HOSTNAME, ZONE, node, pod, snapshot, spread
from tests.planning.replay import plan_of, planned
from tests.planning.test_properties import reachable_costs


def spread_pods(places, key, skew):
    rule = {"topologySpreadConstraints": [spread("web", key, skew)]}
    return [pod(f"web-{number}", place, cpu="100m", app="web", **rule) for number, place in enumerate(places)]


def test_no_node_ever_takes_more_pods_than_its_spread_allows():
    nodes = [node(f"n{number}", price=1) for number in range(8)]
    found = planned(nodes, spread_pods([f"n{number}" for number in range(6)], HOSTNAME, 2))
    assert found["cost"] == {"before": 6, "after": 3, "lowerBound": 3}


def check_spread(seed):
    chance = random.Random(seed)
    nodes = [node(f"n{number}", price=chance.randint(1, 3), zone=chance.choice("ab")) for number in range(3)]
    places = chance.choices(["n0", "n1", "n2"], k=chance.randint(3, 5))
    cluster = snapshot(nodes, spread_pods(places, chance.choice([HOSTNAME, ZONE]), chance.randint(1, 3)))
    found, _ = plan_of(cluster, move_cost=0, iterations=5)
    assert found["cost"]["lowerBound"] <= reachable_costs(cluster)[frozenset()] + 1e-9, seed


def test_no_order_of_moves_gets_past_the_bound_of_a_spread():
    for seed in range(12):
        check_spread(seed)


def test_a_bound_above_the_plan_is_an_error(monkeypatch):
    monkeypatch.setattr(proofs, "prove", lambda *_: proofs.Proof(-1.5, ""))
    with pytest.raises(AssertionError, match=r"the lower bound 1\.5 is above the cost 1 "):
        planned(node("a", price=1), node("b", price=1), pod("p", "a"), pod("q", "b"))
