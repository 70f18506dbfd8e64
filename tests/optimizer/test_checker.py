import math
import random

import pytest

from stowplan_optimizer import InvalidSolutionError, Problem, Solution, check
from stowplan_optimizer.checker import evaluate

HOSTS = [
    {"name": "a", "capacity": {"cpu": 4}, "cost": 1, "count": 2, "labels": {"zone": "x"}},
    {"name": "b", "capacity": {"cpu": 4}, "cost": 2, "labels": {"zone": "y"}},
]


def service(name, *, item=None, **fields):
    return {"name": name, "items": [{"name": "i", "size": {"cpu": 1}} | (item or {})]} | fields


def worth(services, hosts=HOSTS, rest=None, **placed):
    problem = Problem.parse({"hosts": hosts, "services": services} | (rest or {}))
    return evaluate(problem, {f"{name}/i": where.split() for name, where in placed.items()})


def refused(reason):
    return pytest.raises(InvalidSolutionError, match=reason)


def test_the_objective_adds_up_values_penalties_hosts_moves_and_fire_ups():
    web = service("web", item={"count": 3, "value": 4, "current": ["a#0", "a#1"], "moveCost": 0.4})
    idle = service("idle", optional=True, penalty=5, item={"current": ["b"], "moveCost": 9})
    assert worth([web, idle], rest={"fireUpCost": 0.25}, web="b b a#0") == pytest.approx(12 - 5 - 3 - 0.4 - 0.5)


@pytest.mark.parametrize("host", ["a", "a#2", "a#01", "a#-1", "b#0", "c"])
def test_a_host_must_exist(host):
    with refused("no host"):
        worth([service("s")], s=host)


def test_a_service_runs_whole_or_not_at_all():
    pair = [service("s", optional=True, item={"count": 2})]
    assert worth(pair) == 0
    with refused("1 copies placed, not 2"):
        worth(pair, s="b")
    with refused("0 copies placed, not 1"):
        worth([service("s")])


def test_dropping_an_extra_is_no_move():
    item = {"count": 2, "minCount": 1, "current": ["a#0", "b"], "moveCost": 10}
    assert worth([service("s", item=item)], s="b") == -2
    assert worth([service("s", item=item)], s="a#1") == -11


def test_whole_numbers_are_exact_and_fractions_forgive_rounding():
    with refused("holds 68719476737 of cpu"):
        worth([service("s", item={"size": {"cpu": 2**36 + 1}})], [{"name": "h", "capacity": {"cpu": 2**36}}], s="h")
    tenths = [service("s", item={"size": {"cpu": 0.1}, "count": 3})]
    assert worth(tenths, [{"name": "h", "capacity": {"cpu": 0.3}}], s="h h h") == 0


def test_a_copy_may_stay_where_it_could_not_arrive():
    item = {"count": 2, "hosts": ["a"], "current": ["b"]}
    assert worth([service("s", item=item | {"mayStay": True})], s="b a#0") == -3
    with refused("may not run on b"):
        worth([service("s", item=item | {"mayStay": True})], s="b b")
    with refused("may not run on b"):
        worth([service("s", item=item)], s="b a#0")


def test_sizes_and_values_can_depend_on_the_host():
    services = [service("s", item={"value": 1, "perHost": {"a": {"size": {"cpu": 5}}, "a#1": {"value": 7}}})]
    assert worth(services, s="a#1") == 6
    with refused("holds 5 of cpu"):
        worth(services, s="a#0")


def test_a_limit_between_services_has_a_direction():
    services = [service("web", limits={"db": 1}, item={"count": 2}), service("db", item={"count": 2})]
    assert worth(services, web="b b", db="b a#0") == -3
    with refused("b holds 2 of db, but the limit beside web is 1"):
        worth(services, web="b a#0", db="b b")


def test_a_limit_over_zones_spares_exempt_ones():
    services, limit = [service("s", item={"count": 2})], {"of": ["s"], "most": 1, "over": "zone"}
    assert worth(services, rest={"limits": [limit | {"exempt": ["x"]}]}, s="a#0 a#1") == -2
    with refused("x holds 2"):
        worth(services, rest={"limits": [limit]}, s="a#0 a#1")


