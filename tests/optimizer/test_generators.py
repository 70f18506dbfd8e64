import math
from collections import Counter

import pytest
from click.testing import CliRunner

from stowplan.cli import main
from stowplan_optimizer import generators
from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.formats import read_problem


def items_of(problem):
    return [item for _, _, item in problem.items()]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("elastic", {"hosts": 20, "alpha": 0.5}),
        ("partition", {"items": 50}),
        ("periodic", {"tasks": "small", "amplitude": "small"}),
        ("temporal", {"jobs": 50, "horizon": 60, "sizes": "large"}),
        ("vector", {"resources": 5}),
    ],
)
def test_the_command_prints_the_problem_of_its_seed(tmp_path, name, arguments):
    result = CliRunner().invoke(main, ["generate", name, "--seed=3", *(f"--{k}={v}" for k, v in arguments.items())])
    (tmp_path / "problem").write_text(result.stdout)
    make = getattr(generators, name)
    assert read_problem(tmp_path / "problem") == make(seed=3, **arguments) != make(seed=4, **arguments)


@pytest.mark.parametrize("option", ["--hosts=0", "--alpha=2", "--alpha=nan", "--seed=-1"])
def test_bad_options_are_usage_errors(option):
    assert CliRunner().invoke(main, ["generate", "elastic", option]).exit_code == 2


def test_elastic_services_follow_the_paper():
    problem = generators.elastic(hosts=220)
    assert {host.capacity["units"] for host in problem.hosts} == set(range(20, 41))
    assert sum(item.count for item in items_of(problem)) == 2200
    assert {sum(item.count for item in service.items) for service in problem.services} == set(range(1, 11))
    kinds = {(item.size["units"], item.value / item.size["units"]) for item in items_of(problem)}
    assert kinds == {(size, price) for size in (1, 3, 7) for price in (1, 2, 4)}
    assert all(service.optional and service.max_per_host == 1 for service in problem.services)


def test_new_services_arrive_at_a_valid_and_full_placement():
    problem = generators.elastic(hosts=100, alpha=0.1)
    running = [item for item in items_of(problem) if item.current]
    assert evaluate(problem, {key: item.current for key, _, item in problem.items()}) > 0
    assert sum(item.count for item in items_of(problem)) == 1200
    assert all(math.isclose(item.move_cost, 0.1 * item.value) for item in running)
    room = sum(host.capacity["units"] for host in problem.hosts)
    assert sum(item.count * item.size["units"] for item in running) > 0.95 * room


@pytest.mark.parametrize(("tasks", "greatest", "count"), [("large", 10, 50), ("medium", 5, 100), ("small", 1, 500)])
@pytest.mark.parametrize(("amplitude", "share"), [("large", 1), ("small", 0.5)])
def test_the_six_periodic_scenarios(tasks, greatest, count, amplitude, share):
    jobs = items_of(generators.periodic(tasks=tasks, amplitude=amplitude))
    assert [job.count for job in jobs] == [count] * 100
    assert 0.9 * greatest < max(job.size["cpu"] for job in jobs) <= greatest
    assert 0.9 * share < max(job.wave["cpu"].amplitude / job.size["cpu"] for job in jobs) <= share


def test_temporal_jobs_start_evenly():
    jobs = items_of(generators.temporal(jobs=500, horizon=600, durations="long", sizes="large"))
    assert set(Counter(job.start // 50 for job in jobs).values()) == {41, 42}
    assert {job.end - job.start for job in jobs} == set(range(20, 61))
    assert {job.size["load"] for job in jobs} == set(range(25, 76))


def test_partition_items_are_12_to_40():
    assert {item.size["load"] for item in items_of(generators.partition(items=500))} == set(range(12, 41))
