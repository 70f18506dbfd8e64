"""A linear program that HiGHS solves again and again from its last basis, and the bounds that its dual prices prove."""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple, Self

import highspy
import numpy as np

from stowplan_optimizer.instance import Bools, Floats, Ints
from stowplan_optimizer.instance.arrays import offsets
from stowplan_optimizer.stop_criterion import StopCriterion

# Added to every proof for each unit of the terms summed: several hundred times the rounding error of one operation.
ROUNDING = 1e-13
_PIVOTS_BETWEEN_CHECKS = 1500
_MOST_CHECKS = 200
_LARGEST_PROFIT = 1e6
_INTEGER_GAP, _INTEGER_NODES = 0.002, 40


def profit_unit(profit: Floats) -> float:
    """Solvers' tolerances are absolute, so they see the least profit as 1 where the greatest allows."""
    sizes = np.abs(profit[profit != 0])
    return max(float(sizes.min()), float(sizes.max()) / _LARGEST_PROFIT) if len(sizes) else 1.0


class Columns(NamedTuple):
    """Sparse columns: entry `e` puts `amount[e]` in `row[e]` of `column[e]`. Entries are sorted by column."""

    profit: Floats
    column: Ints
    row: Ints
    amount: Floats

    @classmethod
    def of(cls, profit: Floats, *entries: tuple[object, object, object]) -> Self:
        """From (column, row, amount) triples of arrays that broadcast. Amounts for one cell are summed."""
        flat = [[part.ravel() for part in np.broadcast_arrays(*map(np.asarray, triple))] for triple in entries]
        column, row, amount = (np.concatenate([np.empty(0), *(triple[k] for triple in flat)]) for k in range(3))
        cells, cell = np.unique(column.astype(np.int64) << 32 | row.astype(np.int64), return_inverse=True)
        sums = np.bincount(cell, amount, len(cells)).astype(np.float64)
        cells = cells[sums != 0]
        return cls(profit, (cells >> 32).astype(np.int32), (cells & 0xFFFFFFFF).astype(np.int32), sums[sums != 0])

    @classmethod
    def joined(cls, parts: Sequence["Columns"]) -> Self:
        if not parts:
            return cls(np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
        firsts = offsets([part.width for part in parts])
        shifted = (part._replace(column=part.column + first) for part, first in zip(parts, firsts, strict=False))
        return cls(*map(np.concatenate, zip(*shifted, strict=True)))

    @property
    def width(self) -> int:
        return len(self.profit)

    @property
    def start(self) -> Ints:
        return np.searchsorted(self.column, np.arange(self.width + 1)).astype(np.int32)

    def total(self, entries: Floats | Bools) -> Floats:
        """For each column, the sum of a number given for each entry."""
        return np.bincount(self.column, entries, self.width).astype(np.float64, copy=False)

    def reduced(self, prices: Floats) -> Floats:
        return self.profit + self.total(self.amount * prices[self.row])

    def activity(self, values: Floats, rows: int) -> Floats:
        return np.bincount(self.row, self.amount * values[self.column], rows).astype(np.float64, copy=False)

    def where(self, keep: Bools) -> "Columns":
        kept = keep[self.column]
        number = np.cumsum(keep, dtype=np.int32) - 1
        return Columns(self.profit[keep], number[self.column[kept]], self.row[kept], self.amount[kept])


class ProgramStatus(Enum):
    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNFINISHED = auto()


class Program:
    """Maximise `constant + profit @ x`, where each row's activity is at least its `need`, or equal to it.

    The `boxed` variables come first and lie between `lower` and `upper`. Others may be added, and have no upper limit.
    """

    def __init__(
        self, constant: float, boxed: Columns, lower: Floats, upper: Floats, need: Floats, equal: Bools
    ) -> None:
        self.constant, self.boxed, self.lower, self.upper = constant, boxed, lower, upper
        self.need, self.equal = need, equal
        self.prices = np.zeros(len(need))
        self.value = -math.inf
        self.unit = profit_unit(boxed.profit)
        self.highs = highspy.Highs()
        options = {"output_flag": False, "presolve": "off", "solver": "simplex", "simplex_strategy": 0}
        options |= {"simplex_iteration_limit": _PIVOTS_BETWEEN_CHECKS, "simplex_dual_edge_weight_strategy": 1}
        for name, setting in options.items():
            self.highs.setOptionValue(name, setting)
        nothing = np.empty(0, np.int32)
        self.highs.addRows(len(need), need, np.where(equal, need, math.inf), 0, nothing, nothing, np.empty(0))
        self._append(boxed, lower, upper)

    def restrict(self, lower: Floats, upper: Floats) -> None:
        changed = np.flatnonzero((lower != self.lower) | (upper != self.upper)).astype(np.int32)
        self.highs.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self.lower, self.upper = lower, upper

    def require(self, need: Floats) -> None:
        changed = np.flatnonzero(need != self.need).astype(np.int32)
        most = np.where(self.equal, need, math.inf)
        self.highs.changeRowsBounds(len(changed), changed, need[changed], most[changed])
        self.need = need

    def add_rows(self, amounts: Floats, need: Floats) -> None:
        """Add dense rows over the boxed variables."""
        row, column = (index.astype(np.int32) for index in np.nonzero(amounts))
        entries = amounts[row, column]
        start = np.searchsorted(row, np.arange(len(need))).astype(np.int32)
        self.highs.addRows(len(need), need, np.full(len(need), math.inf), len(entries), start, column, entries)
        self.boxed = Columns.of(self.boxed.profit, self.boxed[1:], (column, row + len(self.need), entries))
        self.need = np.concatenate([self.need, need])
        self.equal = np.concatenate([self.equal, np.zeros(len(need), np.bool_)])

    def solve(self, criterion: StopCriterion) -> ProgramStatus:
        """Set `value` and `prices`. Neither is trusted: only `proof` proves anything."""
        for _ in range(_MOST_CHECKS):
            self.highs.run()
            status = self.highs.getModelStatus()
            if status != highspy.HighsModelStatus.kIterationLimit or criterion.is_met():
                break
        if status == highspy.HighsModelStatus.kInfeasible:
            return ProgramStatus.INFEASIBLE
        if status != highspy.HighsModelStatus.kOptimal:
            return ProgramStatus.UNFINISHED
        self._solution = self.highs.getSolution()
        self.prices = self._signed(np.array(self._solution.row_dual) * self.unit)
        self.value = self.constant - self.highs.getObjectiveValue() * self.unit
        return ProgramStatus.OPTIMAL

    def solve_in_integers(self, integers: int, criterion: StopCriterion, better_than: float) -> Floats | None:
        """A solution whose first so many variables are whole, after little branching. It proves nothing."""
        highs = self.highs
        highs.changeColsIntegrality(integers, np.arange(integers, dtype=np.int32), np.ones(integers, np.uint8))
        options = {"presolve": "on", "solver": "choose", "simplex_iteration_limit": 2**30, "mip_rel_gap": _INTEGER_GAP}
        options |= {"mip_max_nodes": _INTEGER_NODES, "objective_bound": (self.constant - better_than) / self.unit}
        for name, setting in (options | {"time_limit": highs.getRunTime() + criterion.remaining()}).items():
            highs.setOptionValue(name, setting)
        highs.cbMipInterrupt += lambda event: event.interrupt(criterion.is_met())
        highs.run()
        self.value = self.constant - highs.getObjectiveValue() * self.unit
        is_found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        return np.array(highs.getSolution().col_value) if is_found and self.value > better_than else None

    def values(self) -> Floats:
        """Of every variable, at the last optimum."""
        return np.array(self._solution.col_value)

    def proof(self, prices: Floats) -> float:
        """The Lagrangian bound: valid for any prices at which no unboxed variable has a positive reduced profit."""
        return self._lagrangian(self.constant, self.boxed, prices)

    def refutes(self, prices: Floats) -> bool:
        """Whether the rows, weighted by these prices, cannot be met. No unboxed variable may add to their sum."""
        return self._lagrangian(0.0, self.boxed._replace(profit=np.zeros(self.boxed.width)), prices) < 0

    def is_refuted(self) -> bool:
        """Check the solver's claim that a program with only boxed variables is infeasible."""
        _, found, ray = self.highs.getDualRay()
        return bool(found) and any(self.refutes(sign * np.array(ray)) for sign in (1, -1))

    def _lagrangian(self, constant: float, boxed: Columns, prices: Floats) -> float:
        prices = self._signed(prices)
        priced = boxed.amount * prices[boxed.row]
        reduced = boxed.profit + boxed.total(priced)
        # Rounding may hide that a reduced profit is positive, so each is raised before its variable is chosen.
        reduced += ROUNDING / 100 * (np.abs(boxed.profit) + boxed.total(np.abs(priced)))
        terms = np.concatenate(
            [[constant], reduced * np.where(reduced > 0, self.upper, self.lower), -prices * self.need]
        )
        bound = float(terms.sum() + ROUNDING * np.abs(terms).sum())
        return math.inf if math.isnan(bound) else bound

    def _signed(self, prices: Floats) -> Floats:
        return np.where(self.equal, prices, np.maximum(prices, 0))

    def _append(self, columns: Columns, lower: Floats, upper: Floats) -> None:
        costs, entries = -columns.profit / self.unit, len(columns.row)
        self.highs.addCols(columns.width, costs, lower, upper, entries, columns.start[:-1], columns.row, columns.amount)
