"""Bounds and answers on clusters with pools and zones, against an integer program that shares no code with them."""

import functools
import math
import random

import highspy
import pytest

from stowplan_optimizer import closing, proofs, solve
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.mix import Mix, with_counts
from stowplan_optimizer.parts.pools import independent_pools
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.stop_criterion import StopCriterion
from tests.optimizer.cases import host, service

ZONES = "ab"


def cluster(seed):
    """Two pools of six hosts, whose copies run round the zones. Many items are alike, so that kinds are merged."""
    chance, hosts, services, spreads, pools = random.Random(seed), [], [], [], {}
    for pool in "pq":
        pools[pool] = names = [f"{pool}{number}" for number in range(6)]
        for number, name in enumerate(names):
            cpu = chance.choice([12, 16, 20])
            cost = cpu + chance.randint(0, 3)
            hosts.append({"name": name, "capacity": {"cpu": cpu}, "cost": cost, "labels": {"zone": ZONES[number % 2]}})
        for number in range(6):
            count, name = chance.randint(2, 4), f"{pool}-{number}"
            item = {"name": "i", "count": count, "size": {"cpu": chance.choice([1, 2, 2, 3])}, "hosts": [pool]}
            item |= {"current": [names[(2 * number + k) % 6] for k in range(count)], "moveCost": seed % 2 / 4}
            services.append({"name": name, "items": [item]} | ({"maxPerHost": 1} if chance.random() < 0.3 else {}))
            if chance.random() < 0.6:
                spreads.append({"of": [name], "over": "zone", "maxSkew": chance.randint(1, 2), "hosts": [pool]})
    return Problem.parse({"hosts": hosts, "pools": pools, "services": services, "spreads": spreads})


def optimum(problem):
    """Of hosts with a count of 1, services of one item, and spreads over two zones."""
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("mip_rel_gap", 0)
    hosts, copies, moves = {each.name: each for each in problem.hosts}, {}, 0.0
    used = {name: model.addBinary(each.cost) for name, each in hosts.items()}
    for own in problem.services:
        item = own.items[0]
        allowed = problem.pools[item.hosts[0]] if item.hosts else hosts
        copies[own.name] = on = {name: model.addIntegral(ub=own.max_per_host or item.count) for name in allowed}
        model.addConstr(sum(on.values()) == item.count)
        moves += item.move_cost * len(item.current)
        for name in set(item.current):
            model.addConstr(model.addVariable(ub=item.current.count(name), obj=-item.move_cost) <= on[name])
    sizes = {own.name: own.items[0].size for own in problem.services}
    for name, each in hosts.items():
        for resource, room in each.capacity.items():
            load = sum(on[name] * sizes[key][resource] for key, on in copies.items() if name in on)
            model.addConstr(load <= room * used[name])
    for spread in problem.spreads:
        on = copies[spread.of[0]]
        a, b = (sum(on[name] for name in on if hosts[name].labels["zone"] == zone) for zone in ZONES)
        model.addConstrs(a - b <= spread.max_skew, b - a <= spread.max_skew)
    model.run()
    return -moves - model.getObjectiveValue()


@functools.cache
def solved(seed):
    return cluster(seed), optimum(cluster(seed))


@pytest.mark.parametrize("seed", range(4))
def test_the_relaxations_are_never_below_the_optimum_and_near_it(seed):
    problem, best = solved(seed)
    assert best - 1e-6 <= proofs.prove(problem, 30, 30, None).bound <= 0.85 * best


@pytest.mark.parametrize("seed", [0, 1])
def test_pools_are_solved_apart_and_closed(seed):
    problem, best = solved(seed)
    assert [len(each.services) for each in independent_pools(build_instance(problem))] == [6, 6]
    found = solve(problem, iterations=200)
    assert (found.objective, found.bound) == pytest.approx((best, best))


def test_a_rule_that_spans_pools_keeps_them_together():
    problem = solved(0)[0].model_dump()
    problem["limits"] = [{"of": ["p-0", "q-0"], "over": "zone", "most": 4}]
    assert independent_pools(build_instance(Problem.parse(problem))) == []


def test_cp_sat_proves_what_no_relaxation_sees():
    """The two services must share a host, which only the dear one allows."""
    hosts = [host("a", 2), host("b", 2), host("c", 4, 9)]
    services = [{"name": name, "items": [{"name": "i", "size": {"cpu": 2}}]} for name in ("web", "cache")]
    problem = Problem.parse(
        {"hosts": hosts, "services": services, "affinities": [{"of": ["web"], "beside": ["cache"]}]}
    )
    assert proofs.prove(problem, 1, 1, None).bound == pytest.approx(-2)
    assert proofs.prove_exactly(problem, math.inf, 200, None) == (pytest.approx(-9), "cp-sat")
    found = solve(problem, iterations=200)
    assert (found.objective, found.gap, found.proved_by) == (-9, 0, "cp-sat")
    assert not closing.can_close(build_instance(problem), StopCriterion(iterations=10))


@pytest.mark.parametrize("seed", range(4))
def test_pricing_the_types_proves_a_bound_and_rules_out_no_best_mix(seed):
    chance, hosts = random.Random(seed), []
    for number in range(10):
        room = {"cpu": chance.randint(8, 16), "memory": chance.randint(8, 16)}
        cost = round(sum(room.values()) * chance.uniform(1, 1.6))
        hosts += [{"name": f"t{number}{z}", "capacity": room, "cost": cost, "labels": {"zone": z}} for z in ZONES]
    items = [{"name": "i", "count": 3, "size": {"cpu": chance.randint(1, 4), "memory": k}} for k in (1, 2, 3)]
    rest = {"services": [{"name": f"s{k}", "items": [item], "maxPerHost": 2} for k, item in enumerate(items)]}
    rest["spreads"] = [{"of": ["s0"], "over": "zone"}]

    def cheapest(counts):
        single = [
            h | {"name": f"{h['name']}-{k}"} for h, n in zip(hosts, counts, strict=True) for k in range(min(n, 2))
        ]
        return optimum(Problem.parse({"hosts": single, **rest}))

    problem = Problem.parse({"hosts": [each | {"count": "unlimited"} for each in hosts], **rest})
    mix, best = Mix(problem, StopCriterion()), cheapest([2] * len(hosts))
    assert best - 1e-6 <= mix.bound <= 0.6 * best
    counts = [each.count for each in with_counts(problem, mix.able_to_reach(best)).hosts]
    assert cheapest(counts) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(10))
def test_no_two_pools_share_a_host_or_a_rule(seed):
    chance, names = random.Random(seed), [f"h{number}" for number in range(40)]
    lists = [chance.sample(names, chance.choice([1, 1, 2])) for _ in range(30)]
    services = [service(f"s{number}", 1, 2, {"hosts": own}) for number, own in enumerate(lists)]
    limits = [{"of": [each["name"] for each in chance.sample(services, 2)], "most": 3} for _ in range(12)]
    whole = Problem.parse({"hosts": [host(name, 9) for name in names], "services": services, "limits": limits})
    pools = independent_pools(build_instance(whole))
    used = [{name for each in pool.services for name in each.items[0].hosts} for pool in pools]
    assert sum(map(len, used)) == len(set().union(*lists))
    assert sum(len(pool.limits) for pool in pools) == len(limits)
