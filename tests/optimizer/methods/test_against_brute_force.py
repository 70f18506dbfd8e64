import functools
import math

import pytest

from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.problem import Problem
from tests.optimizer.brute_force import optimum
from tests.optimizer.cases import solved
from tests.optimizer.methods.running import SET_PARTITIONING, run
from tests.optimizer.random_problems import FEATURES, random_problem

VECTORS, WAVES, LIFETIMES = ("vector", "curves"), ("waves",), ("lifetimes", "vector")
ELASTIC = ("vector", "prices", "optional", "extras", "max_per_host", "eligibility", "per_host", "current", "distance")
SEEDS = range(10)


@functools.cache
def on_equal_hosts(seed, features):
    document = random_problem(seed, features).model_dump()
    document["hosts"] = [document["hosts"][0] | {"count": 3 + seed % 2, "cost": [1, 2.5, 0][seed % 3]}]
    problem = Problem.parse(document | {"pools": {}})
    return problem, optimum(problem)


def assert_solved(name, problem, best):
    found = run(name, problem)
    assert (found.objective, found.bound) == pytest.approx((-math.inf, -math.inf) if best is None else (best, best))


@pytest.mark.parametrize(
    ("name", "features"),
    [("vector-ip", VECTORS), ("m1", LIFETIMES), ("m2", LIFETIMES), ("cp-sat", VECTORS), ("cp-sat", LIFETIMES)],
)
def test_packing_programs_prove_the_optimum(name, features):
    for seed in SEEDS:
        assert_solved(name, *on_equal_hosts(seed, features))


@pytest.mark.parametrize("seed", range(24))
def test_the_direct_program_proves_the_optimum(seed):
    problem = random_problem(seed, ELASTIC[: 4 + seed % 6], copies=4)
    assert_solved("elastic-ip", problem, optimum(problem))


@pytest.mark.parametrize("seed", range(40))
def test_cp_sat_proves_the_optimum_of_any_mix_without_waves(seed):
    features = [feature for k, feature in enumerate(FEATURES) if (seed + 1) * (k + 3) % 11 < 4 and feature != "waves"]
    problem = random_problem(seed, features, copies=4)
    assert_solved("cp-sat", problem, optimum(problem))


@pytest.mark.parametrize(
    ("name", "features"),
    [
        *((name, VECTORS) for name in ("first-fit", "packing-vectors", "vector-quadratic")),
        *((name, VECTORS) for name in ("packing-vectors-greedy", "packing-vectors-iterative")),
        *((name, WAVES) for name in ("best-fit-decreasing", "min-max", "min-max-module", "peak-bound", "cp-sat")),
        *((name, LIFETIMES) for name in ("smm", "best-fit", "clh", "recovery")),
        *((name, ()) for name in SET_PARTITIONING),
        ("periodic-columns", WAVES),
        ("temporal-columns", ("lifetimes",)),
        ("cp-sat", ("waves", "curves")),
    ],
)
def test_heuristics_are_valid_and_their_bounds_true(name, features):
    optimal = 0
    for seed in SEEDS:
        problem, best = on_equal_hosts(seed, features)
        try:
            found = run(name, problem, iterations=None if name != "recovery" else 2)
        except NoAnswerError:
            assert best is None
            continue
        best = -math.inf if best is None else best
        assert found.objective - 1e-6 <= best <= found.bound + 1e-6
        optimal += found.objective == pytest.approx(best)
    assert optimal >= len(SEEDS) / 2


def test_elastic_columns_are_valid_and_their_bound_true():
    optimal = 0
    for seed in range(30):
        case, best = solved(seed, ELASTIC[: 4 + seed % 6])
        found = run("elastic-columns", case)
        assert found.objective - 1e-6 <= best <= found.bound + 1e-6, seed
        optimal += found.objective == pytest.approx(best)
    assert optimal >= 15
