"""The class bound: the cheapest hosts of each class, such as a node type in one pool and zone, that hold all items.

Copies are divided among the classes, in fractions if need be, and only the numbers of open hosts are whole. Unlike the
material bound, it sees where each item may run, and every limit and spread at once.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stowplan_optimizer.instance import NOWHERE, Bools, Floats, Instance, Ints, RuleKind
from stowplan_optimizer.instance.grouping import distinct, totals
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.lattice import Lattice
from stowplan_optimizer.relaxation.measures import resource_measures
from stowplan_optimizer.relaxation.program import Columns, Program, ProgramStatus
from stowplan_optimizer.relaxation.tree import Tree
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_CLASSES, _MOST_PAIRS, _MOST_VARIABLES = 400, 2_000_000, 60_000
_MOST_NODES, _NODES_AT_ONCE = 300, 10  # of each pool's tree
_FEW_COPIES = 4  # on one host. Where more fit, rounding their number down says little
_LEAST_HOSTS = 3  # that a limit for each host must need, to be worth a row for each class


class _Quota(NamedTuple):
    """Each of these groups of classes holds from `least` to `most` copies of the items."""

    items: Ints
    domain: Ints  # [classes] NOWHERE where the quota does not hold
    least: int
    most: int
    per_host: bool  # then `most` is for each open host


def applies(instance: Instance) -> bool:
    """Whether every copy must be placed, and there are zones or pools for the bound to see."""
    has_choice = instance.optional.any() or (instance.minimum < instance.count).any() or instance.has_lifetimes
    divided = len(instance.allowed) > 1 or not instance.rules.per_host.all()
    return bool(len(instance.count) and instance.cost.any() and divided and not has_choice)


def class_bound(facts: Facts, criterion: StopCriterion) -> None:
    """Tighten the incumbent's bound. Pools that share no item are solved apart, and their bounds added."""
    if not applies(facts.instance) or criterion.is_met() or (classes := _HostClasses.of(facts)) is None:
        return
    value = math.fsum(facts.best_value * facts.instance.count)
    trees = [_Pool(classes, pool, criterion).tree for pool in classes.pools() if not criterion.is_met()]
    for nodes in range(0, _MOST_NODES + 1, _NODES_AT_ONCE):
        for tree in trees:
            tree.grow(StopCriterion(criterion.remaining()), nodes)
        bound = value + math.fsum(tree.best.bound for tree in trees)
        criterion.incumbent.tighten(bound + (1e-14 * (abs(value) + abs(bound)) if math.isfinite(bound) else 0))
        if criterion.is_met() or not any(tree.best.split for tree in trees):
            return


