"""Closes the gap of a small problem exactly, with OR-Tools' CP-SAT on the direct model."""

import numpy as np

from stowplan_optimizer.columns.placing import offer_if_valid
from stowplan_optimizer.instance import Instance
from stowplan_optimizer.relaxation.lattice import Lattice
from stowplan_optimizer.solution import CP_SAT
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_COPIES, _MOST_PAIRS = 80, 500  # Pairs are of an item and a host.
_FEWEST_ITERATIONS, _CONFLICTS_AN_ITERATION = 200, 10
_LEAST_SECONDS = 0.2
_DOUBT = 1e-7  # of the bound, since CP-SAT rounds the objective's coefficients


def is_small(instance: Instance) -> bool:
    """With waves the model is too strict to prove anything, and with lifetimes too weak."""
    pairs = len(instance.count) * len(instance.host_type)
    is_plain = not (instance.has_waves or instance.has_lifetimes or instance.has_curves)
    return is_plain and len(instance.home) <= _MOST_COPIES and 0 < pairs <= _MOST_PAIRS


def can_close(instance: Instance, criterion: StopCriterion) -> bool:
    if instance.devices:
        return False
    has_effort = criterion.iterations is None or criterion.iterations >= _FEWEST_ITERATIONS
    return is_small(instance) and has_effort and criterion.remaining() >= _LEAST_SECONDS and not criterion.is_met()


def close(instance: Instance, criterion: StopCriterion, seed: int, seconds: float) -> None:
    """Starts from the incumbent. `seconds` limits it, unless the criterion counts iterations."""
    if not can_close(instance, criterion):
        return
    step = criterion.part(iterations=criterion.iterations and _CONFLICTS_AN_ITERATION * criterion.iterations)
    if criterion.iterations is None:
        step.time_limit = min(seconds, step.time_limit)
    # OR-Tools takes half a second to import.
    from stowplan_optimizer.methods.programs import sat
    from stowplan_optimizer.methods.programs.formulation import Formulation

    incumbent, formulation = criterion.incumbent, Formulation(CP_SAT, instance, len(instance.host_type))
    hint = None if incumbent.placement is None else formulation.hint(incumbent.placement)
    result = sat.solve(formulation.model, step, seed, hint)
    if result.values is not None:
        offer_if_valid(instance, formulation.placement(result.values), incumbent, by=CP_SAT)
    doubt = _DOUBT * (1 + abs(result.bound)) if np.isfinite(result.bound) else 0
    incumbent.tighten(Lattice.of(instance).floor(result.bound + doubt), CP_SAT)
