"""Arrivals under `spread: Keep`."""

from collections import Counter

from stowplan.scheduling import optimise
from tests import builders as b
from tests.builders import ZONE
from tests.planning.replay import policy
from tests.planning.test_margins import SPOT, anyway, nodes, preferring, softly_away_from
from tests.scheduling.world import World


def in_use(count, **options):
    return nodes(count, **options), [b.pod(f"old-{n}", f"n{n}", "100m") for n in range(count)]


def web(count, **options):
    return [b.pod(f"web-{n}", app="web", **options) for n in range(count)]


def counts(world):
    return sorted(Counter(world.plan(solve=optimise.Solve.run).values()).values())


def test_replicas_take_every_node_that_is_in_use_anyway():
    assert counts(World(in_use(6), web(6))) == [1] * 6
    assert counts(World(in_use(6), web(6), policy(spread="Ignore"))) == [6]
    assert counts(World(in_use(6), web(6, annotations={"stowplan.dev/spread": "ignore"}))) == [6]


def test_an_empty_node_is_opened_only_for_half_of_the_replicas_or_a_stated_rule():
    assert counts(World(nodes(6), web(6))) == [3, 3]
    assert counts(World(nodes(6), web(6, affinity=softly_away_from("web")))) == [1] * 6
    assert counts(World(nodes(6, zones="abc"), web(6, topologySpreadConstraints=anyway("web")))) == [2] * 3


def test_replicas_that_come_one_by_one_are_spread_too():
    world, zones = World(nodes(6, zones="aabbcc"), b.workload("web", 4, kind="ReplicaSet")), Counter()
    for pod in web(4):
        world.put(pod)
        zones.update(world.cache.state.nodes[node].labels[ZONE] for node in world.bind().values())
    assert sorted(zones.values()) == [2, 2]


def test_a_batch_that_only_the_optimizer_places_is_spread(monkeypatch):
    monkeypatch.setattr(optimise, "_MOST_FITTED", 3)
    assert max(counts(World(nodes(4), web(6)))) == 3


def test_pods_with_no_requests_are_not_piled_up():
    assert counts(World(in_use(6), [b.pod(f"p{n}", cpu=None) for n in range(60)])) == [10] * 6
    nearly_full = b.pod("large", "n0", "7750m")
    assert counts(World(in_use(2), nearly_full, [b.pod(f"p{n}", cpu=None) for n in range(8)])) == [1, 7]


def test_a_preferred_node_and_on_demand_capacity_come_before_the_price():
    machines = b.node("cheap", price=1, labels=SPOT), b.node("dear", price=3, labels={"disk": "ssd"})
    assert World(machines, b.pod("db", affinity=preferring("disk", "ssd"))).plan() == {"db": "dear"}
    old, new = (
        b.pod(h, node, app=f"web-{h}", labels={"pod-template-hash": h}) for h, node in (("a", "dear"), ("b", None))
    )
    assert World(machines, b.pod("other", "cheap"), old, new).plan() == {"b": "dear"}


def test_no_pod_waits_for_a_soft_rule():
    assert counts(World(nodes(1), web(4, affinity=softly_away_from("web")))) == [4]
    small = [b.pod(f"web-{n}", cpu=2, app="web", affinity=softly_away_from("web")) for n in range(2)]
    large = b.pod("db", cpu=1, memory="9Gi")
    machines = b.node("n0", 4, memory="1Gi"), b.node("n1", 2, memory="16Gi")
    assert len(World(machines, small, large).plan(solve=optimise.Solve.run)) == 3
