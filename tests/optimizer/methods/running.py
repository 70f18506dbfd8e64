"""Runs one method, with the checker's word on its answer."""

import pytest

from stowplan_optimizer import methods
from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.packings import dimensions, packing_problem
from stowplan_optimizer.stop_criterion import StopCriterion

SET_PARTITIONING = ["full-set", "full-set-size", "full-set-load", "partition-columns", "partition-columns-parallel"]


def run(name, problem, *, seed=0, **limits):
    """The incumbent, with its `assignment`."""
    instance, criterion = build_instance(problem), StopCriterion(**limits)
    methods.find(name).run(instance, criterion, seed)
    incumbent = criterion.incumbent
    incumbent.assignment = None if incumbent.placement is None else instance.assignment(incumbent.placement)
    if incumbent.assignment is not None:
        assert evaluate(problem, incumbent.assignment) == pytest.approx(incumbent.objective)
    return incumbent


def jobs(capacity, listed, fire_up_cost=1):
    """From (start, end, size) triples."""
    items = {f"j{k}": {"start": start, "end": end, "size": {"r1": size}} for k, (start, end, size) in enumerate(listed)}
    return packing_problem({"r1": capacity}, items, fire_up_cost)


def vectors(capacity, sizes):
    return packing_problem(dimensions(capacity), {f"v{k}": {"size": dimensions(size)} for k, size in enumerate(sizes)})
