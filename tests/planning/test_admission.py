"""Which waiting pods start, and the moves and evictions that make room for them."""

import pytest

from tests.builders import HOSTNAME, near, node, pdb, pod, resource, snapshot
from tests.planning.replay import bound, plan_of, planned, policy, service, steps

PREEMPTING = policy(preemption="Allowed")


def evicted(found):
    return {step["pod"].removeprefix("default/") for step in steps(found, "evict")}


def test_one_urgent_pod_beats_any_value_below_it():
    found = planned(node("n1"), pod("urgent", cpu=1, priority=1), pod("big", cpu=4))
    assert bound(found) == {"urgent": "n1"}


def test_the_most_value_is_placed_where_the_largest_first_would_not():
    found = planned(node("n1"), pod("three", cpu=3), pod("two-a", cpu=2), pod("two-b", cpu=2))
    assert bound(found).keys() == {"two-a", "two-b"}


def test_a_higher_tier_wins():
    pods = [pod(f"{app}-{i}", app=app) for app in "ab" for i in range(3)]
    found = planned(node("n1"), service("a", tier="Silver"), service("b", tier="Gold"), pods)
    assert {name[0] for name in bound(found)} == {"b"}


def test_a_pod_is_placed_whatever_its_node_costs():
    assert bound(planned(node("n1", price=1000), pod("tiny", cpu=None))) == {"tiny": "n1"}


def test_a_minimum_set_starts_with_the_extras_that_fit_apart():
    apart = {"topologyKey": HOSTNAME, "maxPerDomain": 1}
    web = service("web", 2, setPolicy="Minimum", antiCollocation=apart)
    found = planned([node(f"n{i}") for i in range(3)], web, [pod(f"web-{i}", app="web") for i in range(5)])
    assert sorted(bound(found).values()) == ["n0", "n1", "n2"]
    assert set(found["unplaced"].values()) == {
        "anti-collocation in ElasticService default/web allows 1 of its pods for each node (3 nodes)"
    }


def test_a_pod_group_is_bound_whole_or_not_at_all():
    group = resource("scheduling.x-k8s.io/v1alpha1", "PodGroup", "train", "default", spec={"minMember": 5})
    pods = [pod(f"p{i}", labels={"scheduling.x-k8s.io/pod-group": "train"}) for i in range(5)]
    assert bound(planned(node("n1"), group, pods)) == {}
    assert len(bound(planned(node("n1"), node("n2"), group, pods))) == 5


def test_a_gated_pod_waits_with_the_reason():
    found = planned(node("n1"), pod("later", schedulingGates=[{"name": "kueue"}]))
    assert found["unplaced"] == {"default/later": "it waits for the scheduling gate kueue"}


def test_a_pod_binds_after_the_waiting_partner_that_it_needs():
    found = planned(node("n1"), pod("cache", cpu=2, priority=5, affinity=near("db")), pod("db", app="db"))
    assert list(bound(found)) == ["db", "cache"]


FRAGMENTED = [node("n1"), node("n2"), pod("a", "n1", 2), pod("b", "n2", 2), pod("big", cpu=4, priority=9)]


def test_a_move_makes_room_whatever_it_costs_and_before_any_eviction():
    found = planned(PREEMPTING, FRAGMENTED, move_cost=100)
    assert [step["action"] for step in found["steps"]] == ["move", "bind"]


def test_no_move_makes_room_beyond_the_limit():
    assert planned(FRAGMENTED, max_moves=0)["steps"] == []


def test_making_room_alone_consolidates_nothing():
    idle = [[node(name, 2), pod(f"on-{name}", name, "100m")] for name in ("n3", "n4")]
    found = planned(FRAGMENTED, idle, pod("filler", "n3", "100m"), consolidate=False)
    assert [step["action"] for step in found["steps"]] == ["move", "bind"]


