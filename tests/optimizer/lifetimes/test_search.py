import numpy as np
import pytest

from stowplan_optimizer import generators, lifetimes
from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.lifetimes import kernels
from stowplan_optimizer.lifetimes.arrays import COST, new_schedule, new_sweep
from stowplan_optimizer.lifetimes.layout import build_jobs, start_order
from stowplan_optimizer.packings import packing_problem
from stowplan_optimizer.stop_criterion import StopCriterion
from tests.optimizer.brute_force import optimum
from tests.optimizer.random_problems import random_problem

MIXES = [
    ("prices",),
    ("vector", "unlimited"),
    ("max_per_host", "limits"),
    ("prices", "eligibility", "current"),
    ("per_host", "curves", "prices"),
]


def search(problem, iterations, seed=0, bound=np.inf):
    instance, criterion = build_instance(problem), StopCriterion(iterations=iterations)
    criterion.incumbent.tighten(bound)
    lifetimes.improve(instance, criterion, seed)
    if criterion.incumbent.placement is None:
        return None, None
    assignment = instance.assignment(criterion.incumbent.placement)
    assert evaluate(problem, assignment) == pytest.approx(criterion.incumbent.objective)
    return assignment, criterion.incumbent.objective


@pytest.mark.parametrize("features", MIXES)
def test_tiny_problems_reach_the_optimum(features):
    problems = [random_problem(seed, ["lifetimes", *features]) for seed in range(12)]
    for problem in (problem for problem in problems if lifetimes.applies(build_instance(problem))):
        best = optimum(problem)
        found = search(problem, 10)[1] if best is None else search(problem, 300, bound=best)[1]
        assert found == pytest.approx(best)


@pytest.mark.parametrize("feature", ["optional", "extras", "waves", "distance", "spreads", "affinities"])
def test_other_mixes_are_left_to_the_general_search(feature):
    assert lifetimes.applies(build_instance(random_problem(0, ["lifetimes"])))
    assert not lifetimes.applies(build_instance(random_problem(0, ["lifetimes", feature])))


def planted(servers, pieces, capacity, rng):
    """Servers that each hold 100 from 0 to 200: `pieces` lanes of jobs that follow one another."""
    jobs = []
    for _ in range(servers):
        for size in np.diff([0, *sorted(rng.choice(np.arange(1, 20), pieces - 1, replace=False) * 5), 100]).tolist():
            cuts = [0, *sorted(rng.choice(np.arange(1, 200), 4, replace=False).tolist()), 200]
            jobs += [{"size": {"cpu": size}, "start": cuts[k], "end": cuts[k + 1]} for k in range(5)]
    return packing_problem({"cpu": capacity}, {f"job-{k}": job for k, job in enumerate(jobs)}, fire_up_cost=1)


@pytest.mark.parametrize(("pieces", "capacity"), [(2, 100), (3, 100), (12, 105)])
def test_a_planted_packing_is_found(pieces, capacity):
    assert search(planted(4, pieces, capacity, np.random.default_rng(pieces)), 5000, bound=-8)[1] == -8


def test_a_seed_repeats_exactly():
    problem = generators.temporal(jobs=80, sizes="large")
    assert search(problem, 40, seed=1) == search(problem, 40, seed=1) != search(problem, 40, seed=2)


@pytest.mark.parametrize("crowd", [0, 100])
def test_steps_without_heat_never_add_a_fire_up_and_keep_true_books(crowd):
    """The crowd starts on one host, where more jobs are alive than there are slots."""
    instance = build_instance(generators.temporal(jobs=150, horizon=100))
    order, rng = start_order(instance), np.random.default_rng(0)
    jobs = build_jobs(instance, order, 1.0)._replace(price=np.zeros(1), steepness=np.zeros(1))
    schedule, sweep, pool = new_schedule(jobs, 0), new_sweep(jobs), np.arange(20, dtype=np.int32)
    hosts = rng.choice(pool, len(order))
    hosts[rng.choice(len(order), crowd, replace=False)] = 0
    kernels.restore(jobs, schedule, sweep, hosts)
    costs = [schedule.costs[COST]]
    for _ in range(300):
        kernels.anneal(jobs, schedule, sweep, pool, 1, 0.0, False)
        costs.append(schedule.costs[COST])
    placement = np.empty_like(schedule.host)
    placement[order] = schedule.host
    assert costs == sorted(costs, reverse=True)
    assert costs[0] > costs[-1] == -instance.objective(placement) - len(set(placement))
