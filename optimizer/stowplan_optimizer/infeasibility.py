"""Explains why a problem has no answer, where the cause is simple: an item fits nowhere, or a resource is short."""

import numpy as np

from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.instance import NOWHERE, Instance, Ints
from stowplan_optimizer.stop_criterion import StopCriterion


def simple_cause(instance: Instance, placement: Ints) -> str | None:
    """A proof in words that no answer exists. Only the required items that the placement lacks are looked at."""
    for item in lacking_items(instance, placement)[:100].tolist():
        if reason := _no_host(instance, item):
            return f"{instance.keys[item]} {reason}"
    return _shortage(instance)


def lacking_items(instance: Instance, placement: Ints) -> Ints:
    placed = np.bincount(instance.copy_item[placement != NOWHERE], minlength=len(instance.keys))
    return np.flatnonzero((placed < instance.minimum) & ~instance.optional[instance.item_service]).astype(np.int32)


def _resource(instance: Instance, dimension: int) -> str:
    return instance.resources[int(instance.dimension_resource[dimension])]


def _no_host(instance: Instance, item: int) -> str | None:
    eligible = instance.allowed[instance.allowed_row[item]].copy()
    if instance.may_stay[item]:
        homes = instance.home[instance.copy_start[item] : instance.copy_start[item + 1]]
        eligible[homes[homes != NOWHERE]] = True
    if not eligible.any():
        return "has no host that it may use"
    if instance.variant_row[item] != NOWHERE or (instance.wave[item].any() and instance.has_curves):
        return None
    room = instance.room[np.unique(instance.host_type[eligible])]
    too_large = instance.size[item] > room
    if not too_large.any(axis=1).all():
        return None
    for dimension in np.flatnonzero(too_large.all(axis=0)).tolist():
        need, most = instance.size[item, dimension], room[:, dimension].max()
        return f"needs {need:.6g} of {_resource(instance, dimension)}, but no host that it may use has over {most:.6g}"
    return "is too large for every host that it may use"


def _shortage(instance: Instance) -> str | None:
    if instance.has_lifetimes or (instance.has_waves and instance.has_curves):
        return None
    counted = ~instance.optional[instance.item_service] & (instance.variant_row == NOWHERE)
    demand = (instance.minimum * counted) @ instance.size[: len(counted)]
    supply = np.diff(instance.type_start) @ instance.room
    for dimension in np.flatnonzero(demand > supply * (1 + 1e-9)).tolist():
        need, resource = demand[dimension], _resource(instance, dimension)
        return f"the required services need {need:.10g} of {resource}, but all hosts have only {supply[dimension]:.9g}"
    return None


def no_answer(criterion: StopCriterion, detail: str) -> NoAnswerError:
    if criterion.incumbent.bound == -np.inf:
        return NoAnswerError(f"no answer exists: the required services cannot all be placed ({detail})")
    return NoAnswerError(f"no valid answer was found, though one may exist: {detail}")