def test_only_the_named_schedulers_pods_are_touched():
    ours = {"schedulerName": "stowplan"}
    pods = [pod("theirs", "n1"), pod("ours", "n2", **ours), pod("our-new", owner=None, **ours)]
    nodes = [node("n1", price=2), node("n2", price=1)]
    found, _ = plan_of(snapshot(nodes, pods), scheduler_name="stowplan")
    assert {(step["pod"], step["to"]) for step in found["steps"] if "pod" in step} == {
        ("default/ours", "n1"),
        ("default/our-new", "n1"),
    }


def test_nothing_is_evicted_unless_the_policy_and_the_pod_allow_it():
    full = [node("n1"), pod("low", "n1", 4)]
    assert planned(full, pod("high", priority=9))["steps"] == []
    assert planned(PREEMPTING, full, pod("high", priority=9, preemptionPolicy="Never"))["steps"] == []
    assert planned(PREEMPTING, full, pod("high", priority=9))["steps"] == [
        {"action": "evict", "pod": "default/low", "from": "n1"},
        {"action": "bind", "pod": "default/high", "to": "n1"},
    ]


def test_the_least_valuable_victims_of_the_lowest_priority_go():
    running = [pod("big", "n1", 3), pod("small", "n1", 1), pod("tiny", "n2", 1, priority=5)]
    found = planned(PREEMPTING, node("n1"), node("n2", 1), running, pod("high", priority=9))
    assert evicted(found) == {"small"}


@pytest.mark.parametrize(("priority", "cpu", "gone"), [(1, 1, False), (0, 4, False), (0, 1, True)])
def test_a_victim_is_of_lower_priority_or_less_valuable(priority, cpu, gone):
    found = planned(PREEMPTING, node("n1"), pod("old", "n1", cpu, priority=priority), pod("new", cpu=4))
    assert bool(evicted(found)) == gone


@pytest.mark.parametrize(("set_policy", "victims"), [("Whole", 4), ("Minimum", 1)])
def test_a_set_loses_its_extras_or_goes_whole(set_policy, victims):
    web = [service("web", 2, setPolicy=set_policy), [pod(f"web-{i}", "n1", app="web") for i in range(4)]]
    assert len(evicted(planned(PREEMPTING, node("n1"), web, pod("high", priority=9)))) == victims


@pytest.mark.parametrize(("allowed", "victims"), [(1, 0), (2, 2)])
def test_evictions_stay_within_their_budget(allowed, victims):
    web = [pdb("web", allowed=allowed), [pod(f"web-{i}", "n1", app="web") for i in range(4)]]
    assert len(evicted(planned(PREEMPTING, node("n1"), web, pod("high", cpu=2, priority=9)))) == victims


def test_a_lower_pod_does_not_take_the_room_that_an_eviction_completes():
    found = planned(PREEMPTING, node("n1"), pod("old", "n1", 2), pod("high", cpu=4, priority=9), pod("low", cpu=2))
    assert (bound(found), evicted(found)) == ({"high": "n1"}, {"old"})


def test_a_pod_is_not_started_where_the_next_plan_would_evict_it():
    found, after = plan_of(snapshot(PREEMPTING, node("n1"), pod("old", "n1", 2), pod("small"), pod("large", cpu=4)))
    assert (bound(found), evicted(found)) == ({"large": "n1"}, {"old"})
    assert plan_of(after)[0]["steps"] == []


def test_a_set_does_not_evict_its_own_pod_to_start_the_others():
    web = [service("web"), pod("web-0", "n1", app="web"), [pod(f"web-{i}", cpu=2, app="web") for i in (1, 2)]]
    assert planned(PREEMPTING, node("n1"), web)["steps"] == []


def test_a_set_that_has_pods_waiting_still_gives_up_its_extras():
    web = [service("web", setPolicy="Minimum"), [pod(f"web-{i}", "n1" if i < 4 else None, app="web") for i in range(6)]]
    found = planned(PREEMPTING, node("n1"), web, pod("high", cpu=2, priority=9))
    assert (bound(found), len(evicted(found))) == ({"high": "n1"}, 2)
