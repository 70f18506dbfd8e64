"""Rounds a bound down to a value that the objective can take."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Floats, Instance
from stowplan_optimizer.stop_criterion import tolerance

_DECIMALS = 10.0 ** np.arange(10)


def common_unit(numbers: Floats) -> float:
    """The greatest decimal, or decimal share of the least, of which all are whole multiples; 0 if there is none."""
    sizes = np.unique(np.abs(numbers[numbers != 0]))
    if not len(sizes):
        return 0.0
    for scale in (*_DECIMALS, *(_DECIMALS / sizes[0])):
        if sizes[-1] * scale < 1e12:
            scaled = sizes * scale
            whole = np.rint(scaled)
            if (np.abs(scaled - whole) <= 2e-15 * scaled).all():
                return float(np.gcd.reduce(whole.astype(np.int64)) / scale)
    return 0.0


@dataclass(frozen=True)
class Lattice:
    """The values that the objective can take: `offset` plus a whole multiple of `step`. With a step of 0, any value."""

    offset: float
    step: float

    @classmethod
    def of(cls, instance: Instance) -> Self:
        items = len(instance.count)
        sure = ~instance.optional[instance.item_service] & (instance.minimum == instance.count)
        sure &= instance.variant_row == NOWHERE
        fire_up, moves = instance.fire_up_cost, np.unique(instance.move_cost)
        steps = [
            instance.value[:items][~sure],
            instance.value[items:],
            instance.penalty[instance.optional],
            instance.cost + fire_up,
            np.array([fire_up * instance.has_lifetimes]),
            np.outer(moves, [1, *instance.distance_weight]).ravel(),
        ]
        return cls(math.fsum((instance.value[:items] * instance.count)[sure]), common_unit(np.concatenate(steps)))

    def floor(self, bound: float, doubt: float = 0.0) -> float:
        """The greatest objective up to `bound`, which may be too low by `doubt` steps."""
        if not self.step or math.isinf(bound):
            return bound
        slack = 1e-12 * (abs(bound) + abs(self.offset)) / self.step + 1e-9 + doubt
        steps = math.floor((bound - self.offset) / self.step + slack)
        return bound if slack > 0.1 else self.offset + steps * self.step

    def beats(self, bound: float, objective: float) -> bool:
        """Whether `bound` leaves room for an answer better than `objective`."""
        return self.floor(bound) > (objective if math.isinf(objective) else objective + tolerance(objective))
