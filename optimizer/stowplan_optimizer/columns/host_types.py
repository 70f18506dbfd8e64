"""Column generation over host types: which of hundreds of types are worth buying, and a bound that holds for all.

The master is the class program over a few classes. At its dual prices, the best pattern of every other class is
priced, and the classes whose pattern is worth more than their host costs join the master.
"""

import math
from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats
from stowplan_optimizer.relaxation.classes import ClassProgram, constant_of
from stowplan_optimizer.relaxation.host_classes import Classes
from stowplan_optimizer.relaxation.program import Columns, Program
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_ROUNDS, _FEWEST_ROUNDS = 30, 6
_CLASSES_A_ROUND = 12
_IDLE_ROUNDS = 2  # after which an unused class leaves the master, once
_ENOUGH = 1e-3  # of the cost, between the master's value and the bound
_MOST_CLOSE_LOOKS = 100
_SWEEPS = 3


class TypePrices(NamedTuple):
    """What column generation found out about each class of host."""

    bound: float
    loss: Floats  # an answer with k hosts of a class is worth at most `bound - k * loss`
    used: Floats  # hosts in the master's last solution
    regret: Floats  # how much dearer a host is than its best pattern is worth, in the master or not


def price_types(classes: Classes, criterion: StopCriterion, start: Bools | None = None) -> TypePrices | None:
    """None if no linear program could be solved. The first few rounds run whatever the time limit."""
    cost, pricer = classes.cost, _Pricer(classes)
    active = ~classes.unlimited | (cost == 0) | _most_paying(pricer.worth(_fair_prices(classes)), cost, cost > 0)
    active |= False if start is None else start
    idle, found = np.zeros(len(cost), np.intp), None
    for number in range(_MOST_ROUNDS):
        master = ClassProgram(classes, active, StopCriterion(), penalty=2 * cost.max())
        proof, values = master.relax(master.lower, master.upper)
        if values is None:
            break
        worth, used = pricer.worth(prices := master.copy_prices()), np.zeros(len(cost))
        for paying in np.argsort(-worth / cost.clip(1e-300) * ~active)[:_MOST_CLOSE_LOOKS]:
            if classes.binds[paying].all() and not active[paying] and worth[paying] > cost[paying]:
                worth[paying] = min(worth[paying], pricer.close_look(prices, paying))
        used[active] = values[: len(master.own)]
        # Farley: at dual prices scaled by this, no class outside the master pays.
        scale = (cost / worth.clip(1e-300))[~active].min(initial=1.0) * (1 - 1e-12)
        bound, loss = float(constant_of(classes.facts) + scale * min(proof, 0)), (cost - scale * worth) * ~active
        best = found if found and found.bound < bound else TypePrices(bound, loss, used, cost)
        found = best._replace(used=used, regret=np.where(used > 1e-6, 0, (cost - worth).clip(0)))
        is_late = number >= _FEWEST_ROUNDS and (criterion.interrupted() or not criterion.remaining())
        if is_late or scale > 1 - _ENOUGH:
            break
        idle += active & (used < 1e-6) & classes.unlimited & (cost > 0)
        leaving = active & (idle == _IDLE_ROUNDS) & (used < 1e-6)
        active = active & ~leaving | _most_paying(worth, cost, ~active & (worth > cost))
    return found


def _most_paying(worth: Floats, cost: Floats, among: Bools) -> Bools:
    chosen = np.zeros(len(cost), np.bool_)
    chosen[np.argsort(-worth / cost.clip(1e-300) * among, kind="stable")[:_CLASSES_A_ROUND]] = True
    return chosen & among


def _fair_prices(classes: Classes) -> Floats:
    """A first guess: each copy pays for its share of the host on which that share is cheapest."""
    prices = np.zeros(classes.fit.shape)
    for size, room in zip(classes.takes.T, classes.room.T, strict=True):
        prices = np.maximum(prices, size[:, None] / room.clip(1e-100) * classes.cost)
    least = np.where((classes.most_copies > 0) & (classes.cost > 0), prices, math.inf).min(axis=1, keepdims=True)
    return np.broadcast_to(np.where(np.isfinite(least), least, 0), prices.shape)


