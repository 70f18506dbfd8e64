"""Solves a `LinearModel` with HiGHS. One iteration of the stop criterion is one node of its branch and bound."""

import math
from typing import Any

import highspy
import numpy as np

from stowplan_optimizer.instance import Floats
from stowplan_optimizer.methods.programs.linear_model import Hint, Indices, LinearModel, Listener, SolverResult
from stowplan_optimizer.relaxation.program import profit_unit
from stowplan_optimizer.stop_criterion import StopCriterion

_Status = highspy.HighsModelStatus
_INTEGER_LIMIT = 2**31 - 1


def solve(
    model: LinearModel, criterion: StopCriterion, seed: int, hint: Hint | None, listener: Listener | None = None
) -> SolverResult:
    highs, unit = _loaded(model), profit_unit(model.profit)
    highs.setOptionValue("random_seed", seed % _INTEGER_LIMIT)
    highs.setOptionValue("mip_rel_gap", min(criterion.gap, 1.0))
    if criterion.iterations is not None:
        highs.setOptionValue("mip_max_nodes", min(criterion.iterations, _INTEGER_LIMIT))
    if hint:
        highs.setSolution(len(hint.values), hint.variables.astype(np.int32), hint.values)
    if listener:
        highs.cbMipImprovingSolution += lambda event: listener(np.array(event.data_out.mip_solution))
    highs.cbMipInterrupt += lambda event: event.interrupt(criterion.is_met())
    if not _run(highs, criterion):
        return SolverResult(None, math.inf)
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == _Status.kInfeasible:
        return SolverResult(None, -math.inf)
    is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    ended_well = status in (_Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit)
    bound = -info.mip_dual_bound * unit if ended_well and info.mip_node_count >= 0 else math.inf
    return SolverResult(np.array(highs.getSolution().col_value) if is_feasible else None, bound)


class LinearProgram:
    """A model without integers that is solved for one objective after another, each from the last vertex."""

    def __init__(self, model: LinearModel, variables: Indices) -> None:
        self._highs, self._variables = _loaded(model), variables
        self._highs.setOptionValue("solver", "simplex")

    def maximise(self, profit: Floats, criterion: StopCriterion) -> Floats | None:
        """An optimal vertex, or None if the criterion is met first."""
        highs = self._highs
        highs.changeColsCost(profit.size, self._variables.ravel().astype(np.int32), -profit.ravel())
        highs.cbSimplexInterrupt.clear()
        highs.cbSimplexInterrupt += lambda event: event.interrupt(criterion.is_met())
        if not _run(highs, criterion) or highs.getModelStatus() != _Status.kOptimal:
            return None
        highs.setOptionValue("simplex_strategy", 4)  # primal: the vertex stays feasible
        values: Floats = np.array(highs.getSolution().col_value)[self._variables]
        return values


def _run(highs: Any, criterion: StopCriterion) -> bool:
    if criterion.is_met():
        return False
    highs.setOptionValue("time_limit", highs.getRunTime() + criterion.remaining())
    highs.run()
    return True


def _loaded(model: LinearModel) -> Any:
    matrix, unit = model.matrix(), profit_unit(model.profit)
    largest = matrix.largest()
    scale = np.where((largest > 1e4) | ((largest < 1) & (largest > 0)), largest, 1)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.passModel(
        len(model.profit),
        len(matrix.lower),
        len(matrix.amount),
        highspy.MatrixFormat.kRowwise,
        highspy.ObjSense.kMinimize,
        -model.constant / unit,
        -model.profit / unit,
        model.lower,
        model.upper,
        matrix.lower / scale,
        matrix.upper / scale,
        matrix.start[:-1],
        matrix.variable,
        matrix.amount / scale[matrix.entry_rows()],
        model.integer.astype(np.int32),
    )
    return highs
