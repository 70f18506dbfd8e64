"""The column generation loop: solve the restricted master, price new columns at its dual prices, and repeat."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from stowplan_optimizer.columns.master import Master
from stowplan_optimizer.instance import Floats
from stowplan_optimizer.relaxation.program import Columns, ProgramStatus
from stowplan_optimizer.stop_criterion import StopCriterion

_FEWEST_KEPT = 600
_KEPT_PER_ROW = 3


class PricedColumns(NamedTuple):
    """What one round of pricing found: new columns, and a bound on the full master problem."""

    columns: Columns
    bound: float  # proved, or infinite
    exact: bool  # no better column exists


class Pricer(Protocol):
    """The pricing problem of column generation."""

    def __call__(self, prices: Floats, /, *, thorough: bool) -> PricedColumns:
        """Columns with a positive reduced profit at these dual prices. Only a thorough call tries hard for a bound."""


@dataclass
class ColumnProgress:
    """The values and the best bound of a run of column generation so far."""

    values: list[float] = field(default_factory=list)  # of the restricted master, round by round: no proof
    bound: float = math.inf
    solved: bool = False  # the master is at an optimum over the columns that it has

    @property
    def value(self) -> float:
        return self.values[-1] if self.values else -math.inf

    def tails_off(self, rounds: int, gain: float) -> bool:
        """Whether so many rounds in a row have together gained no more than `gain`."""
        return len(self.values) > rounds and self.value - self.values[-1 - rounds] <= gain


def generate(
    master: Master,
    pricer: Pricer,
    criterion: StopCriterion,
    enough: Callable[[ColumnProgress], bool] = lambda _: False,
    *,
    smoothing: float = 0.0,
    centre: Floats | None = None,
    thorough: bool = True,
    prune: bool = True,
) -> ColumnProgress:
    """Add columns until none has a positive reduced profit, the criterion is met, or the progress is `enough`.

    Dual prices oscillate, so with `smoothing` the pricer first sees their running mean, which starts at `centre`.
    """
    progress = ColumnProgress()
    while True:
        progress.solved = master.solve(criterion) is ProgramStatus.OPTIMAL
        if not progress.solved:
            return progress
        progress.values.append(master.value)
        if enough(progress) or criterion.is_met(master.iterations):
            return progress
        prices = master.prices
        master.iterations += 1 + len(prices) * (100 + master.highs.getInfo().simplex_iteration_count) // 5_000
        attempts = [(prices, False), (prices, True)][: 1 + thorough]
        if smoothing and centre is not None:
            centre = smoothing * centre + (1 - smoothing) * prices
            attempts.insert(0, (centre, False))
        for centre, hard in attempts:
            priced = pricer(centre, thorough=hard)
            master.iterations += hard * (len(prices) // 10)
            progress.bound = min(progress.bound, priced.bound)
            paying = priced.columns.where(priced.columns.reduced(prices) > 5e-7 * master.unit)
            if paying.width or (priced.exact and centre is prices):
                break
        if not paying.width:
            return progress
        # Pruning only after a gain rules out cycles.
        if prune and not progress.tails_off(1, 0.0):
            master.prune(max(_FEWEST_KEPT, _KEPT_PER_ROW * len(prices)))
        master.add(paying)