class _Pricer:
    """Bounds what the best pattern of each class is worth, for all classes at once.

    That is a knapsack with several resources. For any rents on the resources, no pattern earns more than the rent of a
    whole host plus all that copies earn above their own rent (Lagrange). The rents are lowered one resource at a time.
    """

    def __init__(self, classes: Classes) -> None:
        self._size, self._room = classes.takes[:, : classes.resources], classes.room[:, : classes.resources]
        self._classes = classes
        most = np.minimum(classes.most_copies, classes.fit)
        for quota in filter(classes.is_per_host, classes.quotas):
            held = np.ix_(quota.members, classes.domains(quota.scope) != NOWHERE)
            most[held] = np.minimum(most[held], quota.most)
        self._most = np.ascontiguousarray(most.T)
        self._rents = np.zeros(self._room.shape)

    def worth(self, prices: Floats) -> Floats:
        profit, size = np.ascontiguousarray(prices.T), self._size
        rents = self._rents
        for guess in self._guesses(profit):
            rents = np.where((self._bound(profit, guess) < self._bound(profit, rents))[:, None], guess, rents)
        for _ in range(_SWEEPS):
            for resource in range(size.shape[1]):
                rents[:, resource] = 0
                rents[:, resource] = self._best_rent(profit - rents @ size.T, resource)
        self._rents = rents
        return self._bound(profit, rents)

    def close_look(self, prices: Floats, number: int) -> float:
        """A tighter bound for one class: its knapsack as a linear program, with the resources in grains too."""
        size, room, most = self._classes.takes, self._classes.room[number], self._most[number]
        scale = np.ldexp(1.0, -np.frexp(room)[1])
        columns = Columns.of(prices[:, number], (*np.indices(size.shape), -size * scale))
        program = Program(0.0, columns, np.zeros(len(most)), most, -room * scale, np.zeros(len(room), np.bool_))
        program.solve(StopCriterion())
        return program.proof(program.prices)

    def _guesses(self, profit: Floats) -> list[Floats]:
        """One resource at a time can get stuck where two are scarce, so it starts from a fit to the prices."""
        scale, mean = self._size.max(axis=0).clip(1e-100), profit.mean(axis=0)
        weight = 1 / (self._size / scale).max(axis=1).clip(1e-3)
        fitted = np.ones(len(mean), np.bool_)
        guesses = []
        for _ in range(3):  # Copies that limits make dear lie above the fit, and are left out of the next.
            fit = np.linalg.lstsq((self._size / scale * weight[:, None])[fitted], (mean * weight)[fitted])[0]
            rent = fit.clip(0) / scale
            guesses.append(np.tile(rent, (len(profit), 1)))
            if (below := mean <= 1.02 * self._size @ rent).any():
                fitted = below
        return guesses

    def _best_rent(self, profit: Floats, resource: int) -> Floats:
        """The profit for a unit of the first copy that no longer fits, taking the most profitable first."""
        size = self._size[:, resource]
        density = np.where(size > 0, profit / np.where(size > 0, size, 1), 0).clip(0)
        order = np.argsort(-density, axis=1)
        over = np.cumsum(np.take_along_axis(self._most * size, order, 1), axis=1) > self._room[:, resource, None]
        rows = np.arange(len(order))
        return np.asarray(density[rows, order[rows, over.argmax(axis=1)]] * over[:, -1], np.float64)

    def _bound(self, profit: Floats, rents: Floats) -> Floats:
        above = (self._most * (profit - rents @ self._size.T).clip(0)).sum(axis=1)
        rounding = 1e-12 * (self._most * np.abs(profit)).sum(axis=1)
        return np.asarray((rents * self._room).sum(axis=1) + above + rounding, np.float64)
