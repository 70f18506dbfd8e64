"""The integer variables that all relaxations have: hosts to open, services to leave out, and extras to place."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import Floats, Ints
from stowplan_optimizer.instance.grouping import distinct, totals
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.program import Columns


class HostClasses(NamedTuple):
    """Classes of hosts that are interchangeable in a relaxation, with the cost and the number of hosts of each."""

    cost: Floats
    bonus: Floats  # earned by opening one
    fewest: Floats
    most: Floats


class _Part(NamedTuple):
    """One item of a service, reduced to what `Choices` needs. Services with equal parts are interchangeable."""

    kind: int
    minimum: int
    extras: int
    gain: float  # of the minimum
    extra_gain: float  # of each extra


class Choices:
    """The integer variables of a relaxation, and the rows that link them (`columns` and `need`).

    In order, they count: the open hosts of each class, the open hosts of each price, the services left out, and the
    extras placed.

    Each copy earns its best value. A copy that runs now is `charged` as if it moved, and the relaxation refunds that
    where it stays. To avoid branching on symmetric choices, equal services share their variables, and hosts of one
    price share a count.
    """

    def __init__(self, facts: Facts, kind: Ints, charged: Floats, host_classes: HostClasses) -> None:
        instance = self._instance = facts.instance
        gain, full = (
            facts.best_value * copies - charged * np.minimum(facts.residents, copies)
            for copies in (instance.minimum, instance.count)
        )
        extras = instance.count - instance.minimum
        # The gain is convex in the number of copies, so the chord lies above it.
        extra_gain = (full - gain) / np.maximum(extras, 1)
        self.constant = math.fsum(gain)
        self.copies = totals(kind, instance.minimum, int(kind.max(initial=-1)) + 1)  # of each kind, before any choice
        self.hosts = slice(0, len(host_classes.cost))
        self._variables: list[tuple[float, float]] = []  # profit and upper limit
        self._ties: list[tuple[int, int, float]] = []
        self._takes: list[tuple[int, int, float]] = []
        self._need: list[float] = []
        self._outs: list[tuple[int, list[int]]] = []
        self._extras: list[tuple[int, list[int]]] = []
        self._add_prices(host_classes)
        self.prices = slice(self.hosts.stop, self._next())
        price_rows = len(self._need)
        for parts, services in self._equal_services(kind, instance.minimum, extras, gain, extra_gain).items():
            self._add_services(parts[1:], parts[0].gain, services)
        self.services = slice(self.prices.stop, self._next())
        added = np.array(self._variables).reshape(-1, 2)
        profit = np.concatenate([host_classes.bonus - host_classes.cost, added[:, 0]])
        self.lower = np.concatenate([host_classes.fewest, np.zeros(len(added))])
        self.upper = np.concatenate([host_classes.most, added[:, 1]])
        self.columns, self.takes = (
            Columns.of(profit, tuple(np.array(entries).reshape(-1, 3).T))  # type: ignore[arg-type]
            for entries in (self._ties, self._takes)
        )
        self.need = np.array(self._need, np.float64)
        self.equal = np.arange(len(self.need)) < price_rows

    def placed(self, values: Floats) -> Ints:
        """The copies of each item that whole values of the variables ask for."""
        instance = self._instance
        wanted = np.ones(len(instance.optional), np.bool_)
        for variable, services in self._outs:
            wanted[services[len(services) - round(values[variable]) :]] = False
        placed = np.where(wanted[instance.item_service], instance.minimum, 0).astype(np.int32)
        for variable, items in self._extras:
            left = round(values[variable])
            for item in items:
                more = min(left, instance.count[item] - instance.minimum[item]) * wanted[instance.item_service[item]]
                placed[item] += more
                left -= more
        return placed

    def _next(self) -> int:
        return self.hosts.stop + len(self._variables)

    def _add_prices(self, host_classes: HostClasses) -> None:
        price = distinct(host_classes.cost)[1]
        for shared in np.flatnonzero(np.bincount(price) > 1):
            classes, row = np.flatnonzero(price == shared), len(self._need)
            if host_classes.cost[classes[0]] > 0:
                self._ties += [(self._next(), row, -1.0), *((number, row, 1.0) for number in classes.tolist())]
                self._variables.append((0.0, host_classes.most[classes].sum()))
                self._need.append(0.0)

    def _equal_services(self, *traits: Ints | Floats) -> dict[tuple[_Part, ...], list[int]]:
        """Services with a choice, by their parts. A first part stands for the penalty, which may be infinite."""
        instance = self._instance
        has_extras = totals(instance.item_service, instance.count - instance.minimum, len(instance.optional)) > 0
        chosen = np.flatnonzero(instance.optional | has_extras).tolist()
        equal = defaultdict(list)
        if chosen:
            parts = list(map(_Part, *(trait.tolist() for trait in traits)))
            starts, penalty = instance.service_start.tolist(), np.where(instance.optional, instance.penalty, math.inf)
            for service in chosen:
                own = parts[starts[service] : starts[service + 1]]
                equal[_Part(0, 0, 0, float(penalty[service]), 0), *own].append(service)
        return equal

    def _add_services(self, parts: tuple[_Part, ...], penalty: float, services: list[int]) -> None:
        out = self._next()
        if penalty < math.inf:
            self._outs.append((out, services))
            self._takes += [(out, part.kind, -part.minimum) for part in parts]
            self._variables.append((-penalty - math.fsum(part.gain for part in parts), len(services)))
        for number, part in enumerate(parts):
            if part.extras:
                extra, most = self._next(), part.extras * len(services)
                self._extras.append((extra, (self._instance.service_start[services] + number).tolist()))
                self._takes.append((extra, part.kind, 1))
                self._variables.append((part.extra_gain, most))
                if penalty < math.inf:
                    self._ties += [(extra, len(self._need), -1), (out, len(self._need), -part.extras)]
                    self._need.append(-most)
