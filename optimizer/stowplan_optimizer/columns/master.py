"""The restricted master problem of column generation."""

import math
from typing import NamedTuple

import highspy
import numpy as np

from stowplan_optimizer.instance import Bools, Floats, Ints
from stowplan_optimizer.relaxation.program import Columns, Program


class MasterSnapshot(NamedTuple):
    """The master's columns and simplex basis at one moment, for a dive to backtrack to."""

    columns: Columns
    usable: Bools
    basis: highspy.HighsBasis


class Master(Program):
    """A linear program to which columns can be added, and from which they can be removed.

    Its variables are, in order: the bounded (`boxed`) ones, the artificial ones, and the generated columns.
    """

    def __init__(
        self, constant: float, boxed: Columns, lower: Floats, upper: Floats, need: Floats, equal: Bools
    ) -> None:
        super().__init__(constant, boxed, lower, upper, need, equal)
        self.columns = Columns.joined([])
        self.usable = np.empty(0, np.bool_)
        self.iterations = 0  # for the stop criterion: about a millisecond each, as in the search
        self._first = boxed.width

    def add_artificials(self, rows: Ints, cost: float) -> None:
        """Add a costly artificial variable to each of these rows, to keep the program feasible. Bounds ignore them."""
        artificials = Columns.of(np.full(len(rows), -cost), (np.arange(len(rows)), rows, 1.0))
        self._append(artificials, np.zeros(len(rows)), np.full(len(rows), math.inf))
        self._first += len(rows)

    def add(self, columns: Columns) -> None:
        self._append(columns, np.zeros(columns.width), np.full(columns.width, math.inf))
        self.columns = Columns.joined([self.columns, columns])
        self.usable = np.concatenate([self.usable, np.ones(columns.width, np.bool_)])

    def forbid(self, unwanted: Bools) -> None:
        """Take columns out of use. Those in the basis stay in the solver, at 0, so that it keeps its warm start."""
        basic = np.zeros(self._first + self.columns.width, np.bool_)
        if self.highs.getBasis().valid:
            status, variables = self.highs.getBasicVariables()
            if status == highspy.HighsStatus.kOk:
                basic[variables[variables >= 0]] = True
        basic = basic[self._first :]
        held = self._variables(unwanted & self.usable & basic)
        self.highs.changeColsBounds(len(held), held, np.zeros(len(held)), np.zeros(len(held)))
        self.usable = self.usable & ~unwanted
        keep = self.usable | basic
        gone = self._variables(~keep)
        self.highs.deleteCols(len(gone), gone)
        self.columns, self.usable = self.columns.where(keep), self.usable[keep]

    def save(self) -> MasterSnapshot:
        return MasterSnapshot(self.columns, self.usable, self.highs.getBasis())

    def restore(self, saved: MasterSnapshot) -> None:
        """Go back to the columns and the basis of an earlier moment."""
        gone = self._variables(np.ones(self.columns.width, np.bool_))
        self.highs.deleteCols(len(gone), gone)
        self._append(saved.columns, np.zeros(len(saved.usable)), np.where(saved.usable, math.inf, 0))
        self.columns, self.usable = saved.columns, saved.usable
        self.highs.setBasis(saved.basis)

    def prune(self, most: int) -> None:
        """Keep about this many columns: the best at the last prices."""
        if self.columns.width > most:
            reduced = self.columns.reduced(self.prices)
            self.forbid(reduced < min(np.sort(reduced)[-most * 2 // 3], -1e-7 * self.unit))

    def uses(self) -> Floats:
        """The value of each column at the last optimum. Add no column in between."""
        return self.values()[self._first :]

    def in_use(self) -> tuple[Columns, Floats]:
        """The columns with a positive value at the last optimum, and their values."""
        values = self.uses()
        return self.columns.where(values > 1e-7), values[values > 1e-7]

    def uses_artificials(self) -> bool:
        return bool(self.values()[self.boxed.width : self._first].sum() > 1e-6)

    def _variables(self, columns: Bools) -> Ints:
        return (np.flatnonzero(columns) + self._first).astype(np.int32)
