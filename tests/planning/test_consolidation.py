"""Which moves are made, in what order, and why a node stays."""

import random

import pytest

from tests import builders as make
from tests.builders import ZONE, away_from, near, node, pdb, pod, snapshot, spread
from tests.planning.replay import bound, plan_of, planned, policy, service, steps

TWO = [node("n1", price=1), node("n2", price=1), pod("anchor", "n2", pinned=True)]


def prefers(zone):
    term = {"matchExpressions": [{"key": ZONE, "operator": "In", "values": [zone]}]}
    return {"nodeAffinity": {make.PREFERRED: [{"weight": 1, "preference": term}]}}


def test_a_price_is_the_annotation_then_the_instance_type_then_the_rates():
    typed = {"labels": {"node.kubernetes.io/instance-type": "m"}}
    nodes = [node("n1", price=100, **typed), node("n2", **typed), node("n3", resources={"nvidia.com/gpu": 1})]
    pods = [pod(f"p{i}", f"n{i}", pinned=True) for i in (1, 2, 3)]
    found = planned(policy(prices={"instanceTypes": {"m": 10}}), nodes, pods)
    assert found["cost"]["before"] == pytest.approx(100 + 10 + 4 * 0.03 + 16 * 0.004 + 1)


def test_daemon_pods_keep_no_node_and_empty_nodes_take_no_step():
    found = planned(TWO, node("n3"), pod("agent", "n1", owner="DaemonSet"), pod("p", "n1"))
    assert found["steps"] == [
        {"action": "move", "pod": "default/p", "from": "n1", "to": "n2"},
        {"action": "release", "node": "n1"},
    ]


@pytest.mark.parametrize(
    ("objects", "cause"),
    [
        ([pod("p", "n1", app="web"), pdb("web", minAvailable=1)], "PodDisruptionBudget default/web"),
        ([pod("p", "n1", app="web"), service("web", migration="Never")], "migration: Never"),
        ([pod("p", "n1"), policy(moveCost=1)], "costs no more than moving its 1 pod"),
        ([pod("p", "n1", affinity=away_from("db")), pod("db", "n2", app="db", pinned=True)], "anti-affinity"),
        ([pod("p", "n1", claims=["data"])], "add pvc and pv to the dump"),
    ],
)
def test_what_keeps_a_node_is_named(objects, cause):
    found = planned(TWO, objects)
    assert found["steps"] == []
    assert cause in found["kept"]["n1"]


def test_a_missing_volume_is_noted_even_on_a_full_node():
    assert "add pvc and pv to the dump" in planned(TWO, pod("p", "n1", 4, claims=["data"]))["notes"][0]


def test_a_cycle_is_broken_through_a_spare_node():
    """a and b must trade places before c fits, and only c's own node has room to park one."""
    nodes = [node("n1", 5, price=1), *(node(f"n{i}", price=p, labels={"c": "yes"}) for i, p in ((2, 1), (3, 5)))]
    pods = [pod("a", "n1", 3), pod("b", "n2", 4), pod("c", "n3", 1, nodeSelector={"c": "yes"})]
    found = planned(nodes, pods)
    assert (found["cost"]["after"], len(steps(found, "move"))) == (2, 4)
    assert found["steps"][-1] == {"action": "release", "node": "n3"}
    assert planned(nodes, pods, max_moves=3)["cost"]["after"] == 6
    assert planned(nodes, pods, move_cost=1.3)["steps"] == []


def test_a_limit_on_moves_is_spent_where_it_saves_most():
    nodes = [node("big", 16, price=1), node("cheap", price=1), node("dear", price=3)]
    found = planned(nodes, pod("anchor", "big", pinned=True), pod("a", "cheap"), pod("b", "dear"), max_moves=1)
    assert steps(found, "release") == [{"action": "release", "node": "dear"}]
    assert "limit on moves" in found["kept"]["cheap"]


def test_a_pod_and_its_partner_move_together():
    found = planned(TWO, pod("app", "n1", affinity=near("db")), pod("db", "n1", app="db"))
    assert [step["pod"] for step in steps(found, "move")] == ["default/db", "default/app"]


def test_a_partner_does_not_leave_a_pinned_pod_behind():
    nodes = [node("a1", 1, zone="a"), node("a2", zone="a"), node("b1", zone="b")]
    pinned = [pod("app", "a1", pinned=True, affinity=near("db", ZONE)), pod("anchor", "b1", pinned=True)]
    assert planned(nodes, pinned, pod("db", "a2", app="db"))["steps"] == []


def test_a_broken_spread_is_not_widened():
    nodes = [node(f"{zone}1", 8, zone=zone) for zone in "abc"]
    rule = {"app": "web", "topologySpreadConstraints": [spread("web", max_skew=2)]}
    pods = [pod(f"web-{i}", home, **rule) for i, home in enumerate(["a1"] * 5 + ["b1", "c1"])]
    _, after = plan_of(snapshot(nodes, pods))
    counts = [sum(each.node_name == name for each in after.pods.values()) for name in after.nodes]
    assert max(counts) - min(counts) <= 4


def test_an_overfull_node_does_not_stop_the_rest():
    found = planned(TWO, pod("p", "n1"), node("n3"), [pod(f"over-{i}", "n3", 3) for i in range(2)])
    assert found["nodes"] == {"before": 3, "after": 2}


@pytest.mark.parametrize("zone", "abc")
def test_preferences_choose_among_equal_nodes(zone):
    nodes = [node(f"{each}1", zone=each, price=1) for each in "abc"]
    waiting = [pod(f"p{i}", affinity=prefers(zone)) for i in range(2)]
    anchors = [pod(f"anchor-{each}", f"{each}1", pinned=True) for each in "abc"]
    for running in ([], anchors):
        assert set(bound(planned(nodes, waiting, running)).values()) == {f"{zone}1"}


@pytest.mark.parametrize("zone", "ab")
def test_preferences_choose_which_node_to_keep(zone):
    objects = [[node(each, zone=each, price=1), pod(f"on-{each}", each, affinity=prefers(zone))] for each in "ab"]
    assert [step["to"] for step in steps(planned(objects), "move")] == [zone]


def test_a_preference_alone_moves_nothing_and_costs_nothing():
    nodes = [node("a1", zone="a", price=1), node("b1", zone="b", price=1)]
    found = planned(nodes, pod("old", "a1", affinity=prefers("b")), pod("new", affinity=prefers("b")), move_cost=0)
    assert found["steps"] == [{"action": "bind", "pod": "default/new", "to": "a1"}]


def test_a_tight_packing_is_reached_pays_as_it_goes_and_is_at_rest():
    dice, objects = random.Random(1), []
    for number in range(60):
        objects.append(node(f"n{number}", 16, "64Gi", price=1))
        for i in range(5):
            app = f"app-{dice.randrange(40)}"
            size = f"{dice.randint(500, 3200)}m", f"{dice.randint(2, 12)}Gi"
            objects.append(pod(f"p{number}-{i}", f"n{number}", *size, app=app, affinity=away_from(app)))
    found, after = plan_of(snapshot(objects), move_cost=0, iterations=150)
    assert found["cost"]["after"] <= found["cost"]["lowerBound"] + 1
    actions = [step["action"] for step in found["steps"]]
    assert actions[: len(actions) // 2].count("release") >= actions.count("release") / 4
    assert plan_of(after, move_cost=0, iterations=150, seed=1)[0]["steps"] == []
