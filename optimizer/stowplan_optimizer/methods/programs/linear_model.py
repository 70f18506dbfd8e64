"""A mixed-integer linear model that is built from NumPy arrays, and that HiGHS or CP-SAT can solve."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stowplan_optimizer.bounds import quick_bound
from stowplan_optimizer.instance import Bools, Floats, Instance, Ints
from stowplan_optimizer.methods import too_large
from stowplan_optimizer.stop_criterion import StopCriterion

MOST_VARIABLES = 500_000
MOST_ENTRIES = 6_000_000

Indices = NDArray[np.int64]
Shape = int | tuple[int, ...]
Listener = Callable[[Floats], None]  # told the values of each better solution


class Hint(NamedTuple):
    """Values of some variables, for a solver to start from."""

    variables: Indices
    values: Floats


class SolverResult(NamedTuple):
    """The best solution that a solver found, if any, and its bound."""

    values: Floats | None
    bound: float  # -inf if the model has no solution

    def prove(self, instance: Instance, criterion: StopCriterion) -> None:
        """Record the bound. A solver that was stopped early knows less than the material bound does."""
        criterion.incumbent.tighten(max(self.bound, criterion.incumbent.objective))
        if not criterion.proved():
            criterion.incumbent.tighten(quick_bound(instance))


class Matrix(NamedTuple):
    """The constraints in compressed sparse row form: row `r` has the entries `start[r]` to `start[r + 1]`."""

    start: Ints
    variable: Ints
    amount: Floats
    lower: Floats
    upper: Floats

    def largest(self) -> Floats:
        """The size of each row's largest entry."""
        largest = np.zeros(len(self.lower))
        np.maximum.at(largest, self.entry_rows(), np.abs(self.amount))
        return largest

    def entry_rows(self) -> Indices:
        return np.repeat(np.arange(len(self.lower)), np.diff(self.start))


def refuse_if_large(name: str, variables: int, entries_each: float, instead: str = "auto") -> None:
    entries = int(variables * entries_each)
    if variables > MOST_VARIABLES or entries > MOST_ENTRIES:
        raise too_large(name, f"its program has {variables:,} variables and about {entries:,} coefficients", instead)


class LinearModel:
    """Maximise `constant + profit @ x` over non-negative variables."""

    def __init__(self) -> None:
        self.constant = 0.0
        self.lower, self.upper, self.profit = np.empty(0), np.empty(0), np.empty(0)
        self.integer: Bools = np.empty(0, np.bool_)
        self._row_count = 0
        self._row_limits: list[Floats] = [np.empty((2, 0))]
        self._cells: list[Indices] = [np.empty(0, np.int64)]
        self._amounts: list[Floats] = [np.empty(0)]

    def variables(self, shape: Shape, upper: ArrayLike = 1, profit: ArrayLike = 0, *, integer: bool = True) -> Indices:
        """CP-SAT takes every variable as an integer: `integer` is false for those that come out whole anyway."""
        indices = len(self.lower) + np.arange(np.prod(shape)).reshape(shape)
        self.lower = np.append(self.lower, np.zeros(shape))
        self.upper = np.append(self.upper, np.broadcast_to(upper, shape))
        self.profit = np.append(self.profit, np.broadcast_to(profit, shape))
        self.integer = np.append(self.integer, np.full(shape, integer))
        return indices

    def rows(self, shape: Shape, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> Indices:
        indices = self._row_count + np.arange(np.prod(shape)).reshape(shape)
        self._row_count += indices.size
        self._row_limits.append(np.stack([np.broadcast_to(limit, shape).ravel() for limit in (lower, upper)]))
        return indices

    def add(self, rows: ArrayLike, variables: ArrayLike, amounts: ArrayLike = 1) -> None:
        """Add terms to rows. The three arrays broadcast."""
        row, variable, amount = np.broadcast_arrays(rows, variables, amounts)
        self._cells.append((row.astype(np.int64) << 32 | variable)[amount != 0])
        self._amounts.append(amount[amount != 0].astype(np.float64))

    def at_most(self, small: Indices, large: Indices, factor: ArrayLike = 1) -> Indices:
        """New rows that say `small - factor * large <= 0`."""
        rows = self.rows(np.broadcast_shapes(small.shape, large.shape), upper=0)
        self.add(rows, small)
        self.add(rows, large, np.negative(factor))
        return rows

    def matrix(self) -> Matrix:
        cells, cell = np.unique(np.concatenate(self._cells), return_inverse=True)
        amounts = np.bincount(cell, np.concatenate(self._amounts), len(cells)).astype(np.float64)
        start = np.searchsorted(cells >> 32, np.arange(self._row_count + 1)).astype(np.int32)
        lower, upper = np.concatenate(self._row_limits, axis=1)
        return Matrix(start, (cells & 0xFFFFFFFF).astype(np.int32), amounts, lower, upper)
