"""Small scenarios whose figures can be worked out by hand."""

import random

import pytest

from stowplan.simulation import running
from stowplan.simulation.scenario import Scenario
from stowplan.simulation.scripting import script_of
from stowplan.simulation.world import World

everyone = pytest.mark.parametrize("scheduler", running.TITLES)
BASELINES = ("most-allocated", "least-allocated")


def script(pool=None, seed=0, **fields):
    pools = [{"name": "a", "allocatable": {"cpu": 4}, "price": 2, **(pool or {})}]
    return script_of(Scenario.parse({"duration": "10h", "pools": pools} | fields), seed=seed)


def play(scheduler, pool=None, **fields):
    return running.simulate(script(pool, **fields), scheduler)


def job(name, at, duration, cpu=1, **fields):
    return {"name": name, "requests": {"cpu": cpu}, "at": at, "duration": duration, **fields}


def service(name, replicas, cpu=1, component=None, **fields):
    components = [{"name": "web", "requests": {"cpu": cpu}, "replicas": replicas, **(component or {})}]
    return {"name": name, "components": components, **fields}


@everyone
def test_a_node_is_paid_from_its_boot_until_it_has_been_idle(scheduler):
    result = play(scheduler, jobs=[job("j", "1h", "2h")])
    assert result.node_hours == pytest.approx(2 + (2 + 10) / 60)
    assert result.cost == pytest.approx(2 * result.node_hours)
    assert (result.boots, result.mean_wait, result.longest_wait, result.left_waiting) == (1, 120, 120, 0)


@everyone
def test_what_exists_at_the_start_is_no_boot(scheduler):
    result = play(scheduler, services=[service("s", 8)])
    assert (result.node_hours, result.boots, result.longest_wait) == (pytest.approx(20), 0, 0)


@everyone
def test_the_pools_limits_hold(scheduler):
    assert play(scheduler, {"minNodes": 3}, jobs=[job("j", "1h", "1h")]).node_hours == pytest.approx(30)
    result = play(scheduler, {"maxNodes": 1}, jobs=[job("j", ["1h", "1h"], "20h", cpu=4)])
    assert (result.boots, result.left_waiting, result.longest_wait) == (1, 1, 9 * 3600)


@everyone
@pytest.mark.parametrize(("key", "nodes"), [("kubernetes.io/hostname", 3), ("topology.kubernetes.io/zone", 2)])
def test_anti_collocation_binds_every_scheduler(scheduler, key, nodes):
    apart = service("s", 3, antiCollocation={"topologyKey": key}, setPolicy="Minimum")
    result = play(scheduler, {"zones": 2}, services=[apart])
    assert (result.node_hours, result.left_waiting) == (pytest.approx(10 * nodes), 3 - nodes)


@everyone
def test_a_failed_node_is_replaced_and_its_job_starts_again(scheduler):
    result = play(scheduler, jobs=[job("j", 0, "2h")], failures=[{"at": "1h"}])
    assert (result.node_hours, result.boots) == (pytest.approx(1 + 2 + 12 / 60), 1)


@everyone
@pytest.mark.parametrize(("tier", "breaches"), [("Gold", 0), ("Platinum", 1)])
def test_five_minutes_down_breach_only_the_strictest_tier(scheduler, tier, breaches):
    result = play(scheduler, services=[service("s", 1, tier=tier)], failures=[{"at": "1h"}], bootTime="5m")
    assert result.sla_breaches == breaches


@everyone
def test_only_the_baselines_leave_a_set_in_part(scheduler):
    result = play(scheduler, {"maxNodes": 2}, jobs=[job(name, "1h", "2h", pods=6) for name in "ab"])
    assert (result.sets_in_part, result.left_waiting) == (scheduler in BASELINES, 0)


