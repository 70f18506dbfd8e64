"""The last step of the papers' column generation: solves the restricted master as an integer program."""

import math
from collections.abc import Callable

import numpy as np

from stowplan_optimizer.columns.master import Master
from stowplan_optimizer.instance import Floats, Ints
from stowplan_optimizer.methods.programs import highs
from stowplan_optimizer.methods.programs.linear_model import Hint, LinearModel
from stowplan_optimizer.stop_criterion import StopCriterion


def solve_integer(
    master: Master,
    criterion: StopCriterion,
    seed: int,
    start: Ints | None,
    offer: Callable[[Ints], None],
    most: float = math.inf,
) -> None:
    """Offer the uses of each column in `start` and in every better solution. Its bound is no proof, and is dropped."""

    def listen(values: Floats) -> None:
        offer(np.rint(values[uses]).astype(np.int32))

    boxed, columns, model = master.boxed, master.columns, LinearModel()
    model.constant = master.constant
    choices = model.variables(boxed.width, master.upper, boxed.profit)
    uses = model.variables(columns.width, most, columns.profit)
    rows = model.rows(len(master.need), master.need, np.where(master.equal, master.need, math.inf))
    model.add(rows[boxed.row], choices[boxed.column], boxed.amount)
    model.add(rows[columns.row], uses[columns.column], columns.amount)
    if start is not None:
        offer(start)
    hint = None if start is None else Hint(uses, start.astype(np.float64))
    if (values := highs.solve(model, criterion, seed, hint, listen).values) is not None:
        listen(values)
