"""Upper bounds on the objective, computed without searching for an answer. See docs/bounds.md."""

import math

import numpy as np

from stowplan_optimizer.columns import improve
from stowplan_optimizer.instance import Bools, Instance, build_instance
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.relaxation.classes import class_bound
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.material import material_bound
from stowplan_optimizer.stop_criterion import StopCriterion

_QUICK_NODES = 15


def bound(problem: Problem, *, time_limit: float = 2.0, reached: float | None = None) -> float:
    """A number that no valid answer's objective exceeds; `-inf` proves that there is no valid answer.

    Given `reached`, the objective of a valid answer, the work ends as soon as that is proved to be the best.
    """
    return prove(problem, time_limit, time_limit / 2, reached)


def prove(problem: Problem, seconds: float, class_seconds: float, reached: float | None) -> float:
    """As `bound`, with a limit of its own for the class bound. The others get at least half of `seconds`."""
    instance, criterion = build_instance(problem), StopCriterion(class_seconds)
    if reached is not None:
        criterion.incumbent.objective = reached
    class_bound(Facts(instance), criterion)
    rest = StopCriterion(max(seconds - criterion.elapsed(), seconds / 2), incumbent=criterion.incumbent)
    improve(instance, rest, seed=0, place=False)
    proved = criterion.incumbent.bound
    # The two may differ by rounding.
    return reached if reached is not None and math.isclose(proved, reached, rel_tol=1e-11) else proved


def quick_bound(instance: Instance) -> float:
    """The material bound, with little branching."""
    criterion = StopCriterion()
    material_bound(Facts(instance), criterion, _QUICK_NODES)
    return criterion.incumbent.bound


def cheapest_hosts(instance: Instance) -> Bools:
    """[H] the hosts that the material bound opens."""
    material = material_bound(Facts(instance), StopCriterion(), _QUICK_NODES)
    return material.open_hosts() if material else np.zeros(len(instance.host_type), np.bool_)
