"""The features of the model that a problem may use, and that a method may not support."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stowplan_optimizer.instance import Instance


class Feature(Enum):
    """What a problem has beyond plain bin packing: one resource, equal hosts, and every item required."""

    VECTORS = "several resources"
    CURVES = "curves"
    WAVES = "waves"
    LIFETIMES = "lifetimes"
    HOST_TYPES = "unequal hosts"
    OPTIONAL = "optional services"
    EXTRAS = "extras"
    PER_HOST = "sizes or values by host"
    ELIGIBILITY = "lists of hosts"
    MOVE_COSTS = "move costs"
    MOVE_LIMIT = "a limit on moves"
    ANTI_COLLOCATION = "maxPerHost"
    LIMITS = "limits"
    SPREADS = "spreads"
    AFFINITIES = "affinities"


def features_of(instance: Instance) -> frozenset[Feature]:
    problem = instance.problem
    shapes = {(instance.cost[entry], *instance.capacity[entry]) for entry in set(instance.host_type.tolist())}
    running = instance.copy_item[instance.home >= 0]
    present = {
        Feature.VECTORS: len(instance.resources) > 1,
        Feature.CURVES: instance.has_curves,
        Feature.WAVES: instance.has_waves,
        Feature.LIFETIMES: instance.has_lifetimes,
        Feature.HOST_TYPES: len(shapes) > 1,
        Feature.OPTIONAL: instance.optional.any(),
        Feature.EXTRAS: (instance.minimum < instance.count).any(),
        Feature.PER_HOST: len(instance.variant) > 0,
        Feature.ELIGIBILITY: not instance.allowed.all(),
        Feature.MOVE_COSTS: instance.move_cost[running].any(),
        Feature.MOVE_LIMIT: instance.max_moves is not None and instance.max_moves < len(running),
        Feature.ANTI_COLLOCATION: any(service.max_per_host for service in problem.services),
        Feature.LIMITS: bool(problem.limits) or any(service.limits for service in problem.services),
        Feature.SPREADS: bool(problem.spreads),
        Feature.AFFINITIES: bool(problem.affinities),
    }
    return frozenset(feature for feature, found in present.items() if found)


def in_words(features: frozenset[Feature]) -> str:
    return ", ".join(feature.value for feature in Feature if feature in features)
