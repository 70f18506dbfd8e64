"""Shrinks an instance for the class program: equal hosts become one *class*, and items that are alike one *kind*."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats, Ints, RuleKind
from stowplan_optimizer.instance.grouping import distinct, totals
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.lattice import common_unit
from stowplan_optimizer.relaxation.measures import resource_measures

_MOST_CLASSES, _MOST_PAIRS, _MOST_VARIABLES = 400, 2_000_000, 60_000
_MOST_GRAINS, _SIZES_TRIED, _LEAST_KEPT = 3, 12, 0.7  # for a resource; and the share of demand that a grain must count
_FEW_COPIES = 4  # on a host
_MOST_GRAINED_RESOURCES = 3
_LEAST_HOSTS = 3  # that a limit for each host must need, to be worth a row for each class
_SHARE_OF_HOSTS = 1 / 6  # likewise, of those that all the items need


class Quota(NamedTuple):
    """Each domain of a scope holds from `least` to `most` copies of the members, which are items or kinds."""

    members: Ints
    scope: int
    least: int
    most: int  # for each open host, if the scope's domains are hosts


class Classes:
    """Hosts that are alike in price, room, zones and the items that they allow, and what each class can hold."""

    @classmethod
    def of(cls, facts: Facts, unlimited: Bools | None = None) -> "Classes | None":
        """None if the program would be too large, even with the hosts that cost nothing merged whatever their room.

        Each `unlimited` host stands for any number. The caller then chooses among the classes, so none are too many.
        """
        instance, measures = facts.instance, list(resource_measures(facts))
        if not measures:
            return None
        takes, gives = (np.column_stack([each[side] for each in measures]) for side in (0, 1))
        zones = instance.rules.domain[~instance.rules.per_host]
        endless = np.zeros(facts.hosts, np.bool_) if unlimited is None else unlimited
        for room in (gives, gives * ((facts.host_cost > 0) | endless)[:, None]):
            first, of_host = distinct(facts.host_cost, endless, room, instance.allowed.T, zones.T)
            limited = np.count_nonzero(~endless[first])
            if limited <= _MOST_CLASSES and limited * facts.items <= _MOST_PAIRS:
                classes = cls(facts, takes, gives, first, of_host, endless[first])
                if np.count_nonzero(classes.most_copies[:, ~classes.unlimited]) <= _MOST_VARIABLES:
                    return classes
        return None

    def __init__(self, facts: Facts, takes: Floats, gives: Floats, first: Ints, of_host: Ints, unlimited: Bools):
        instance, count = facts.instance, len(first)
        self.facts, self.first, self.of_host, self.unlimited = facts, first, of_host, unlimited
        self._domains: dict[int, Ints] = {}
        self.cost, members = facts.host_cost[first], np.bincount(of_host).astype(np.float64)
        self.hosts = np.where(unlimited, len(instance.home), members)
        staying_saves = instance.move_cost[facts.resident_item] * facts.resident_may_stay
        self.move_costs = totals(facts.resident_host, staying_saves, facts.hosts)  # [hosts] of emptying each
        pinned = np.unique(facts.pin[facts.pin != NOWHERE])
        self.fewest = np.where(self.cost > 0, np.bincount(of_host[pinned], minlength=count), self.hosts)
        self.resources = takes.shape[1]  # Later columns of `takes` and `room` count a resource in grains.
        takes, gives = _with_grains(takes, gives, instance.count)
        # Merged hosts are all open, so their mean room gives their total.
        self.room = np.column_stack([totals(of_host, each, count) for each in gives.T]) / members[:, None]
        self.room *= 1 + 1e-12
        largest = np.zeros_like(self.room)
        np.maximum.at(largest, of_host, gives * (1 + 1e-12))

        strays = facts.resident_may_stay & ~facts.resident_is_allowed
        alone = totals(facts.resident_item, strays, facts.items) > 0
        sample, alike = distinct(takes, instance.allowed_row, np.where(alone, np.arange(facts.items), NOWHERE))
        fit = np.full((len(sample), count), math.inf)
        for size, room in zip(takes[sample].T, largest.T, strict=True):
            fit[size > 0] = np.minimum(fit[size > 0], np.floor(room / size[size > 0, None]))
        staying = np.zeros(fit.shape)
        np.add.at(staying, (alike[facts.resident_item[strays]], of_host[facts.resident_host[strays]]), 1)
        allowed = instance.allowed[:, first][instance.allowed_row[sample]]
        reach = (allowed | (staying > 0)) & (fit > 0)

        quotas = [*self._ceilings(self._hosts_needed(takes, gives)), *self._floors(reach, alike)]
        item, kind, self.quotas = self._merged(alike, quotas)
        self.takes, self.count = takes[item], totals(kind, instance.count, len(item))
        # [classes, columns] Grains make a program much slower, and matter only on hosts that hold few copies.
        is_small = (self.count @ self.takes / self.room.clip(1e-100)).max(axis=1) * _FEW_COPIES > self.count.sum()
        self.binds = is_small[:, None] | (np.arange(takes.shape[1]) < self.resources)
        self.fit = fit[alike[item]]  # [kinds, classes] the most copies on one host
        self.most_copies = np.where(allowed[alike[item]], self.count[:, None], staying[alike[item]]) * (self.fit > 0)

    def is_per_host(self, quota: Quota) -> bool:
        return bool(self.facts.instance.rules.per_host[quota.scope])

    def domains(self, scope: int) -> Ints:
        """The domain of each class in which a rule of this scope is enforced on every host."""
        if scope not in self._domains:
            rules = self.facts.instance.rules
            lax = totals(self.of_host, ~rules.enforced[scope], len(self.cost)) > 0
            own = np.arange(len(lax)) if rules.per_host[scope] else rules.domain[scope, self.first]
            self._domains[scope] = np.where(lax, NOWHERE, own)
        return self._domains[scope]

    def pools(self) -> Iterator[Bools]:
        """The groups of classes that no kind or quota links."""
        reach = self.most_copies > 0
        shared = (reach[each.members].any(axis=0) for each in self.quotas if len(each.members) > 1)
        links = np.vstack([reach, *shared])
        left = np.count_nonzero(links, axis=0) > 0
        while left.any():
            pool = np.arange(len(left)) == left.argmax()
            while ((wider := links[links[:, pool].any(axis=1)].any(axis=0)) != pool).any():
                pool = wider
            left &= ~pool
            yield pool

    def _hosts_needed(self, takes: Floats, gives: Floats) -> Floats:
        """[items] about how many of the largest hosts it takes to hold the items that may go where each may."""
        group = distinct(self.facts.instance.allowed_row)[1]
        demand = np.column_stack([totals(group, each * self.facts.instance.count, 0) for each in takes.T])
        return np.asarray((demand / gives.max(axis=0).clip(1e-100)).max(axis=1)[group], np.float64)

    def _ceilings(self, hosts_needed: Floats) -> Iterator[Quota]:
        instance = self.facts.instance
        for ceiling in self.facts.ceilings():
            items = np.intersect1d(ceiling.subjects, ceiling.counted, assume_unique=True)
            domains = 1.0
            if instance.rules.per_host[ceiling.scope]:
                domains = max(_LEAST_HOSTS - 1, _SHARE_OF_HOSTS * hosts_needed[items].max(initial=0))
            if instance.count[items].sum() > ceiling.most * domains:
                yield Quota(items, ceiling.scope, 0, ceiling.most)

    def _floors(self, reach: Bools, alike: Ints) -> Iterator[Quota]:
        """Where a spread holds for all of its copies, no zone has more than the skew above the emptiest."""
        instance, rules = self.facts.instance, self.facts.instance.rules
        strict = (rules.enforced == (rules.domain != NOWHERE)).all(axis=1) & (rules.domain_count > 0)
        for rule in np.flatnonzero((rules.kind == RuleKind.SPREAD) & (strict & ~rules.per_host)[rules.scope]).tolist():
            items, scope = rules.counted.row(rule), int(rules.scope[rule])
            escapes = reach[alike[items]][:, self.domains(scope) == NOWHERE].any()
            if not escapes and np.isin(items, rules.subjects.row(rule)).all():
                copies, zones = int(instance.count[items].sum()), int(rules.domain_count[scope])
                if (least := math.ceil((copies - int(rules.amount[rule]) * (zones - 1)) / zones)) > 0:
                    yield Quota(items, scope, least, copies)

    def _merged(self, alike: Ints, quotas: list[Quota]) -> tuple[Ints, Ints, list[Quota]]:
        """An item of each kind, the kind of each item, and the kinds' quotas.

        Items that are alike, and each limited in the same zones, share a kind. Its quota is the sum of theirs.
        """
        count = self.facts.instance.count
        alone = np.full(len(count), NOWHERE)
        own: dict[int, Ints] = defaultdict(lambda: np.column_stack([np.zeros_like(count), count]))
        shared = []
        for quota in quotas:
            if len(quota.members) > 1 or self.is_per_host(quota):
                alone[quota.members] = quota.members
                shared.append(quota)
            else:
                limits = own[quota.scope][quota.members[0]]
                limits[:] = max(limits[0], quota.least), min(limits[1], quota.most)
        limited = {scope: (limits[:, 0] > 0) | (limits[:, 1] < count) for scope, limits in own.items()}
        item, kind = distinct(alike, alone, *limited.values())
        merged = [quota._replace(members=kind[quota.members]) for quota in shared]
        for scope, limits in own.items():
            least, most = (totals(kind, each, len(item)) for each in limits.T)
            for number in np.flatnonzero(limited[scope][item]).tolist():
                merged.append(Quota(np.array([number], np.int32), scope, int(least[number]), int(most[number])))
        return item, kind, merged


def _with_grains(takes: Floats, gives: Floats, count: Ints) -> tuple[Floats, Floats]:
    """Adds columns that count a resource in whole units of a common size.

    Copies of 250, 500 and 1,000 can use only 1,500 of a host of 1,680.
    """
    columns = [(takes[:, each], gives[:, each]) for each in range(takes.shape[1])]
    for size, room in columns[:_MOST_GRAINED_RESOURCES]:
        sizes, position = np.unique(size, return_inverse=True)
        copies = totals(position, count, len(sizes))
        common = sizes[np.argsort(-copies * (sizes > 0), kind="stable")[:_SIZES_TRIED]]
        grains = [
            grain
            for grain in np.unique([common_unit(sizes), *common])[::-1]
            if grain > room.max() * 1e-6 and np.floor(sizes / grain) * grain @ copies >= _LEAST_KEPT * (sizes @ copies)
        ]
        for grain in dict.fromkeys(grains[:_MOST_GRAINS] + grains[-1:]):
            if (room % grain).any():
                columns.append((np.floor(size / grain), np.floor(room / grain * (1 + 1e-12))))
    return np.column_stack([each[0] for each in columns]), np.column_stack([each[1] for each in columns])
