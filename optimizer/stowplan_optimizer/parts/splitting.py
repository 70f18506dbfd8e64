"""Splits hosts and copies into parts, so that each part has about the same mix of sizes as the whole."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stowplan_optimizer.instance import NOWHERE, Instance, Ints
from stowplan_optimizer.instance.grouping import distinct, totals

_MOST_LISTS_TO_SORT_BY = 32
_LOTS_IN_A_PART = 300


def assign_parts(instance: Instance, parts: int, seed: int) -> tuple[Ints, Ints]:
    """The part of each host, and of each copy. A copy that runs now goes with its host."""
    random = np.random.default_rng(seed)
    residents = np.bincount(instance.home[instance.home != NOWHERE], minlength=len(instance.host_type))
    shape = distinct(instance.capacity, instance.cost)[1][instance.host_type]
    keys: list[NDArray[Any]] = [random.random(len(residents)), residents, shape]
    keys.extend(instance.allowed[1 : 1 + _MOST_LISTS_TO_SORT_BY])
    host_part = _round_robin(np.lexsort(keys), parts)
    copy_part = _assign_copies(instance, parts, random)
    _follow_eligibility(instance, host_part, copy_part, parts)
    running = instance.home != NOWHERE
    copy_part[running] = host_part[instance.home[running]]
    return host_part, copy_part


def _round_robin(order: NDArray[np.intp], parts: int) -> Ints:
    """Forwards, then backwards, so that no part always gets the largest of a round."""
    turn, seat = np.divmod(np.arange(len(order)), parts)
    part = np.empty(len(order), np.int32)
    part[order] = np.where(turn % 2, parts - 1 - seat, seat)
    return part


def _assign_copies(instance: Instance, parts: int, random: np.random.Generator) -> Ints:
    """In small lots of one item, by size. An optional service stays together: it is placed whole or not at all."""
    largest = instance.capacity.max(axis=0, initial=0)
    volume = (instance.size[: len(instance.count)] / np.where(largest > 0, largest, 1)).sum(axis=1)
    item, copies = instance.copy_item, np.arange(len(instance.copy_item))
    service = instance.item_service[item]
    lot_size, optional = max(len(item) // (parts * _LOTS_IN_A_PART), 1), instance.optional[service]
    first_of_service = instance.copy_start[instance.service_start[service]]
    opens = np.where(optional, copies == first_of_service, (copies - instance.copy_start[item]) % lot_size == 0)
    lot, lots = np.cumsum(opens) - 1, int(np.count_nonzero(opens))
    keys = random.random(lots), totals(lot, volume[item], lots), optional[opens]
    copy_part: Ints = _round_robin(np.lexsort(keys), parts)[lot]
    return copy_part


def _follow_eligibility(instance: Instance, host_part: Ints, copy_part: Ints, parts: int) -> None:
    """If a copy may use too few hosts for every part to have some, put it in a part that has one."""
    row = instance.allowed_row[instance.copy_item]
    widths = np.count_nonzero(instance.allowed, axis=1)
    narrow = np.flatnonzero(((widths > 0) & (widths < 10 * parts))[row] & (row > 0) & (instance.home == NOWHERE))
    narrow = narrow[np.argsort(row[narrow], kind="stable")]
    for copies in np.split(narrow, np.flatnonzero(np.diff(row[narrow])) + 1) if len(narrow) else ():
        copy_part[copies] = np.resize(host_part[instance.allowed[row[copies[0]]]], len(copies))
