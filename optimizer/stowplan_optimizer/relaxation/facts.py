"""Properties of an instance that hold in every valid placement. They are computed once, for all relaxations."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats, Instance, Ints, RuleKind
from stowplan_optimizer.instance.arrays import owners
from stowplan_optimizer.instance.grouping import totals
from stowplan_optimizer.relaxation.lattice import Lattice


class Ceiling(NamedTuple):
    """A limit that the problem states, or that a spread implies.

    An enforced domain of `scope` that holds one of `subjects` holds at most `most` of `counted` at a time.
    """

    subjects: Ints
    counted: Ints
    most: int
    scope: int


class Facts:
    """What relaxations may assume: required and pinned copies, least sizes, best values, and implied limits.

    A *resident* is a copy that runs now.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.items, self.hosts = len(instance.count), len(instance.host_type)
        self.lattice = Lattice.of(instance)
        self.required: Ints = np.where(instance.optional[instance.item_service], 0, instance.minimum)
        at_home = instance.home != NOWHERE
        self.resident_item, self.resident_host = instance.copy_item[at_home], instance.home[at_home]
        self.residents = totals(self.resident_item, np.ones(len(self.resident_item)), self.items)
        self.resident_is_allowed = instance.allowed[instance.allowed_row[self.resident_item], self.resident_host]
        self.resident_may_stay = self.resident_is_allowed | instance.may_stay[self.resident_item]
        self.host_cost: Floats = instance.cost[instance.host_type] + instance.fire_up_cost

    @cached_property
    def room(self) -> Floats:
        """[T, D] the greatest load that the checker lets pass."""
        instance = self.instance
        waved = np.repeat(instance.wave.any(axis=(0, 2)), np.diff(instance.resource_start))
        whole = (instance.size == np.floor(instance.size)).all(axis=0) & ~waved
        room = instance.capacity + np.minimum(instance.capacity * 1e-9, 0.25)
        return np.where(whole, np.floor(room), room * (1 + 1e-15))

    @cached_property
    def least_size(self) -> Floats:
        return self._over_variants(np.minimum, self.instance.size)

    @cached_property
    def best_value(self) -> Floats:
        return self._over_variants(np.maximum, self.instance.value)

    @cached_property
    def pin(self) -> Ints:
        """[C] the host of each copy that has no choice, or NOWHERE. An item is pinned whole or not at all."""
        instance = self.instance
        choices = np.count_nonzero(instance.allowed, axis=1)[instance.allowed_row]
        strays = totals(self.resident_item, ~self.resident_is_allowed, self.items) * instance.may_stay
        sure = self.required == instance.count
        stays = sure & (choices == 0) & (strays == instance.count)
        bound = sure & (choices == 1) & (strays == 0)
        pin = np.where(stays[instance.copy_item], instance.home, NOWHERE).astype(np.int32)
        if bound.any():
            copies = bound[instance.copy_item]
            pin[copies] = instance.allowed.argmax(axis=1)[instance.allowed_row[instance.copy_item[copies]]]
        return pin

    def alive(self, period: int) -> Bools:
        return (self.instance.first_period <= period) & (period < self.instance.end_period)

    def busiest_periods(self, most: int) -> list[int]:
        """Periods with the greatest load on some resource, of those whose items are not all alive in another too."""
        instance = self.instance
        if not instance.has_lifetimes:
            return [0]
        peaks = np.intersect1d(instance.first_period, instance.end_period - 1)
        shares = self.least_size / np.maximum(self.room.max(axis=0, initial=0), 1e-300)
        load = np.zeros(len(peaks))
        for share in np.maximum.reduceat(shares, instance.resource_start[:-1], axis=1).T if shares.size else ():
            amounts, length = np.minimum(share, 1) * instance.count, instance.period_count + 1
            change = totals(instance.first_period, amounts, length) - totals(instance.end_period, amounts, length)
            load = np.maximum(load, np.cumsum(change)[peaks])
        return [int(period) for period in peaks[np.argsort(-load, kind="stable")[:most]]]

    def ceilings(self, most: int | None = None) -> Iterator[Ceiling]:
        """The limits that can bind, and those that spreads imply; those that need the most domains first."""
        instance, rules = self.instance, self.instance.rules
        if not len(rules.kind):
            return
        copies = totals(owners(rules.counted.start), instance.count[rules.counted.values], len(rules.kind))
        # The fullest domain is at most the skew above every other.
        domains = np.maximum(rules.domain_count[rules.scope], 1)
        even = np.where(rules.least_is_zero, 0, np.maximum(copies - rules.amount, 0) // domains)
        amount = rules.amount + np.where(rules.kind == RuleKind.SPREAD, even, 0)
        binding = np.flatnonzero((rules.kind != RuleKind.AFFINITY) & (copies > amount))
        need = np.where(amount > 0, copies / np.maximum(amount, 1), 0)
        for rule in binding[np.argsort(-need[binding], kind="stable")][:most].tolist():
            yield Ceiling(rules.subjects.row(rule), rules.counted.row(rule), int(amount[rule]), int(rules.scope[rule]))

    def _over_variants(self, best: np.ufunc, table: Floats) -> Floats:
        instance = self.instance
        result = table[: self.items].copy()
        for item in np.flatnonzero(instance.variant_row != NOWHERE) if self.hosts else ():
            result[item] = best.reduce(table[np.unique(instance.variant[instance.variant_row[item]])])
        return result
