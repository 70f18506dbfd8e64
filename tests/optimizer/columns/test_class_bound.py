"""The bound over classes of hosts, against every assignment of small problems with zones and pools."""

import random

import pytest

from stowplan_optimizer.bounds import quick_bound
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.relaxation.classes import class_bound
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.stop_criterion import StopCriterion
from tests.optimizer.brute_force import optimum


def bound_of(problem):
    class_bound(Facts(build_instance(problem)), criterion := StopCriterion())
    return criterion.incumbent.bound


def zonal_problem(seed):
    chance = random.Random(seed)
    names = [f"h{number}" for number in range(5)]
    hosts = [
        {"name": name, "capacity": {"cpu": chance.choice([4, 6])}, "cost": chance.choice([0, 1, 1, 1.5])}
        | {"labels": {"zone": chance.choice("ab")} if chance.random() < 0.9 else {}}
        for name in names
    ]
    services, limits, spreads = [], [], []
    for name, count in (("web", chance.randint(3, 4)), ("db", chance.randint(1, 2))):
        item = {"name": "main", "count": count, "size": {"cpu": chance.randint(1, 3)}}
        if chance.random() < 0.5:
            item |= {"hosts": chance.sample(names, 3), "current": chance.choices(names, k=count), "mayStay": True}
        services.append({"name": name, "items": [item]})
        of = chance.choice([[name], [name], ["web", "db"]])
        if chance.random() < 0.5:
            limits.append(
                {"of": of, "most": chance.randint(1, 2), "exempt": chance.sample(names, chance.randint(0, 1))}
            )
        if chance.random() < 0.3:
            limits.append({"of": of, "most": 2, "over": "zone", "exempt": chance.sample("ab", chance.randint(0, 1))})
        if chance.random() < 0.6:
            spreads.append({"of": of, "appliesTo": [name], "over": "zone", "maxSkew": chance.randint(1, 2)})
    return Problem.parse({"hosts": hosts, "services": services, "limits": limits, "spreads": spreads})


def check(seed):
    """Whether the bound is the optimum."""
    best = optimum(problem := zonal_problem(seed))
    assert best is None or bound_of(problem) >= best - 1e-9, seed
    return best is not None and bound_of(problem) == pytest.approx(best)


def test_it_is_never_below_the_optimum_and_mostly_equal():
    assert sum(map(check, range(25))) >= 15


def test_it_sees_that_each_pool_needs_a_host_in_each_zone():
    pools = {pool: [f"{pool}-{zone}" for zone in "abc"] for pool in map("p{}".format, range(20))}
    hosts = [
        {"name": name, "count": 2, "capacity": {"cpu": 8}, "cost": 1, "labels": {"zone": name[-1]}}
        for names in pools.values()
        for name in names
    ]
    items = {pool: {"name": "main", "count": 4, "size": {"cpu": 1}, "hosts": [pool]} for pool in pools}
    services = [{"name": f"in-{pool}", "items": [item]} for pool, item in items.items()]
    spreads = [{"of": [f"in-{pool}"], "over": "zone", "maxSkew": 1, "hosts": [pool]} for pool in pools]
    problem = Problem.parse({"hosts": hosts, "pools": pools, "services": services, "spreads": spreads})
    assert bound_of(problem) == pytest.approx(-60)
    assert quick_bound(build_instance(problem)) > -50