def test_day_curves_keep_stowplans_nodes_from_overload():
    busy = service("s", 4, component={"demand": {"curve": [1, 1, 2, 1]}})
    results = {name: play(name, services=[busy], duration="1d") for name in running.TITLES}
    assert [each.overloaded_hours for each in results.values()] == pytest.approx([0, 6, 6])
    assert results["stowplan"].node_hours == pytest.approx(48)


def test_use_that_stowplan_is_not_told_of_overloads_its_nodes_too():
    busy = service("s", 4, component={"usage": {"curve": [1, 1, 2, 1]}})
    assert play("stowplan", services=[busy], duration="1d").overloaded_hours == pytest.approx(6)


def test_stowplan_lets_a_node_drain_where_the_fullest_node_would_be_kept():
    jobs = [job("short", 0, "2h", cpu=3), job("long", 0, "9h", cpu=2), job("new", "1h", "6h")]
    hours = {name: play(name, jobs=jobs).node_hours for name in ("stowplan", "most-allocated")}
    assert hours == pytest.approx({"stowplan": 11 + 2 / 6, "most-allocated": 16 + 2 / 6})


def stranded(**fields):
    """Two nodes that are a quarter full from the first hour on."""
    return {"services": [service("s", 2, **fields)], "jobs": [job("j", [0, 0], "1h", cpu=3)]}


def test_a_baseline_drains_a_little_used_node_once_it_has_been_unneeded():
    scheduler = "least-allocated"
    result = play(scheduler, **stranded())
    assert (result.moves, result.node_hours) == (1, pytest.approx(11 + 1 / 6))
    assert play(scheduler, **stranded(migration="Never")).moves == 0
    assert play(scheduler, **stranded(), drainBelow=0.2).moves == 0


@pytest.mark.parametrize(
    ("migration", "hours"),
    [
        ({"mode": "Automatic", "interval": "2h"}, 12 + 1 / 6),
        ({"mode": "Automatic", "interval": "2h", "hours": [{"start": "05:00", "end": "07:00"}]}, 16 + 1 / 6),
        ({"mode": "Propose"}, 20),
    ],
)
def test_stowplan_moves_pods_as_its_policy_allows(migration, hours):
    result = play(
        "stowplan", **stranded(), policy={"migration": migration, "spread": "Ignore", "headroom": {"survive": "None"}}
    )
    assert (result.moves, result.node_hours) == (hours < 20, pytest.approx(hours))


def test_by_default_stowplan_keeps_two_replicas_on_two_nodes():
    assert play("stowplan", **stranded(), policy={"migration": {"mode": "Automatic", "interval": "2h"}}).moves == 0


def test_the_kubelet_refuses_to_overfill_a_node():
    world = World(script(services=[service("s", 2, cpu=3)]))
    world.advance(world.now)
    world.boot(row := world.fleet.add(0, 0))
    first, second = world.waiting
    world.bind(first, row)
    with pytest.raises(RuntimeError, match="cannot take it"):
        world.bind(second, row)


@pytest.mark.parametrize("seed", range(2))
def test_busy_random_days_repeat_exactly_and_leave_no_set_in_part(seed, caplog):
    chance = random.Random(seed)
    services = [
        service(f"s{i}", [chance.randint(0, 5) for _ in range(12)], antiCollocation={"maxPerDomain": 2})
        for i in range(3)
    ]
    jobs = [job("j", None, "1h", 2, perHour=2, spread=0.9, pods=2), job("c", None, "9m", schedule="0 * * * *")]
    policy = {"migration": {"mode": "Automatic", "interval": "3h", "deletionCost": True}}
    fields = {"services": services, "jobs": jobs, "policy": policy, "endError": 1, "podStartTime": "30s"}
    day = script({"maxNodes": 7}, seed, failures=[{"at": "4h", "nodes": 2}], **fields)
    result = running.simulate(day, "stowplan")
    assert result == running.simulate(day, "stowplan")
    assert (result.sets_in_part, caplog.messages) == (0, [])
    assert result.boots > 0