class _HostClasses:
    """Hosts that are alike in price, room, zones and the items that they allow, and what each class can hold."""

    @classmethod
    def of(cls, facts: Facts) -> "_HostClasses | None":
        """None if the program would be too large, even with the hosts that cost nothing merged whatever their room."""
        instance, measures = facts.instance, list(resource_measures(facts))
        if not measures:
            return None
        takes, gives = (np.column_stack([each[side] for each in measures]) for side in (0, 1))
        zones = instance.rules.domain[~instance.rules.per_host]
        for room in (gives, gives * (facts.host_cost > 0)[:, None]):
            first, of_host = distinct(facts.host_cost, room, instance.allowed.T, zones.T)
            if len(first) <= _MOST_CLASSES and len(first) * facts.items <= _MOST_PAIRS:
                classes = cls(facts, takes, gives, first, of_host)
                if np.count_nonzero(classes.most_copies) <= _MOST_VARIABLES:
                    return classes
        return None

    def __init__(self, facts: Facts, takes: Floats, gives: Floats, first: Ints, of_host: Ints) -> None:
        instance, count = facts.instance, len(first)
        self.facts, self.takes, self._first, self._of_host = facts, takes, first, of_host
        self.cost, self.hosts = facts.host_cost[first], np.bincount(of_host).astype(np.float64)
        pinned = np.unique(facts.pin[facts.pin != NOWHERE])
        self.fewest = np.where(self.cost > 0, np.bincount(of_host[pinned], minlength=count), self.hosts)
        # Merged hosts are all open, so their mean room gives their total.
        self.room = np.column_stack([totals(of_host, each, count) for each in gives.T]) / self.hosts[:, None]
        self.room *= 1 + 1e-12
        largest = np.zeros_like(self.room)
        np.maximum.at(largest, of_host, gives * (1 + 1e-12))
        self.fit = np.full((facts.items, count), math.inf)  # the most copies on one host
        for size, room in zip(takes.T, largest.T, strict=True):
            self.fit[size > 0] = np.minimum(self.fit[size > 0], np.floor(room / size[size > 0, None]))
        staying = np.zeros((facts.items, count))
        np.add.at(staying, (facts.resident_item, of_host[facts.resident_host]), facts.resident_may_stay)
        allowed = instance.allowed[:, first][instance.allowed_row]
        self.most_copies = np.where(allowed, instance.count[:, None], staying) * (self.fit > 0)
        self.quotas = [*self._ceilings(), *self._floors()]

    def _domains(self, scope: int) -> Ints:
        """The domain of each class in which a rule of this scope is enforced on every host."""
        rules = self.facts.instance.rules
        lax = totals(self._of_host, ~rules.enforced[scope], len(self.cost)) > 0
        return np.where(
            lax, NOWHERE, np.arange(len(lax)) if rules.per_host[scope] else rules.domain[scope, self._first]
        )

    def _ceilings(self) -> Iterator[_Quota]:
        instance, domains = self.facts.instance, dict[int, Ints]()
        for ceiling in self.facts.ceilings():
            items = np.intersect1d(ceiling.subjects, ceiling.counted, assume_unique=True)
            per_host = bool(instance.rules.per_host[ceiling.scope])
            if instance.count[items].sum() > ceiling.most * (_LEAST_HOSTS - 1 if per_host else 1):
                if ceiling.scope not in domains:
                    domains[ceiling.scope] = self._domains(ceiling.scope)
                yield _Quota(items, domains[ceiling.scope], 0, ceiling.most, per_host)

    def _floors(self) -> Iterator[_Quota]:
        """Where a spread holds for all of its copies, no zone has more than the skew above the emptiest."""
        instance, rules = self.facts.instance, self.facts.instance.rules
        for rule in np.flatnonzero((rules.kind == RuleKind.SPREAD) & ~rules.per_host[rules.scope]).tolist():
            items, scope = rules.counted.row(rule), int(rules.scope[rule])
            seen, domain = rules.domain[scope] != NOWHERE, self._domains(scope)
            everywhere = rules.enforced[scope, seen].all() and not self.most_copies[items][:, domain == NOWHERE].any()
            if everywhere and seen.any() and np.isin(items, rules.subjects.row(rule)).all():
                copies, zones = int(instance.count[items].sum()), int(rules.domain_count[scope])
                if (least := math.ceil((copies - int(rules.amount[rule]) * (zones - 1)) / zones)) > 0:
                    yield _Quota(items, domain, least, copies, False)

    def pools(self) -> Iterator[Bools]:
        """The groups of classes that no item or quota links."""
        reach = self.most_copies > 0
        links = np.vstack([reach, *(reach[each.items].any(axis=0) for each in self.quotas if len(each.items) > 1)])
        left = np.count_nonzero(links, axis=0) > 0
        while left.any():
            pool = np.arange(len(left)) == left.argmax()
            while ((wider := links[links[:, pool].any(axis=1)].any(axis=0)) != pool).any():
                pool = wider
            left &= ~pool
            yield pool


