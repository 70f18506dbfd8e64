import dataclasses
import random
from collections import Counter

import pytest

from stowplan.model.parse import parse_object
from stowplan.scheduling.starvation import FIRST_PATIENCE
from tests import builders as b
from tests.scheduling.world import World, job, pod_group, service


def test_a_lone_pod_takes_the_tightest_node_in_use_and_else_the_cheapest():
    nodes = [b.node("roomy", price=1), b.node("tight", price=5), b.node("cheap", price=0.1), b.node("dear", price=9)]
    world = World(nodes, b.pod("a", "roomy"), b.pod("b", "tight", 3), b.pod("small"))
    assert world.bind() == {"small": "tight"}
    world.put(b.pod("large", cpu=4))
    assert world.bind() == {"large": "cheap"}


def test_soft_preferences_break_ties():
    liking = {
        "nodeAffinity": {
            b.PREFERRED: [{"weight": 1, "preference": b.node_selector(b.ZONE, "In", "b")["nodeSelectorTerms"][0]}]
        }
    }
    world = World(b.node("n1", zone="a"), b.node("n2", zone="b"), b.node("n3", zone="c"), b.pod("p", affinity=liking))
    assert world.plan() == {"p": "n2"}


def test_the_optimizer_admits_the_most_value_where_taking_the_largest_first_does_not():
    objects = b.node("n1", cpu=8), pod_group("five", 5), pod_group("a", 4), pod_group("b", 4)
    assert len(World(*objects).plan()) == 5
    unhurried = World(*objects).plan(lambda request: dataclasses.replace(request, time_limit=60).run())
    assert {name[0] for name in unhurried} == {"a", "b"}


def test_the_optimizer_is_asked_only_when_fitting_pod_by_pod_is_not_proved_best():
    apart, small = (
        pod_group("web", 2, spec={"antiCollocation": {}}),
        [b.node(f"small{i}", 1, price=1) for i in range(2)],
    )
    assert len(World(small, apart).plan(lambda request: pytest.fail("solved"))) == 2
    world = World(small, [b.node(f"large{i}", 8, price=1.5) for i in range(2)], apart)
    assert sorted(world.plan(lambda request: request.run()).values()) == ["small0", "small1"]


def test_a_solution_is_checked_against_what_happened_during_the_solve():
    world = World([b.node(f"n{i}", price=i) for i in (1, 2, 3)], pod_group("web", 2, cpu=4))

    def solve(request):
        world.put(b.pod("intruder", "n1", 4, schedulerName="another"))
        return request.run()

    assert sorted(world.plan(solve).values()) == ["n2", "n3"]


def test_a_gang_whose_status_is_written_during_the_solve_keeps_its_room():
    world = World(pod_group("five", 5), pod_group("a", 4), pod_group("b", 4))
    world.plan()
    world.put(b.node("n1", cpu=8))

    def solve(request):
        world.put(service("a", 4) | {"status": {"lastWhole": []}})
        return dataclasses.replace(request, time_limit=60).run()

    assert {name[0] for name in world.plan(solve)} == {"a", "b"}


@pytest.mark.parametrize(("changes", "winner"), [(1, "urgent"), (3, "urgent"), (9, "plain")])
def test_a_gang_that_changes_during_a_cycle_keeps_its_turn_but_not_for_ever(changes, winner):
    world = World(pod_group("urgent", 2, priority=1), pod_group("plain", 2))
    world.plan()
    world.put(b.node("n1", cpu=2))
    for count in range(changes):
        steps = world.arrivals.cycle()
        next(steps, None)
        world.put(service("urgent", 2) | {"status": {"lastWhole": [{"workload": "other", "pods": count}]}})
        list(steps)
    assert world.plan().keys() == {f"{winner}-0", f"{winner}-1"}


def test_a_promise_no_longer_holds_once_another_scheduler_takes_its_room():
    world = World(b.node("n1"), b.node("n2", price=9), pod_group("web", 2, cpu=2))
    assert set(world.plan().values()) == {"n1"}
    world.put(b.pod("intruder", "n1", 1, schedulerName="another"))
    (gang,) = world.gangs
    assert not all(map(world.cache.holds, gang.assumed_pods))
    world.cache.revoke(gang)
    assert sorted(world.plan().values()) == ["n1", "n2"]


