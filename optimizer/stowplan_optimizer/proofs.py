"""`bound`: all the relaxations together, with no search for an answer. See docs/bounds.md."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from stowplan_optimizer import closing, columns
from stowplan_optimizer.bounds import quick_bound
from stowplan_optimizer.instance import Instance, build_instance
from stowplan_optimizer.parts.pools import independent_pools
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.relaxation import classes
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.solution import MATERIAL_BOUND, leading
from stowplan_optimizer.stop_criterion import Incumbent, StopCriterion


class Proof(NamedTuple):
    bound: float
    method: str


def bound(problem: Problem, *, time_limit: float = 2.0, reached: float | None = None) -> float:
    """A number that no valid answer's objective exceeds; `-inf` proves that there is no valid answer.

    Given `reached`, the objective of a valid answer, the work ends as soon as that is proved to be the best.
    """
    criterion = StopCriterion(time_limit)
    best = prove(problem, time_limit, time_limit, reached).bound
    if reached is None or best in (reached, -math.inf):  # No gap is known to be left.
        return best
    return min(best, prove_exactly(problem, criterion.remaining(), None, reached).bound)


def prove(problem: Problem, seconds: float, zone_seconds: float, reached: float | None) -> Proof:
    """By the relaxations. A problem with zones or pools may take `zone_seconds`, if that is more."""
    instance = build_instance(problem)
    criterion = StopCriterion(max(seconds, zone_seconds) if classes.applies(instance) else seconds)
    return _by_pool(instance, criterion, reached, _relax)


def prove_exactly(problem: Problem, seconds: float, iterations: int | None, reached: float | None) -> Proof:
    """By CP-SAT, if the problem or any of its pools is small enough. Else the bound is infinite."""
    instance, criterion = build_instance(problem), StopCriterion(seconds, iterations=iterations)
    pools = [build_instance(each) for each in independent_pools(instance)] or [instance]
    if not any(closing.can_close(pool, criterion) for pool in pools):
        return Proof(math.inf, "")
    return _by_pool(instance, criterion, reached, _close)


def _by_pool(
    instance: Instance,
    criterion: StopCriterion,
    reached: float | None,
    tighten: Callable[[Instance, StopCriterion], None],
) -> Proof:
    incumbent = criterion.incumbent
    if reached is not None:
        incumbent.objective = reached
    if not (pools := independent_pools(instance)):
        tighten(instance, criterion)
    else:
        incumbent.tighten(quick_bound(instance), MATERIAL_BOUND)
    if pools and not criterion.proved():
        found = [Incumbent() for _ in pools]
        for number, (pool, own) in enumerate(zip(pools, found, strict=True)):
            seconds = criterion.remaining() / (len(pools) - number)
            tighten(build_instance(pool), StopCriterion(seconds, iterations=criterion.iterations, incumbent=own))
        total = math.fsum(each.bound for each in found)
        incumbent.tighten(total * (1 - 1e-14), leading((each.proved_by, -each.bound) for each in found))
    # The two may differ by rounding.
    if reached is not None and math.isclose(incumbent.bound, reached, rel_tol=1e-11):
        return Proof(reached, incumbent.proved_by)
    return Proof(incumbent.bound, incumbent.proved_by)


def _close(instance: Instance, criterion: StopCriterion) -> None:
    if not closing.can_close(instance, criterion):
        criterion.incumbent.tighten(quick_bound(instance), MATERIAL_BOUND)
        classes.class_bound(Facts(instance), criterion)
    closing.close(instance, criterion, 0, math.inf)


def _relax(instance: Instance, criterion: StopCriterion) -> None:
    """The class bound sees zones and the pattern bound whole copies, so both run, side by side."""
    if not classes.applies(instance):
        columns.improve(instance, criterion, seed=0, place=False)
        return
    with ThreadPoolExecutor(1, "stowplan-bound") as executor:
        by_class = executor.submit(classes.class_bound, Facts(instance), criterion)
        columns.improve(instance, criterion, seed=0, place=False)
        by_class.result()
