"""The instances of the four papers that ask for the fewest equal hosts."""

import math
import random

from stowplan_optimizer.packings import dimensions, packing_problem
from stowplan_optimizer.problem import Problem

_TASKS = {"large": (10, 50), "medium": (5, 100), "small": (1, 500)}  # the greatest mean demand, and tasks in a job
_AMPLITUDES = {"large": 1.0, "small": 0.5}  # the greatest share of the mean
_DURATIONS = {"short": (10, 30), "long": (20, 60)}
_SIZES = {"small": (25, 50), "large": (25, 75)}
_STRETCH = 50


def partition(*, seed: int = 0, items: int = 10_000) -> Problem:
    """Items of 12 to 40 for hosts of 100."""
    rng = random.Random(seed)
    listed = {f"item-{number + 1}": {"size": {"load": rng.randint(12, 40)}} for number in range(items)}
    return packing_problem({"load": 100}, listed)


def periodic(*, seed: int = 0, tasks: str = "medium", amplitude: str = "large", jobs: int = 100) -> Problem:
    """Jobs of equal tasks whose demand is a sinusoid, for hosts of 20."""
    rng = random.Random(seed)
    greatest, count = _TASKS[tasks]
    listed = {}
    for number in range(jobs):
        mean = rng.uniform(0, greatest)
        wave = {"amplitude": rng.uniform(0, mean * _AMPLITUDES[amplitude]), "phase": rng.uniform(0, math.tau)}
        listed[f"job-{number + 1}"] = {"count": count, "size": {"cpu": mean}, "wave": {"cpu": wave}}
    return packing_problem({"cpu": 20}, listed)


def temporal(
    *, seed: int = 0, jobs: int = 100, horizon: int | None = None, durations: str = "short", sizes: str = "small"
) -> Problem:
    """Jobs with lifetimes for servers of 100. Every 50 units of time get their even share of the starts."""
    rng = random.Random(seed)
    horizon = horizon or jobs
    stretches = [number * horizon // jobs // _STRETCH * _STRETCH for number in range(jobs)]
    starts = sorted(rng.randrange(first, min(first + _STRETCH, horizon)) for first in stretches)
    listed = {
        f"job-{number}": {
            "size": {"load": rng.randint(*_SIZES[sizes])},
            "start": start,
            "end": start + rng.randint(*_DURATIONS[durations]),
        }
        for number, start in enumerate(starts)
    }
    return packing_problem({"load": 100}, listed, fire_up_cost=1)


def vector(*, seed: int = 0, items: int = 20, resources: int = 3, largest: int = 1000) -> Problem:
    """Vectors for hosts of 1,000 in every resource. The paper names no distribution; these are uniform."""
    rng = random.Random(seed)
    listed = {
        f"item-{number + 1}": {"size": dimensions(rng.randint(1, largest) for _ in range(resources))}
        for number in range(items)
    }
    return packing_problem(dimensions([1000] * resources), listed)
