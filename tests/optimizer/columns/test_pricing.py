"""Each pricer against every pattern that the plain checker accepts."""

import itertools
import math
import random

import numpy as np
import pytest

from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.columns import packer
from stowplan_optimizer.columns.groups import group
from stowplan_optimizer.columns.patterns import Patterns
from stowplan_optimizer.errors import InvalidSolutionError
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.stop_criterion import StopCriterion
from tests.optimizer.cases import problem


def one_host(seed, shape):
    """Every copy is optional and has a value, so the best answer is the best pattern."""
    rng = random.Random(seed)
    services = []
    for k in range(5):
        item = {"name": "i", "count": rng.randint(1, 2), "minCount": 1, "size": {"cpu": rng.randint(2, 11)}}
        item["value"] = item["size"]["cpu"] * rng.uniform(0.8, 1.2)
        if shape == "vectors":
            item["size"]["memory"] = rng.randint(0, 11)
        if shape == "waves":
            item["wave"] = {"cpu": {"amplitude": rng.uniform(0, item["size"]["cpu"]), "phase": rng.uniform(0, 7)}}
        if shape == "lifetimes":
            item |= {"start": (start := rng.randint(0, 6)), "end": start + rng.randint(1, 4)}
            item["value"] -= 4
        limits = {f"s{rng.randrange(5)}": rng.randint(0, 1)} if shape == "limits" else {}
        services.append({"name": f"s{k}", "optional": True, "items": [item], "limits": limits})
    hosts = [{"name": "h", "capacity": {"cpu": 20, "memory": 20}}]
    return problem(hosts, services, fireUpCost=2 * (shape == "lifetimes"))


def best_pattern(case):
    best = 0
    keys, counts = zip(*((key, range(item.count + 1)) for key, _, item in case.items()), strict=True)
    for numbers in itertools.product(*counts):
        try:
            assignment = {key: ["h"] * number for key, number in zip(keys, numbers, strict=True) if number}
            best = max(best, evaluate(case, assignment) + case.fire_up_cost * any(numbers))
        except InvalidSolutionError:
            continue
    return best


def priced(case):
    """The best profit found, and the profit that the packer says none exceeds."""
    groups = group(Facts(build_instance(case)), 100, 100)
    patterns = Patterns(groups, StopCriterion(), seed=0)
    patterns.master.solve(StopCriterion())
    prices = np.zeros(len(patterns.master.need))
    prices[groups.kind] = groups.facts.best_value
    found = patterns(prices, thorough=True).columns.reduced(prices).max(initial=0)
    request = patterns._request(0, prices)._replace(sets=1)
    return found, patterns._packers[0](request, None, thorough=True).most, groups.kinds


@pytest.mark.parametrize("shape", ["plain", "vectors", "waves", "limits", "lifetimes"])
def test_thorough_pricing_finds_the_best_pattern(shape):
    compared = 0
    for seed in range(14):
        found, most, kinds = priced(case := one_host(seed, shape))
        if kinds == 5:  # Items of one kind have one price.
            assert (found, most) == pytest.approx((best_pattern(case),) * 2, abs=1e-9), seed
            compared += 1
    assert compared >= 3


@pytest.mark.parametrize(("between_checks", "work", "finishes"), [(20, 100_000, True), (20, 40, False)])
def test_a_search_that_is_interrupted_goes_on_or_still_bounds_all(monkeypatch, between_checks, work, finishes):
    monkeypatch.setattr(packer, "_WORK_BETWEEN_CHECKS", between_checks)
    monkeypatch.setattr(packer, "_THOROUGH_WORK", work)
    cases = [one_host(seed, "waves") for seed in range(8)]
    slack = [priced(case)[1] - best_pattern(case) for case in cases]
    assert -1e-9 <= min(slack) <= max(slack) < math.inf
    assert (max(slack) < 1e-9) == finishes
