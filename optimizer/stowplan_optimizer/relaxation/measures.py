"""The constraints of the material bound. Each says that total demand is at most the total supply of the open hosts."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats
from stowplan_optimizer.instance.grouping import distinct, totals
from stowplan_optimizer.relaxation.facts import Ceiling, Facts

_MOST_PERIODS = 8
_MOST_SLOTS = 12
_MOST_REGIONS = 16
_MOST_CEILINGS = 12
_MOST_ZONES = 8
_MOST_COMPARISONS = 10_000_000
_MOST_PRICED_RESOURCES = 4
_MOST_RANKS = 5


class Measure(NamedTuple):
    """One such constraint: what a copy of each item takes, and what each open host gives."""

    takes: Floats  # [I]
    gives: Floats  # [H]
    spare: float = 0.0  # given whichever hosts are open


class Region(NamedTuple):
    """Some hosts, and the items that can run nowhere else."""

    items: Bools
    hosts: Bools


def resource_measures(facts: Facts) -> Iterator[Measure]:
    """The tightest slots of the busiest periods. Pinned copies take their room off their hosts instead."""
    instance = facts.instance
    pinned = facts.pin != NOWHERE
    pinned_item, pinned_host = instance.copy_item[pinned], facts.pin[pinned]
    periods = facts.busiest_periods(_MOST_PERIODS)
    for period in periods:
        alive = facts.alive(period)
        size = _at_crest(facts, alive) * alive[:, None]
        for dimension in _tightest(facts, size, _MOST_SLOTS // len(periods)):
            takes = size[:, dimension].copy()
            whole = facts.room[instance.host_type, dimension]
            gives = whole - totals(pinned_host, takes[pinned_item], facts.hosts)
            takes[pinned_item] = 0
            yield Measure(takes, np.maximum(gives + whole * 1e-14 * (gives != np.floor(gives)), 0))


def regions(facts: Facts) -> Iterator[Region]:
    """All hosts, then the lists of hosts that are most crowded by the items confined to them."""
    instance = facts.instance
    yield Region(np.ones(facts.items, np.bool_), np.ones(facts.hosts, np.bool_))
    if len(instance.allowed) == 1:
        return
    free = np.bincount(instance.copy_item[facts.pin == NOWHERE], minlength=facts.items)
    copies = totals(instance.allowed_row, free, len(instance.allowed))
    widths = np.count_nonzero(instance.allowed, axis=1)
    narrow = np.flatnonzero((copies > 0) & (widths < facts.hosts))
    packed = np.packbits(instance.allowed, axis=1)
    for row in narrow[np.argsort(-copies[narrow] / (widths[narrow] + 0.01), kind="stable")][:_MOST_REGIONS]:
        hosts = _reach(facts, (instance.allowed_row == row) & (free > 0))
        inside = np.count_nonzero(packed & ~np.packbits(hosts), axis=1)[instance.allowed_row] == 0
        inside[facts.resident_item[facts.resident_may_stay & ~hosts[facts.resident_host]]] = False
        yield Region(inside, hosts)


def expensive_regions(facts: Facts, sizes: list[Measure]) -> Iterator[Region]:
    """For each resource: the items that are too large for the hosts where it is cheapest, and the other hosts."""
    if not sizes or np.ptp(facts.host_cost) == 0:
        return
    takes, gives = (np.column_stack(table) for table in list(zip(*sizes, strict=True))[:2])
    (items, kind), (hosts, shape) = distinct(takes), distinct(gives, facts.host_cost)
    if len(items) * len(hosts) * len(sizes) > _MOST_COMPARISONS:
        return
    fits = np.logical_and.reduce([size.takes[items, None] <= size.gives[hosts] for size in sizes])
    seen = set()
    for size in sizes[:_MOST_PRICED_RESOURCES] if not fits.all() else ():
        order = np.argsort(facts.host_cost[hosts] / np.maximum(size.gives[hosts], 1e-100), kind="stable")
        cheapest = np.where(fits.any(axis=1), fits[:, order].argmax(axis=1), len(hosts))[kind]
        demand = totals(cheapest, size.takes * facts.instance.count, len(hosts) + 1)
        demand[0] = 0
        for rank in np.argsort(-demand, kind="stable")[: min(np.count_nonzero(demand), _MOST_RANKS)]:
            if (key := frozenset(order[:rank].tolist())) not in seen:
                seen.add(key)
                yield Region(cheapest >= rank, ~np.isin(shape, order[:rank]))


def rule_measures(facts: Facts) -> Iterator[Measure]:
    """Anti-collocation: items that limit one another need enough hosts, and hosts in enough domains."""
    alive = facts.alive(facts.busiest_periods(1)[0]) if len(facts.instance.rules.kind) else np.empty(0, np.bool_)
    by_rule = (list(_crowding(facts, ceiling, alive)) for ceiling in facts.ceilings(10 * _MOST_CEILINGS))
    for measures in islice(filter(None, by_rule), _MOST_CEILINGS):
        yield from measures


def _crowding(facts: Facts, ceiling: Ceiling, alive: Bools) -> Iterator[Measure]:
    rules = facts.instance.rules
    members = np.zeros(facts.items, np.bool_)
    members[np.intersect1d(ceiling.subjects, ceiling.counted)] = True
    members &= alive
    copies = float(facts.instance.count[members].sum())
    if copies <= ceiling.most:
        return
    reach, enforced, takes = _reach(facts, members), rules.enforced[ceiling.scope], members.astype(np.float64)
    gives = np.where(enforced, ceiling.most, copies) * reach
    yield Measure(takes, gives)
    domain = rules.domain[ceiling.scope]
    if not rules.per_host[ceiling.scope] and enforced[reach].all():
        zones = np.unique(domain[reach])
        yield Measure(takes, np.zeros(facts.hosts), float(ceiling.most * len(zones)))
        for zone in zones if len(zones) <= _MOST_ZONES else ():
            yield Measure(takes, gives * (domain == zone), float(ceiling.most * (len(zones) - 1)))


def _reach(facts: Facts, items: Bools) -> Bools:
    """The hosts that any of these items may be on."""
    instance = facts.instance
    reach: Bools = np.logical_or.reduce(instance.allowed[np.unique(instance.allowed_row[items])])
    reach[facts.resident_host[facts.resident_may_stay & items[facts.resident_item]]] = True
    return reach


def _at_crest(facts: Facts, alive: Bools) -> Floats:
    """[I, D] each item's demand at the moment of each slot at which the sum of all waves is highest."""
    instance = facts.instance
    if not instance.has_waves:
        return facts.least_size
    slots = np.diff(instance.resource_start)
    resource = instance.dimension_resource
    width = 2 * np.pi / slots[resource]
    middle = (np.arange(len(resource)) - instance.resource_start[resource] + 0.5) * width
    total = np.tensordot(instance.count * alive, instance.wave, 1)[resource]
    ahead = (np.arctan2(total[:, 0], total[:, 1]) - middle + np.pi) % (2 * np.pi) - np.pi
    angle = middle + np.clip(ahead, -width / 2, width / 2)
    swing = instance.wave[:, resource, 0] * np.sin(angle) + instance.wave[:, resource, 1] * np.cos(angle)
    return np.asarray(np.maximum(facts.least_size + swing, 0) * (1 - 1e-14), np.float64)


def _tightest(facts: Facts, size: Floats, most: int) -> list[int]:
    """The fullest slot of each resource that is used, and more slots while there are fewer than `most`."""
    load = (size * facts.instance.count[:, None]).sum(axis=0)
    starts = facts.instance.resource_start.tolist()
    each = max(most // max(len(starts) - 1, 1), 1)
    slots = [first + np.argsort(-load[first:end], kind="stable")[:each] for first, end in pairwise(starts)]
    return [int(slot) for own in slots for slot in own if load[slot] > 0]
