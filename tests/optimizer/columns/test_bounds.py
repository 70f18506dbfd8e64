import math
import subprocess
import sys

import numpy as np
import pytest

from stowplan_optimizer import bound, generators
from stowplan_optimizer.bounds import quick_bound
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.relaxation.lattice import Lattice, common_unit
from stowplan_optimizer.relaxation.program import Columns, Program
from stowplan_optimizer.stop_criterion import StopCriterion
from tests.optimizer.brute_force import optimum
from tests.optimizer.cases import bins, host, problem, service, solved
from tests.optimizer.random_problems import FEATURES


def quick(problem):
    return quick_bound(build_instance(problem))


@pytest.mark.parametrize("feature", [None, *FEATURES])
def test_no_bound_is_below_the_optimum(feature):
    for seed in range(4 if feature else 50):
        case, best = solved(seed, feature and ("prices", feature))
        assert quick(case) >= best - 1e-9, seed
        assert bound(case) >= best - 1e-9, seed


def test_most_small_problems_get_their_optimum_as_the_bound():
    cases = [solved(seed) for seed in range(50)]
    assert sum(bound(case) == pytest.approx(best) for case, best in cases) >= 35


@pytest.mark.parametrize("seed", range(12))
def test_bounds_survive_bytes_and_priorities(seed):
    document = solved(seed, ("vector", "prices", "optional", "current"))[0].model_dump()
    for amounts in [entry["capacity"] for entry in document["hosts"]] + [
        item["size"] for entry in document["services"] for item in entry["items"]
    ]:
        amounts["memory"] *= 2**36
        amounts["cpu"] /= 10
    for number, entry in enumerate(document["services"]):
        entry["penalty"] = 10.0 ** (3 * number + 4) + 1 / 3
    case = Problem.parse(document)
    best = optimum(case)
    assert best is None or bound(case) >= best - 1e-9 - 1e-13 * abs(best)


ZONES = [host(zone, 4, count=2, labels={"zone": zone}) for zone in "xyz"]
RUNNING = {"current": ["n1"] * 4, "moveCost": 0.05}
APART = [service(name, 1, item={"current": [name]}) for name in "abc"]
PINNED = {"hosts": [], "mayStay": True, "current": ["a"]}
COSTS = {
    "cheapest mix": (problem([host("big", 16, 8), host("small", 4, count=2)], [service("a", 2, 4)]), 2),
    "whole hosts": (problem([host("a", 10, 3, count=9), host("b", 4, 1.3, count=9)], [service("a", 1, 21)]), 6.9),
    "move costs": (problem([host("n1", 4), host("n2", 4, 0.99)], [service("a", 1, 4, RUNNING)]), 1),
    "few moves": (problem([host(name, 4) for name in "abc"], APART, maxMoves=1), 2),
    "pinned": (problem([host("a", 4, 5), host("b", 4)], [service("p", 1, item=PINNED)]), 5),
    "eligibility": (problem([host("a", 4, 5, count=3), host("b", 40)], [service("a", 3, 2, {"hosts": ["a"]})]), 10),
    "anti-collocation": (problem([host("a", 40, count=9)], [service("a", 1, 5, maxPerHost=2)]), 3),
    "spread": (problem(ZONES, [service("a", 1, 6)], spreads=[{"of": ["a"], "over": "zone"}]), 3),
    "too large for the cheap hosts": (
        problem([host("a", 4, count=99), host("b", 100, 50, count=9)], [service("a", 5, 20), service("b", 20, 5)]),
        100,
    ),
    "large items": (bins(100, [51] * 7), 7),
    "decimals that floats round up": (bins(0.3, [0.1] * 6), 2),
    "no size": (bins(10, [0, 0]), 1),
    "fits nowhere": (bins(10, [11]), math.inf),
    "no host": (problem([], [service("a", 1, optional=True, penalty=2)]), 2),
}


@pytest.mark.parametrize(("case", "cost"), COSTS.values(), ids=COSTS)
def test_the_material_bound_sees(case, cost):
    assert -quick(case) == pytest.approx(cost)


def test_patterns_prove_more_than_material():
    case = bins(100, [60] * 6 + [45] * 6)
    assert (quick(case), bound(case)) == (-7, -9)


def test_the_busiest_moment_is_packed_as_bins():
    sizes = [60] * 60 + [45] * 70
    jobs = [service(f"j{k}", size, item={"start": k % 3, "end": 5 + k}) for k, size in enumerate(sizes)]
    assert bound(problem([host("server", 100, count="unlimited")], jobs, fireUpCost=1)) == -2 * (60 + 35)


def test_waves_meet_the_peak_bound():
    case = generators.periodic(seed=1, tasks="small", jobs=12)
    items = [item for _, _, item in case.items()]
    waves = [item.count * wave.amplitude * np.exp(1j * wave.phase) for item in items for wave in item.wave.values()]
    peak = sum(item.count * sum(item.size.values()) for item in items) + abs(sum(waves))
    assert -quick(case) == math.ceil(peak / 20)


def test_any_prices_prove_a_true_bound():
    boxed = Columns.of(np.array([-3.0, -2.0]), ([0, 1], 0, [2.0, 1.0]))
    program = Program(0.0, boxed, np.zeros(2), np.full(2, 2.0), np.array([5.0]), np.array([False]))
    program.solve(StopCriterion())
    assert program.proof(program.prices) == pytest.approx(-8)
    assert all(program.proof(np.array([price])) >= -8 for price in (-5, 0, 1.5, 2 - 1e-7, 2, 2 + 1e-7, 1e9))


@pytest.mark.parametrize(
    ("numbers", "unit"), [([4, 6], 2), ([0.192, 0.384, 0.096], 0.096), ([1 / 3, 2 / 3], 1 / 3), ([1, math.pi], 0)]
)
def test_common_unit(numbers, unit):
    assert common_unit(np.array(numbers, float)) == pytest.approx(unit)


def test_rounding_keeps_a_bound_that_floats_put_just_below_a_step():
    assert [Lattice(0.5, 0.1).floor(each) for each in (0.8 - 1e-15, 0.79)] == pytest.approx([0.8, 0.7])


def test_a_bound_imports_neither_scipy_nor_ortools():
    code = (
        "import sys; from tests.optimizer.cases import bins; from stowplan_optimizer import bound;"
        "assert bound(bins(100, [60] * 6 + [45] * 6)) == -9; print({'scipy.optimize', 'ortools'} & set(sys.modules))"
    )
    bound(bins(100, [60] * 6 + [45] * 6))  # compiles
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