def test_losing_a_member_takes_back_the_whole_promise():
    world = World(b.node("n1"), pod_group("web", 3))
    assert len(world.plan()) == 3
    world.delete("web-1")
    assert world.plan() == {}
    assert world.cache.state.used("n1") == {}
    assert "missing" in world.why("web-0").message


def test_extras_depend_on_the_minimum():
    pods = [b.pod(f"web-{i}", app="web", owner=None) for i in range(6)]
    world = World(b.node("n1"), service("web", 2, setPolicy="Minimum"), pods)
    assert len(world.plan()) == 4
    world.cache.revoke(world.gangs[0])
    assert world.cache.assumed_pods == {}


def test_another_schedulers_nominated_pod_holds_its_room():
    nominated = b.pod("theirs", cpu=4, schedulerName="another")
    nominated["status"]["nominatedNodeName"] = "n1"
    world = World(b.node("n1"), nominated, b.pod("ours"))
    assert world.plan() == {}
    world.delete("theirs")
    assert world.plan() == {"ours": "n1"}


def test_a_claimed_pod_goes_to_the_room_that_was_kept_for_it():
    world = World(b.node("n1"), b.node("n2"), match_reservations=lambda pods: {"default-new": ("kept", "n2")})
    world.put(b.pod("old", "n1", 4))
    world.cache.reserve("kept", world.cache.state.pods["default/old"], "n2")
    world.put(b.pod("rival", priority=10))
    assert world.plan() == {}
    world.put(b.pod("new", cpu=4))
    assert world.plan() == {"new": "n2"}


def test_room_that_comes_free_during_a_cycle_goes_to_the_more_urgent_pod():
    world = World(b.node("n1"), b.pod("old", "n1", 4), b.pod("urgent", cpu=4, priority=1))
    world.plan()
    world.put(b.pod("plain"))
    steps = world.arrivals.cycle()
    next(steps)
    world.delete("old")
    list(steps)
    assert world.plan() == {"urgent": "n1"}


def test_a_long_queue_is_served_in_order_without_a_solve():
    world = World(b.node("n1", cpu=1), job("running", "n1"))
    for name in ("z", *map(str, range(100))):
        world.put(job(name))
        world.plan()
    world.delete("running")
    assert world.plan(lambda request: pytest.fail("solved")) == {"z": "n1"}


def test_a_pod_that_is_unwelcome_does_not_block_the_queue_of_its_size():
    world = World(b.node("n1", cpu=2), b.pod("guard", "n1", affinity=b.away_from("foe")))
    world.put(b.pod("a", app="foe"), b.pod("b", app="friend"))
    assert world.plan() == {"b": "n1"}


def test_room_kept_for_a_daemon_set_is_given_back_with_it():
    daemon_set = b.workload("agent", kind="DaemonSet")
    world = World(b.node("n1", cpu=1), daemon_set, b.pod("p"))
    assert world.plan() == {}
    world.cache.remove(parse_object(daemon_set))
    world.cache.settle_daemons()
    assert world.plan() == {"p": "n1"}


def test_a_daemon_set_pod_of_ours_takes_the_room_that_was_kept_for_it():
    world = World(b.node("n1", cpu=1), b.workload("agent", kind="DaemonSet"), b.pod("rival"))
    world.plan()
    world.put(b.pod("agent-1", app="agent", owner="DaemonSet", affinity=b.on_nodes(b.HOSTNAME, "In", "n1")))
    assert world.bind() == {"agent-1": "n1"}
    assert world.plan() == {}


def waiting_behind_jobs():
    world = World(b.node("n1"), [job(f"old{i}", "n1") for i in range(4)], pod_group("big", 2, cpu=2))
    world.plan()
    world.delete("old0")
    world.plan()
    return world


