"""Each search alone, on problems too large for brute force: its totals must agree with the plain checker."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from stowplan_optimizer import Problem
from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.search.model import build_model
from stowplan_optimizer.search.parallel import ParallelSearch
from stowplan_optimizer.search.start import ServiceTotals
from stowplan_optimizer.search.worker import SearchWorker
from stowplan_optimizer.stop_criterion import StopCriterion
from tests.optimizer import cases
from tests.optimizer.random_problems import FEATURES, random_problem


def roomy_problem(seed):
    """Sixty copies with a random mix of features, on hosts enough for most such problems to have an answer."""
    rng = random.Random(seed)
    features = {feature for feature in FEATURES if rng.random() < 0.35} - {"unlimited", "eligibility", "max_moves"}
    document = random_problem(seed, features | {"prices"}, copies=60).model_dump(exclude_none=True)
    document["hosts"] += [host | {"name": f"more-{host['name']}", "count": 30} for host in document["hosts"]]
    return Problem.parse(document)


def started(problem, roomy=False):
    instance = build_instance(problem)
    model = build_model(instance)
    worker = SearchWorker(model, ServiceTotals.of(model), (0, 0))
    return instance, worker, worker.construct(instance.home, roomy)


def test_the_incremental_totals_agree_with_the_checker():
    valid = 0
    for seed in range(40):
        problem = roomy_problem(seed)
        instance, worker, outcome = started(problem, roomy=seed % 2 == 0)
        outcomes = [outcome]
        if not worker.state.timed:
            outcomes.append(worker.overload_and_repair(outcomes[-1], 4_000_000, StopCriterion(), worker.everywhere))
        outcomes.append(worker.ruin_and_recreate(outcomes[-1], 4_000_000, StopCriterion()))
        assert not outcomes[0].beats(outcomes[-1])
        for outcome in (outcome for outcome in outcomes if not outcome.faults):
            valid += 1
            objective = evaluate(problem, instance.assignment(outcome.placement))
            assert outcome.moves == instance.moves(outcome.placement)
            assert objective >= outcome.objective - 1e-9
            assert problem.move_distance or objective == pytest.approx(outcome.objective)
    assert valid > 60


def test_an_even_trade_does_not_trap_the_repair():
    """Small whole sizes make many trades exactly even, and those go back and forth unless a weight rises."""
    rng = random.Random(0)
    sizes = []
    for _ in range(40):
        first = [rng.randint(3, 17) for _ in range(2)]
        sizes += [first, [20 - part for part in first]]
    services = [{"name": k, "items": [{"name": "i", "size": {"a": a, "b": b}}]} for k, (a, b) in enumerate(sizes)]
    hosts = [{"name": "n", "capacity": {"a": 20, "b": 20}, "cost": 1, "count": "unlimited"}]
    _, worker, outcome = started(Problem.parse({"hosts": hosts, "services": services}), roomy=True)
    assert outcome.objective < -40
    assert worker.overload_and_repair(outcome, 100_000_000, StopCriterion(), worker.everywhere).objective == -40


def test_overload_and_repair_evicts_a_copy_that_bars_every_other_host():
    def service(name, current, **fields):
        return {"name": name, "items": [{"name": "pod", "size": {"cpu": 1}, "current": [current]}]} | fields

    hosts = [{"name": "dear", "capacity": {"cpu": 4}, "cost": 9}, {"name": "n", "capacity": {"cpu": 4}, "count": 2}]
    services = [service("shy", "dear", limits={"a": 0, "b": 0}), service("a", "n#0"), service("b", "n#1")]
    _, worker, outcome = started(Problem.parse({"hosts": hosts, "services": services}))
    assert worker.overload_and_repair(outcome, 4_000_000, StopCriterion(), worker.everywhere)[1:] == (0, 0, 2)


def test_gains_within_the_target_gap_do_not_prolong_the_search_from_a_current_placement():
    rng = random.Random(0)
    hosts = [cases.host(f"h{k}", 100, cost=1 + rng.random()) for k in range(24)]
    services = [cases.service(f"s{k}", rng.randint(15, 45), item={"current": [f"h{k // 2}"]}) for k in range(48)]
    instance = build_instance(cases.problem(hosts, services))

    def work_until_it_stalls(gap):
        with ThreadPoolExecutor(1) as executor:
            search = ParallelSearch(instance, StopCriterion(gap=gap, iterations=10**6), 0, executor, 1.0)
            search.start()
            search.run_rounds(threads=1)
        return search.work

    assert work_until_it_stalls(gap=1.0) < work_until_it_stalls(gap=0.0)
