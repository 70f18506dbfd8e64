import math
import random
import threading

import pytest

from stowplan_optimizer import columns, generators
from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.stop_criterion import Incumbent, StopCriterion
from tests.optimizer.cases import bins, host, problem, service, solved


def improved(case, seed=0, **limits):
    instance, criterion = build_instance(case), StopCriterion(**limits)
    columns.improve(instance, criterion, seed)
    found = criterion.incumbent
    if found.placement is not None:
        assert evaluate(case, instance.assignment(found.placement)) == pytest.approx(found.objective)
    return found


def triplets(seed, hosts):
    """Three items fill each host exactly, which greedy methods never find."""
    rng, sizes = random.Random(seed), []
    for _ in range(hosts):
        large = rng.randint(380, 490)
        small = rng.randint(250, (1000 - large) // 2)
        sizes += [large, small, 1000 - large - small]
    rng.shuffle(sizes)
    return bins(1000, sizes)


def test_placements_are_valid_and_mostly_the_best():
    optimal = 0
    for seed in range(50):
        case, best = solved(seed)
        found = improved(case, seed)
        assert found.objective - 1e-9 <= best <= found.bound + 1e-9
        optimal += found.objective == pytest.approx(best)
    assert optimal >= 0.6 * sum(solved(seed)[1] > -math.inf for seed in range(50))


def test_the_dive_finds_a_perfect_packing():
    found = improved(triplets(1, 30))
    assert (found.objective, found.bound) == (-30, -30)


def test_periodic_tasks_come_within_a_host_of_the_bound():
    found = improved(generators.periodic(seed=3, tasks="large", jobs=15), gap=0.006)
    assert found.bound - found.objective <= 1


def test_copies_stay_where_that_costs_nothing():
    running = [service(name, 5, 2, {"current": [f"h#{k}", f"h#{k}"]}) for k, name in ((3, "a"), (1, "b"))]
    found = improved(problem([host("h", 10, count=4)], running))
    assert (found.objective, found.moves) == (-2, 0)


def test_one_unit_too_many_on_a_huge_host_is_not_offered():
    assert improved(problem([host("h", 2**50, count=2)], [service("a", 2**50), service("b", 1)])).objective <= -2


def test_an_iteration_limit_repeats_exactly():
    one, other = (improved(triplets(2, 20), seed=5, iterations=600) for _ in range(2))
    assert one.placement.tolist() == other.placement.tolist()


def test_it_stops_when_told():
    stop = threading.Event()
    found = improved(triplets(1, 30), stop=stop, incumbent=Incumbent(lambda _: stop.set()))
    assert (found.placement, found.bound) == (None, -30)


def test_it_leaves_long_patterns_of_rare_kinds_to_the_search():
    found = improved(generators.vector(items=400, largest=30))
    assert found.placement is None
    assert found.bound < 0