class _Pool:
    """The program of one pool. Its variables count the open hosts of each class and price, then copies by class."""

    def __init__(self, classes: _HostClasses, pool: Bools, criterion: StopCriterion) -> None:
        self._criterion, self._entries, self._need = criterion, list[tuple[object, object, object]](), list[Floats]()
        self._rows = 0
        own = np.flatnonzero(pool)
        price, most = distinct(classes.cost[own])[1], classes.most_copies[:, own]
        hosts, self.prices = np.arange(len(own)), slice(len(own), len(own) + int(price.max()) + 1)
        item, host = np.nonzero(most)
        copies = self.prices.stop + np.arange(len(item))
        self.lower = np.concatenate([classes.fewest[own], totals(price, classes.fewest[own], 0)])
        self.upper = np.concatenate([classes.hosts[own], totals(price, classes.hosts[own], 0)])
        self._most = most[item, host]

        counts = np.arange(self.prices.start, self.prices.stop)
        self._add(np.zeros(len(counts)), (hosts, price, 1), (counts, counts - counts[0], -1))
        items, row = np.unique(item, return_inverse=True)
        self._add(classes.facts.instance.count[items], (copies, row, 1))
        equations = self._rows
        for size, room in zip(classes.takes.T, classes.room[own].T, strict=True):
            scale = np.ldexp(1.0, -np.frexp(room)[1])  # a power of two, so that scaling rounds nothing
            self._add(np.zeros(len(own)), (hosts, hosts, room * scale), (copies, host, -size[item] * scale[host]))
        fit = classes.fit[item, own[host]]
        few = np.flatnonzero((fit <= _FEW_COPIES) & (fit < self._most))
        self._add(
            np.zeros(len(few)), (host[few], np.arange(len(few)), fit[few]), (copies[few], np.arange(len(few)), -1)
        )
        starts = np.searchsorted(item, np.arange(len(most) + 1))
        for quota in classes.quotas:
            pairs = np.concatenate([np.arange(starts[each], starts[each + 1]) for each in quota.items])
            self._add_quota(quota, copies[pairs], host[pairs], quota.domain[own[host[pairs]]])

        profit = np.concatenate([-classes.cost[own], np.zeros(len(counts) + len(item))])
        self.columns = Columns(profit[: self.prices.stop], *Columns.joined([])[1:])
        limits, need = self._with_copies(self.lower, self.upper), np.concatenate(self._need)
        equal = np.arange(self._rows) < equations
        self._program = Program(0.0, Columns.of(profit, *self._entries), *limits, need, equal)
        self.tree = Tree(self, Lattice(0.0, classes.facts.lattice.step), self._relax, whole=1e-7)

    def _add(self, need: ArrayLike, *entries: tuple[ArrayLike, NDArray[np.integer], ArrayLike]) -> None:
        """Rows whose sums are at least `need`. Each entry has variables, their rows from 0, and their coefficients."""
        self._entries += [(column, row + self._rows, amount) for column, row, amount in entries]
        self._need.append(np.asarray(need, np.float64))
        self._rows += len(self._need[-1])

    def _add_quota(self, quota: _Quota, copies: Ints, host: Ints, domain: Ints) -> None:
        held = domain != NOWHERE
        if not held.any():
            return
        _, first, row = np.unique(domain[held], return_index=True, return_inverse=True)
        if quota.per_host:
            opened = host[held][first], np.arange(len(first)), quota.most
            self._add(np.zeros(len(first)), opened, (copies[held], row, -1))
        elif quota.least:
            self._add(np.full(len(first), quota.least), (copies[held], row, 1))
        else:
            self._add(np.full(len(first), -quota.most), (copies[held], row, -1))

    def _with_copies(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return np.concatenate([lower, np.zeros(len(self._most))]), np.concatenate([upper, self._most])

    def _relax(self, lower: Floats, upper: Floats) -> tuple[float, Floats | None]:
        program = self._program
        program.restrict(*self._with_copies(lower, upper))
        outcome = program.solve(self._criterion)
        if outcome is ProgramStatus.OPTIMAL:
            return program.proof(program.prices), program.values()[: len(lower)]
        refuted = outcome is ProgramStatus.INFEASIBLE and program.is_refuted()
        return -math.inf if refuted else program.proof(np.zeros(len(program.need))), None
