"""Two claims of the papers that do not hold."""

import numpy as np
import pytest

from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.methods.equal_hosts import EqualHosts
from stowplan_optimizer.methods.packing_vectors import Vectors, climb
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.stop_criterion import StopCriterion
from tests.optimizer.brute_force import valid_assignments
from tests.optimizer.methods.running import jobs, run, vectors


def servers(assignment):
    return len({host for hosts in assignment.values() for host in hosts})


def blocked(short_jobs, weight):
    """On two servers the first job forces the two long ones together, and every short job then needs a fire-up."""
    end = 2 * short_jobs + 1
    return jobs(2, [(0, 1, 2), (0, end, 1), (0, end, 1), *((t, t + 1, 1) for t in range(2, end, 2))], weight)


def test_with_a_fire_up_weight_of_1_no_optimum_has_the_fewest_servers():
    document = blocked(3, 1).model_dump()
    document["hosts"][0]["count"] = 4
    best = {}
    for assignment, objective in valid_assignments(Problem.parse(document)):
        best[servers(assignment)] = max(objective, best.get(servers(assignment), -np.inf))
    assert best == {2: -7, 3: -6, 4: -8}


@pytest.mark.parametrize(("short_jobs", "weight"), [(3, 1), (12, 0.1)])
@pytest.mark.parametrize("name", ["m1", "m2"])
def test_no_weight_is_small_enough_for_every_problem(name, short_jobs, weight):
    problem = blocked(short_jobs, weight)
    assert servers(run("smm", problem).assignment) == 2
    assert servers(run(name, problem).assignment) == 3


def test_the_sum_of_squares_has_maxima_that_are_only_local():
    """The greatest sum is the number of vectors exactly when they can be packed, so finding it is NP-hard."""
    hosts = EqualHosts(build_instance(vectors([6], [[3], [3], [2], [2], [2]])), StopCriterion())
    program = Vectors(hosts, np.arange(5)).linear_program()
    split = np.array([[1, 0], [0, 1], [1, 0], [0, 1], [0.5, 0.5]])
    near_packed = np.array([[0.9, 0.1], [0.9, 0.1], [0.1, 0.9], [0.1, 0.9], [0.1, 0.9]])
    assert (climb(program, split, StopCriterion()) ** 2).sum() == pytest.approx(4.5)
    assert (climb(program, near_packed, StopCriterion()) ** 2).sum() == pytest.approx(5)
