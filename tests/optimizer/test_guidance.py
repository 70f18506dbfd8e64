"""The relaxations that `auto` runs beside its search."""

import math
import random

import pytest

from stowplan_optimizer import columns, generators, solve
from stowplan_optimizer.auto import proof_wait
from stowplan_optimizer.bounds import quick_bound
from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.guidance import use_relaxations
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.mix import Mix, with_counts
from stowplan_optimizer.search.guided import pack_by_class_program
from stowplan_optimizer.stop_criterion import StopCriterion
from tests.optimizer.cases import host, problem, service


def test_the_class_program_keeps_the_cheap_hosts_of_each_zone():
    hosts = [host(f"{z}{k}", 10, 1 + k % 2, labels={"zone": z}) for z in "abc" for k in range(4)]
    running = {"current": [each["name"] for each in hosts], "moveCost": 0.01}
    services = [service(f"s{k}", 1, 12, running) for k in range(4)]
    case = problem(hosts, services, spreads=[{"of": [each["name"]], "over": "zone"} for each in services])
    pack_by_class_program(instance := build_instance(case), criterion := StopCriterion(iterations=100), 0)
    assert evaluate(case, instance.assignment(criterion.incumbent.placement)) == pytest.approx(-6.24)
    assert criterion.incumbent.found_by == "class-program"


def test_of_600_types_a_short_list_holds_the_cheapest_mix():
    chance, unlimited = random.Random(0), {"count": "unlimited"}
    hosts = [
        host(f"t{k}", cpu := chance.randint(4, 200), cpu * chance.uniform(1.1, 2), **unlimited) for k in range(599)
    ]
    case = problem([*hosts, host("best", 20, 20, **unlimited)], [service(f"s{k}", k, 100) for k in range(1, 5)])
    mix = Mix(case, StopCriterion())
    short = with_counts(case, mix.short_list())
    assert sum(each.count > 0 for each in short.hosts) < 100
    assert mix.bound == pytest.approx(-1000, rel=2e-3)
    assert solve(short, iterations=50).objective == pytest.approx(-1000)


def test_a_limit_within_one_service_is_priced_as_its_anti_collocation():
    """The valuable services need eleven hosts each, and there are ten."""
    hosts = [host(f"h{k}", 10, 0) for k in range(10)]
    services = [service(f"s{k}", 2, 11, {"value": 9}, optional=True) for k in range(4)]
    services += [service(f"t{k}", 2, 10, {"value": 1}, optional=True) for k in range(8)]
    limits = [{"of": [f"{each['name']}/main"], "most": 1} for each in services]
    case = problem(hosts, services, limits=limits)
    found = solve(case, method="elastic-columns", iterations=100)
    assert (found.objective, found.gap) == (50, 0)


def test_elastic_columns_give_an_answer_on_the_papers_problem():
    instance = build_instance(generators.elastic(hosts=12, seed=1))
    criterion = StopCriterion(iterations=100)
    criterion.incumbent.offer(instance.home, 0.0)
    methods = []
    criterion.incumbent._progress = lambda _: methods.append(criterion.incumbent.found_by)
    use_relaxations(instance, criterion, 0)
    assert "elastic-columns" in methods


def test_patterns_bound_and_seed_a_problem_whose_hosts_all_differ_by_their_copies():
    names = [f"h{k}" for k in range(400)]
    services = [
        service(f"s{k}", (6, 3, 5, 5)[k % 4], 2, {"current": names[2 * k : 2 * k + 2], "moveCost": 1e-4 * (1 + k)})
        for k in range(200)
    ]
    instance = build_instance(problem([host(name, 10) for name in names], services))
    criterion = StopCriterion(iterations=100)
    assert len(set(columns.improve(instance, criterion, 0).tolist())) == 200
    assert criterion.incumbent.bound <= -200 < quick_bound(instance)
    use_relaxations(instance, criterion := StopCriterion(iterations=100), 0)
    assert (len(set(criterion.incumbent.placement.tolist())), criterion.incumbent.found_by) == (200, "pattern-columns")


@pytest.mark.parametrize(
    ("tightened_at", "is_placed", "seconds"), [(0.5, True, 0.25), (2, True, 4), (math.inf, True, 4), (0.5, False, 4)]
)
def test_a_placed_problem_does_not_wait_for_a_proof_that_has_stalled(tightened_at, is_placed, seconds):
    assert proof_wait(4, tightened_at, is_placed=is_placed) == seconds