@pytest.mark.parametrize(
    ("spread", "placed", "valid"),
    [
        ({"over": "zone"}, "a#0 a#0 b", True),
        ({"over": "zone"}, "a#0 a#0 a#1", False),
        ({"over": "zone", "minDomains": 3}, "a#0 a#0 b", False),
        ({"over": "zone", "hosts": ["a"]}, "a#0 a#0 a#1", True),
        ({}, "a#0 a#0 b", False),
        ({"hosts": ["a#0", "b"]}, "a#0 a#0 b", True),
    ],
)
def test_a_spread_counts_empty_domains(spread, placed, valid):
    arguments = [service("s", item={"count": 3})], HOSTS, {"spreads": [{"of": ["s"]} | spread]}
    if valid:
        assert worth(*arguments, s=placed) < 0
    else:
        with refused("skew"):
            worth(*arguments, s=placed)


def test_an_affinity_needs_a_partner_in_the_domain_or_the_whole_group():
    services = [service("web", item={"count": 2}), service("db")]
    for beside in ("db", "web"):
        rule = {"affinities": [{"of": ["web"], "beside": [beside], "over": "zone"}]}
        assert worth(services, rest=rule, web="a#0 a#1", db="a#0") == -2
        with refused(f"holds web/i without {beside}"):
            worth(services, rest=rule, web="a#0 b", db="a#0")


@pytest.mark.parametrize(("start", "fire_ups"), [(10, 1), (11, 2)])
def test_a_job_that_starts_as_the_last_ends_causes_no_fire_up(start, fire_ups):
    first = service("p", limits={"q": 0}, item={"size": {"cpu": 4}, "start": 0, "end": 10})
    second = service("q", item={"size": {"cpu": 4}, "start": start, "end": 20})
    assert worth([first, second], rest={"fireUpCost": 1}, p="b", q="b") == -2 - fire_ups


def test_the_peak_of_curves_and_waves_matches_dense_sampling():
    rng = random.Random(0)
    for _ in range(30):
        curves = [[rng.uniform(1, 3) for _ in range(slots)] for slots in (rng.choice([1, 2, 3]), rng.choice([1, 4]))]
        waves = [{"amplitude": rng.random(), "phase": rng.uniform(-7, 7)} for _ in curves]
        pairs = list(zip(curves, waves, strict=True))
        peak = max(
            sum(c[int(t * len(c))] + w["amplitude"] * math.sin(math.tau * t + w["phase"]) for c, w in pairs)
            for t in ((k + 0.5) / 2400 for k in range(2400))
        )
        services = [
            service(n, item={"size": {"cpu": c}, "wave": {"cpu": w}}) for n, (c, w) in zip("pq", pairs, strict=True)
        ]
        assert worth(services, [{"name": "h", "capacity": {"cpu": peak + 0.005}}], p="h", q="h") == 0
        with refused("of cpu"):
            worth(services, [{"name": "h", "capacity": {"cpu": peak - 0.001}}], p="h", q="h")


def test_moves_are_capped_and_priced_by_distance():
    services = [service("s", item={"count": 2, "current": ["a#0", "a#0"], "moveCost": 1})]
    assert worth(services, rest={"moveDistance": {"zone": 3}}, s="a#1 b") == -3 - 1 - 4
    with refused("2 copies move"):
        worth(services, rest={"maxMoves": 1}, s="a#1 b")


def test_a_solution_must_state_its_worth_truly():
    problem = Problem.parse({"hosts": HOSTS, "services": [service("s")]})
    check(problem, Solution({"s/i": ["b"]}, objective=-2, bound=-1))
    with refused("the objective is -2"):
        check(problem, Solution({"s/i": ["b"]}, objective=-1, bound=-1))
    with refused("the bound"):
        check(problem, Solution({"s/i": ["b"]}, objective=-2, bound=-3))
