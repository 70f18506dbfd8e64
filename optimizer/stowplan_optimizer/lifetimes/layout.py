"""Decides whether the temporal search can take an instance, and builds its arrays."""

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Instance, Ints, Lists, RuleKind
from stowplan_optimizer.instance.arrays import owners
from stowplan_optimizer.lifetimes.arrays import COUNTED, ROLES, SUBJECT, Jobs

_STEEPNESS = 5.0  # the penalty for overloading the largest host by its whole capacity


def applies(instance: Instance) -> bool:
    """Whether the temporal search can take this instance."""
    rules = instance.rules
    return bool(
        instance.has_lifetimes
        and len(instance.host_type)
        and not (instance.has_waves or instance.optional.any() or len(instance.distance_weight))
        and (instance.minimum == instance.count).all()
        and (instance.max_moves is None or instance.max_moves >= np.count_nonzero(instance.home != NOWHERE))
        and (rules.kind == RuleKind.LIMIT).all()
        and rules.per_host[rules.scope].all()
    )


def start_order(instance: Instance) -> Ints:
    """The copy that each job stands for."""
    items = instance.copy_item
    return np.lexsort((-instance.end_period[items], instance.first_period[items])).astype(np.int32)


def typical_gains(instance: Instance) -> tuple[float, float]:
    """The least and the greatest of the typical fire-up cost, move cost and difference in value between hosts.

    They set the annealing's temperatures. Host costs count only if there are none of these.
    """
    moves = instance.move_cost[instance.copy_item[instance.home != NOWHERE]]
    values = np.ptp(instance.value[instance.variant], axis=1)
    kinds = (np.array([instance.fire_up_cost]), moves, values)
    gains = [float(np.median(kind[kind > 0])) for kind in kinds if kind.any()] or [float(instance.cost.max()) or 1.0]
    return min(gains), max(gains)


def build_jobs(instance: Instance, order: Ints, unit: float) -> Jobs:
    items, largest = instance.copy_item[order], instance.capacity.max(axis=0)
    return Jobs(
        start=instance.first_period[items],
        end=instance.end_period[items],
        item=items,
        home=instance.home[order],
        size=instance.size,
        value=instance.value / unit,
        variant_row=instance.variant_row,
        variant=instance.variant,
        allowed_row=instance.allowed_row,
        allowed=instance.allowed,
        may_stay=instance.may_stay,
        move_cost=instance.move_cost / unit,
        host_type=instance.host_type,
        host_class=_host_classes(instance),
        room=instance.room,
        price=instance.cost / unit,
        steepness=_STEEPNESS / np.where(largest > 0, largest, 1),
        fire_up_cost=instance.fire_up_cost / unit,
        roles=_roles(instance),
        limit_most=instance.rules.amount,
        limit_scope=instance.rules.scope,
        enforced=instance.rules.enforced,
    )


def _host_classes(instance: Instance) -> Ints:
    hosts = np.arange(len(instance.host_type))
    homes = np.where(np.isin(hosts, instance.home), hosts, NOWHERE)
    kinds = np.unique(np.column_stack([instance.capacity, instance.cost]), axis=0, return_inverse=True)[1]
    classes = kinds.ravel()[instance.host_type].astype(np.int64)
    for row in (homes, *instance.allowed[1:], *instance.variant, *instance.rules.enforced[1:]):
        classes = np.unique(classes * (int(row.max()) + 2) + row + 1, return_inverse=True)[1]
    return classes.astype(np.int32)


def _roles(instance: Instance) -> Lists:
    roles: list[dict[int, int]] = [{} for _ in instance.keys]
    for members, role in ((instance.rules.counted, COUNTED), (instance.rules.subjects, SUBJECT)):
        for limit, item in zip(owners(members.start).tolist(), members.values.tolist(), strict=True):
            roles[item][limit] = roles[item].get(limit, 0) | role
    return Lists.of([[limit * ROLES + role for limit, role in parts.items()] for parts in roles])
