"""Situations that other schedulers get wrong, each named for the public report that it comes from."""

from collections import Counter

from tests.builders import node, pod, snapshot, spread
from tests.planning.replay import bound, plan_of, planned, policy, service, steps

GPU = "nvidia.com/gpu"


def test_one_dear_node_is_replaced_by_two_cheap_ones():
    """karpenter 1962"""
    nodes = [node("n1", 16, price=8), node("n2", price=1), node("n3", price=1)]
    found = planned(nodes, [pod(f"p{i}", "n1", 2) for i in range(4)])
    assert found["cost"] == {"before": 8, "after": 2, "lowerBound": 2}
    assert found["steps"][-1] == {"action": "release", "node": "n1"}


def test_hundreds_of_nodes_are_consolidated_in_one_plan():
    """karpenter 3305"""
    found = planned([[node(f"n{i}"), pod(f"p{i}", f"n{i}")] for i in range(300)])
    assert found["nodes"]["after"] == 75
    assert len(steps(found, "move")) == len(steps(found, "release")) == 225


def test_a_saving_below_the_move_cost_is_left():
    """karpenter 2883"""
    objects = [node("n1", price=1), node("n2", price=0.99), [pod(f"p{i}", "n1") for i in range(4)]]
    found = planned(objects, move_cost=0.05)
    assert (found["steps"], found["cost"]["lowerBound"]) == ([], 0.99)
    assert planned(objects, move_cost=0)["cost"]["after"] == 0.99


def test_the_selector_that_keeps_a_node_is_named():
    """karpenter 711"""
    nodes = [node("n1", labels={"disk": "ssd"}), node("n2")]
    found = planned(nodes, pod("picky", "n1", nodeSelector={"disk": "ssd"}), pod("other", "n2", pinned=True))
    assert "default/picky" in found["kept"]["n1"]
    assert "disk=ssd" in found["kept"]["n1"]


def test_spread_over_zones_is_kept():
    """kubernetes 115911"""
    names = [f"{zone}{i}" for zone in "abc" for i in (1, 2)]
    pods = [pod(f"web-{name}", name, app="web", topologySpreadConstraints=[spread("web")]) for name in names]
    found, after = plan_of(snapshot([node(name, zone=name[0]) for name in names], pods))
    places = Counter(each.node_name for each in after.pods.values())
    assert sorted((name[0], count) for name, count in places.items()) == [("a", 2), ("b", 2), ("c", 2)]
    assert len(steps(found, "move")) == 3


def test_pod_slots_count():
    """poseidon 88"""
    tiny = [pod(f"tiny-{i}", cpu="1m") for i in range(3)]
    found = planned(node("n1", pods=3), pod("agent", "n1", "1m", owner="DaemonSet"), tiny)
    assert len(bound(found)) == 2
    assert list(found["unplaced"].values()) == ["no pod slot is free (1 node)"]


def test_nothing_is_evicted_for_a_pod_that_would_still_not_fit():
    """kueue 5243"""
    nodes = [node(name, 64, resources={GPU: 8}) for name in ("n1", "n2")]
    running = [
        pod(f"{name}-{i}", name, resources={GPU: 1}, pinned=i < 6, priority=0)
        for name in ("n1", "n2")
        for i in range(8)
    ]
    found = planned(policy(preemption="Allowed"), nodes, running, pod("big", resources={GPU: 4}, priority=100))
    assert found["steps"] == []
    assert found["unplaced"] == {"default/big": f"not enough {GPU} (2 nodes)"}


def test_of_two_sets_created_in_turns_one_runs_whole():
    """scheduler-plugins 117"""
    pods = [pod(f"{app}-{i}", app=app) for i in range(6) for app in "ab"]
    found = planned(node("n1"), node("n2"), service("a", 6), service("b", 6), pods)
    assert list(Counter(name[0] for name in bound(found)).values()) == [6]
    assert all("starts whole, and only 2 of the 6" in why for why in found["unplaced"].values())
