import itertools

import pytest

from stowplan_optimizer.instance import NOWHERE, build_instance
from stowplan_optimizer.problem import Problem
from tests.optimizer.brute_force import valid_assignments
from tests.optimizer.random_problems import random_problem


def one_item(item, **host):
    hosts = [{"name": "a", "capacity": {"cpu": 4}, "count": 4} | host]
    return build_instance(Problem.parse({"hosts": hosts, "services": [{"name": "s", "items": [{"name": "i"} | item]}]}))


def test_the_arrays_and_the_checker_agree_on_what_an_answer_is_worth():
    compared = 0
    for seed in range(120):
        problem = random_problem(seed, copies=4)
        instance = build_instance(problem)
        for assignment, objective in itertools.islice(valid_assignments(problem), 0, 40, 4):
            placement = instance.placement(assignment)
            assert instance.objective(placement) == pytest.approx(objective), seed
            assert {key: sorted(hosts) for key, hosts in instance.assignment(placement).items()} == {
                key: sorted(hosts) for key, hosts in assignment.items()
            }
            compared += 1
    assert compared > 300


def test_copies_that_stay_keep_their_position():
    instance = one_item({"count": 4, "minCount": 1, "current": ["a#0", "a#1", "a#1"]})
    placement = instance.placement({"s/i": ["a#1", "a#3", "a#0"]})
    assert placement.tolist() == [0, 1, 3, NOWHERE]
    assert instance.moves(placement) == 1


def test_a_huge_host_count_costs_nothing_and_named_hosts_are_kept():
    instance = one_item({"current": ["a#999999999"]}, count=2_000_000_000)
    assert len(instance.host_type) < 10
    assert instance.assignment(instance.home) == {"s/i": ["a#999999999"]}


def test_an_empty_problem_has_arrays():
    instance = build_instance(Problem.parse({"hosts": [], "services": []}))
    assert instance.objective(instance.home) == 0
    assert instance.assignment(instance.home) == {}