def test_saved_room_is_open_to_more_urgent_pods_only():
    world = waiting_behind_jobs()
    world.put(job("small"))
    assert world.plan() == {}
    assert "reserved for ElasticService default/big" in world.why("small").message
    world.put(b.pod("urgent", priority=1))
    assert world.plan() == {"urgent": "n1"}


def test_saving_lapses_when_nothing_ends_and_is_more_patient_the_next_time():
    world = waiting_behind_jobs()
    world.put(job("first"))
    assert world.bind() == {}
    world.now += FIRST_PATIENCE
    assert world.bind() == {"first": "n1"}
    world.now += 1
    world.delete("old1")
    world.put(job("second"))
    assert world.bind() == {}
    world.now += FIRST_PATIENCE
    assert world.bind() == {}


def test_saved_room_stays_saved_when_the_gang_has_to_be_placed_again():
    world = World(b.node("n1"), b.node("n2"), job("old1", "n1", 4), job("old2", "n2", 4), pod_group("big", 2, cpu=4))
    world.plan()
    world.delete("old1")
    world.put(job("small"))
    assert world.plan() == {}
    world.delete("old2")
    assert world.plan().keys() == {"big-0", "big-1"}
    pods = [each.pod for each in world.cache.assumed_pods.values()]
    for _ in range(2):  # kube-scheduler has yet to see the last job end.
        late = next(each for each in world.cache.assumed_pods.values() if each.node == "n2")
        for pod in pods:
            world.arrivals.backoff.restrict(pod, ["n1"], world.now)
        world.arrivals.redirect(late, ["n1"])
        assert world.plan() == {}
        for pod in pods:
            world.arrivals.backoff.asked_about(pod, ["n1", "n2"], world.now)
        assert world.plan().keys() == {"big-0", "big-1"}


def test_no_room_is_saved_behind_pods_that_never_end():
    world = World(b.node("n1"), b.pod("server", "n1"), job("old", "n1", 3), pod_group("big", 2, cpu=2))
    world.plan()
    world.delete("old")
    world.put(job("small"))
    assert world.plan() == {"small": "n1"}


def test_a_fault_in_one_set_does_not_stop_the_others():
    def claim(pods):
        if pods[0].name == "odd":
            raise ValueError
        return {}

    assert World(b.node("n1"), b.pod("odd"), b.pod("plain"), match_reservations=claim).plan() == {"plain": "n1"}


@pytest.mark.parametrize("seed", range(20))
def test_under_churn_no_rule_is_broken_and_nothing_is_left_over(seed):
    chance, sizes = random.Random(seed), {}
    world = World([b.node(f"n{i}", cpu=chance.choice([2, 4, 8])) for i in range(5)])
    state = world.cache.state
    for step in range(40):
        action = chance.random()
        if action < 0.5:
            name = f"s{step}"
            sizes[name] = chance.randint(1, 4)
            spec = {"antiCollocation": {}} if step % 2 else {}
            world.put(pod_group(name, sizes[name], chance.randint(1, 3), spec=spec, priority=chance.randint(0, 1)))
        elif action < 0.8 and sizes:
            for index in range(sizes.pop(name := chance.choice(sorted(sizes)))):
                world.delete(f"{name}-{index}")
        elif world.gangs:
            world.cache.revoke(world.gangs[-1])
        chance.choice([world.plan, world.bind])()
        placed = [(pod.labels["app"], node) for node in state.nodes for pod in state.pods_on(node)]
        assert all(used <= n.allocatable[name] for k, n in state.nodes.items() for name, used in state.used(k).items())
        assert all(count == sizes[name] for name, count in Counter(name for name, _ in placed).items())
        assert all(count == 1 for (name, _), count in Counter(placed).items() if int(name[1:]) % 2)
        assert all(key in world.cache.assumed_pods or world.why(pod.name) for key, pod in world.cache.pending.items())
    for pod in list(state.pods.values()):
        world.delete(pod.name)
    world.plan()
    assert (world.cache.assumed_pods, world.arrivals.parked, world.arrivals.reasons) == ({}, {}, {})
    assert world.cache.ranking.in_use() == (0, 0)
