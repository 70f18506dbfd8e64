"""The features of the model that a problem may use, and that a method may not support."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Iterator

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
    DEVICES = "devices"


def features_of(instance: Instance) -> frozenset[Feature]:
    problem = instance.problem
    shapes = {(instance.cost[entry], *instance.capacity[entry]) for entry in set(instance.host_type.tolist())}
    running = instance.copy_item[instance.home >= 0]
    within_a_service = sum(rule >= 0 for rule, _, _ in anti_collocations(instance))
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
        Feature.ANTI_COLLOCATION: within_a_service > 0 or any(service.max_per_host for service in problem.services),
        Feature.LIMITS: len(problem.limits) > within_a_service or any(service.limits for service in problem.services),
        Feature.SPREADS: bool(problem.spreads),
        Feature.AFFINITIES: bool(problem.affinities),
        Feature.DEVICES: instance.devices is not None,
    }
    return frozenset(feature for feature, found in present.items() if found)


def anti_collocations(instance: Instance) -> Iterator[tuple[int, int, int]]:
    """The limits that say what a `maxPerHost` says: the position of each in `limits`, its service and its amount.

    A service's own `maxPerHost` has a negative position.
    """
    problem, rules, starts = instance.problem, instance.rules, instance.service_start.tolist()
    first = len(rules.kind) - len(problem.limits) - len(problem.spreads) - len(problem.affinities)
    yield from ((-1, number, each.max_per_host) for number, each in enumerate(problem.services) if each.max_per_host)
    for position, limit in enumerate(problem.limits):
        items = rules.counted.row(first + position).tolist()
        if items and limit.most and limit.beside is None and not rules.scope[first + position]:
            service = int(instance.item_service[items[0]])
            if items == list(range(starts[service], starts[service + 1])):
                yield position, service, limit.most


def in_words(features: frozenset[Feature]) -> str:
    return ", ".join(feature.value for feature in Feature if feature in features)
