"""Builds the arrays of an instance from a problem."""

import dataclasses
import math

import numpy as np

from stowplan_optimizer.errors import InputError
from stowplan_optimizer.instance.arrays import NOWHERE, Bools, Floats, Instance, Ints, offsets, owners
from stowplan_optimizer.instance.hosts import HostTable
from stowplan_optimizer.instance.rules import build_rules
from stowplan_optimizer.problem import Item, Problem

MOST_CELLS = 500_000_000


def build_instance(problem: Problem) -> Instance:
    items = [item for service in problem.services for item in service.items]
    count = np.array([item.count for item in items], np.int32)
    copy_start = offsets(count)
    hosts = HostTable(problem, int(copy_start[-1]))
    slots = problem.slots()
    service_start = offsets([len(service.items) for service in problem.services])
    value, variant_row, variant = _variants(items, hosts)
    allowed_row, allowed = _eligibility(items, hosts)
    period_count, first_period, end_period = _periods(items)
    labels = [hosts.label_values(label)[0] for label in problem.move_distance]
    sizes = [item.size for item in items] + [size for item in items if item.per_host for size in [*item.sizes()][1:]]
    instance = Instance(
        problem=problem,
        type_start=hosts.type_start,
        host_type=hosts.host_type,
        host_number=hosts.host_number,
        capacity=_dimensions([dict(host.capacity) for host in problem.hosts], slots),
        cost=np.array([host.cost for host in problem.hosts], np.float64),
        fire_up_cost=float(problem.fire_up_cost),
        resources=list(slots),
        resource_start=offsets(list(slots.values())),
        service_start=service_start,
        optional=np.array([service.optional for service in problem.services], np.bool_),
        penalty=np.array([service.penalty for service in problem.services], np.float64),
        keys=[key for key, _, _ in problem.items()],
        item_service=owners(service_start),
        count=count,
        minimum=np.array([item.minimum for item in items], np.int32),
        size=_dimensions(sizes, slots),
        value=value,
        variant_row=variant_row,
        variant=variant,
        wave=_waves(items, list(slots)),
        allowed_row=allowed_row,
        allowed=allowed,
        may_stay=np.array([item.may_stay for item in items], np.bool_),
        move_cost=np.array([item.move_cost for item in items], np.float64),
        period_count=period_count,
        first_period=first_period,
        end_period=end_period,
        copy_start=copy_start,
        copy_item=owners(copy_start),
        home=_homes(items, copy_start, hosts),
        rules=build_rules(problem, hosts, has_lifetimes=period_count > 1),
        max_moves=problem.max_moves,
        distance_weight=np.array(list(problem.move_distance.values()), np.float64),
        distance_label=np.array(labels, np.int32).reshape(len(labels), len(hosts)),
    )
    return _with_devices(instance, items) if any(item.devices for item in items) else instance


def _with_devices(instance: Instance, items: list[Item]) -> Instance:
    """Adds the resources that stand for the devices, and bars each item from the hosts whose devices cannot suit it."""
    from stowplan_optimizer.instance.device_weights import device_resources
    from stowplan_optimizer.instance.devices import DeviceTable

    table = DeviceTable(instance.problem.hosts, items, instance.host_type, instance.home)
    added = device_resources(table, instance.count)
    variants = (index for index, item in enumerate(items) for _ in item.per_host)
    owner = np.array([*range(len(items)), *variants], np.intp)
    keys = [(row, tuple(table.shares.row(item).tolist())) for item, row in enumerate(instance.allowed_row.tolist())]
    rows: dict[bytes, int] = {}
    row_of = {}
    for row, shares in dict.fromkeys([(0, ()), *keys]):
        mask = instance.allowed[row] & table.suitable(shares) if shares else instance.allowed[row]
        row_of[row, shares] = rows.setdefault(mask.tobytes(), len(rows))
    return dataclasses.replace(
        instance,
        devices=table,
        resources=[*instance.resources, *added],
        resource_start=offsets([*np.diff(instance.resource_start).tolist(), *[1] * len(added)]),
        capacity=np.column_stack([instance.capacity, *(capacity for capacity, _ in added.values())]),
        size=np.column_stack([instance.size, *(size[owner] for _, size in added.values())]),
        wave=np.pad(instance.wave, ((0, 0), (0, len(added)), (0, 0))),
        allowed_row=np.array([row_of[key] for key in keys], np.int32),
        allowed=np.stack([np.frombuffer(mask, np.bool_) for mask in rows]),
    )


def _refuse_if_huge(what: str, rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(f"too large: {what} need {rows:,} by {columns:,} numbers; the limit is {MOST_CELLS:,}")


def _dimensions(amounts: list[dict[str, float | list[float]]], slots: dict[str, int]) -> Floats:
    _refuse_if_huge("the sizes", len(amounts), sum(slots.values()))
    table = np.zeros((len(amounts), sum(slots.values())))
    start = 0
    for resource, width in slots.items():
        column = [amount.get(resource, 0.0) for amount in amounts]
        if width == 1:
            table[:, start] = [demand[0] if isinstance(demand, list) else demand for demand in column]
        else:
            for row, demand in zip(table, column, strict=True):
                row[start : start + width] = np.repeat(demand, width // np.size(demand))
        start += width
    return table


def _variants(items: list[Item], hosts: HostTable) -> tuple[Floats, Ints, Ints]:
    values = [item.value for item in items]
    varying = [index for index, item in enumerate(items) if item.per_host]
    _refuse_if_huge("the perHost entries", len(varying), len(hosts))
    variant_row = np.full(len(items), NOWHERE, np.int32)
    variant_row[varying] = np.arange(len(varying))
    variant = np.empty((len(varying), len(hosts)), np.int32)
    for row, index in zip(variant, varying, strict=True):
        row[:] = index
        for name, special in items[index].per_host.items():
            row[hosts.mask([name])] = len(values)
            values.append(items[index].value if special.value is None else special.value)
    return np.array(values, np.float64), variant_row, variant


def _eligibility(items: list[Item], hosts: HostTable) -> tuple[Ints, Bools]:
    rows: dict[tuple[str, ...], int] = {}
    allowed_row = [0 if item.hosts is None else rows.setdefault(tuple(item.hosts), len(rows) + 1) for item in items]
    _refuse_if_huge("the lists of hosts", len(rows), len(hosts))
    return np.array(allowed_row, np.int32), np.stack([np.ones(len(hosts), np.bool_), *map(hosts.mask, rows)])


def _waves(items: list[Item], resources: list[str]) -> Floats:
    waves = np.zeros((len(items), len(resources), 2))
    for index, item in enumerate(items):
        for resource, wave in item.wave.items():
            if wave.amplitude:
                parts = math.cos(wave.phase), math.sin(wave.phase)
                waves[index, resources.index(resource)] = wave.amplitude * np.array(parts)
    return waves


def _periods(items: list[Item]) -> tuple[int, Ints, Ints]:
    cuts, periods = np.unique([moment for item in items for moment in item.lifetime], return_inverse=True)
    return max(len(cuts) - 1, 1), periods[0::2].astype(np.int32), periods[1::2].astype(np.int32)


def _homes(items: list[Item], copy_start: Ints, hosts: HostTable) -> Ints:
    home = np.full(copy_start[-1], NOWHERE, np.int32)
    for item, start in zip(items, copy_start.tolist(), strict=False):
        if item.current:
            home[start : start + len(item.current)] = [hosts.index(name) for name in item.current]
    return home
