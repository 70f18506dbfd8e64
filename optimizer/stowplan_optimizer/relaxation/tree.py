"""Best-first branch and bound on the integer variables of a relaxation."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from stowplan_optimizer.instance import Floats
from stowplan_optimizer.relaxation.lattice import Lattice
from stowplan_optimizer.relaxation.program import Columns
from stowplan_optimizer.stop_criterion import StopCriterion

# Given limits on the choices: a proved bound, and the relaxation's values of the choices if it was solved.
Relax = Callable[[Floats, Floats], tuple[float, Floats | None]]


class Variables(Protocol):
    """The integer variables. Those in `prices` count the open hosts of each price, and are branched on first."""

    lower: Floats
    upper: Floats
    columns: Columns
    prices: slice


@dataclass(order=True)
class TreeNode:
    """A subproblem: the limits that branching has set, its bound, and the variable to branch on next."""

    rank: tuple[float, int]  # the best bound first, and of equal ones the newest
    limits: tuple[tuple[int, float, float], ...] = field(compare=False)
    split: tuple[int, float] | None = field(compare=False)
    values: Floats | None = field(compare=False)

    @property
    def bound(self) -> float:
        return -self.rank[0]


class Tree:
    """The open nodes, as a heap. The best of them bounds every answer, so the search may stop at any time."""

    def __init__(self, choices: Variables, lattice: Lattice, relax: Relax, *, whole: float, method: str) -> None:
        """A value within `whole` of a whole number is not branched on. The bounds are credited to `method`."""
        self._method = method
        self._choices, self._lattice, self._relax, self._whole = choices, lattice, relax, whole
        self.nodes = 0
        self._open = [self._visit((), math.inf)]

    @property
    def best(self) -> TreeNode:
        return self._open[0]

    def grow(self, criterion: StopCriterion, nodes: int) -> None:
        """Branch until the tree has this many nodes or its best cannot be split, and report each better bound."""
        incumbent = criterion.incumbent
        incumbent.tighten(self.best.bound, self._method)
        while self.nodes < nodes and self.best.split and not criterion.is_met():
            for child in self._children(heapq.heappop(self._open)):
                heapq.heappush(self._open, child)
            incumbent.tighten(self.best.bound, self._method)

    def _children(self, parent: TreeNode) -> list[TreeNode]:
        assert parent.split
        variable, value = parent.split
        limits = (variable, -math.inf, math.floor(value)), (variable, math.ceil(value), math.inf)
        return [self._visit((*parent.limits, limit), parent.bound) for limit in limits]

    def _visit(self, limits: tuple[tuple[int, float, float], ...], inherited: float) -> TreeNode:
        lower, upper = self._choices.lower.copy(), self._choices.upper.copy()
        for variable, least, most in limits:
            lower[variable], upper[variable] = max(lower[variable], least), min(upper[variable], most)
        bound, values = self._relax(lower, upper)
        self.nodes += 1
        split = None
        if values is not None:
            values = np.clip(values, lower, upper)
            split = self._split(values)
        rank = -min(self._lattice.floor(bound), inherited), -self.nodes
        return TreeNode(rank, limits, split, values)

    def _split(self, values: Floats) -> tuple[int, float] | None:
        apart = np.abs(values - np.rint(values))
        apart[apart <= self._whole * np.maximum(values, 1)] = 0
        stake = np.abs(self._choices.columns.profit)
        stake = stake + (stake.max(initial=0) or 1) * 1e-9
        stake[self._choices.prices] = stake.max(initial=0) * 1e3
        if not apart.any():
            return None
        variable = int(np.argmax(apart * stake))
        return variable, float(values[variable])
