"""Solves a `LinearModel` with OR-Tools' CP-SAT. One iteration of the stop criterion is one conflict."""

import math
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from ortools.sat.python import cp_model

from stowplan_optimizer.methods.programs.linear_model import Hint, LinearModel, Listener, Matrix, SolverResult
from stowplan_optimizer.stop_criterion import StopCriterion

_WORKERS = 8  # with fewer, CP-SAT leaves out some of its best strategies, however few the cores
_EXACT_UP_TO = 2.0**40
_PRECISION = 2.0**32
_UNLIMITED = 2**62
_POLL_SECONDS = 0.05


def solve(
    model: LinearModel, criterion: StopCriterion, seed: int, hint: Hint | None, listener: Listener | None = None
) -> SolverResult:
    loaded = None if criterion.is_met() else _loaded(model, hint)
    if loaded is None or criterion.is_met():  # loading a large model takes seconds
        return SolverResult(None, math.inf)
    solver = cp_model.CpSolver()
    settings = solver.parameters
    settings.max_time_in_seconds, settings.relative_gap_limit = criterion.remaining(), criterion.gap
    settings.random_seed, settings.catch_sigint_signal, settings.absolute_gap_limit = seed % 2**31, False, 0
    settings.num_workers = _WORKERS if criterion.iterations is None else 1
    if criterion.iterations is not None:
        settings.max_number_of_conflicts = min(criterion.iterations, _UNLIMITED)
    with ThreadPoolExecutor(1) as executor:
        running = executor.submit(solver.solve, loaded, _Relay(listener) if listener else None)
        while not wait([running], _POLL_SECONDS).done:
            if criterion.is_met():
                solver.stop_search()
    if running.result() == cp_model.INFEASIBLE:
        return SolverResult(None, -math.inf)
    if running.result() not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return SolverResult(None, math.inf)
    return SolverResult(np.array(solver.response_proto.solution, np.float64), solver.best_objective_bound)


class _Relay(cp_model.CpSolverSolutionCallback):  # type: ignore[misc]
    def __init__(self, listener: Listener) -> None:
        super().__init__()
        self._listener = listener

    def on_solution_callback(self) -> None:
        self._listener(np.array(self.response_proto.solution, np.float64))


def _whole(matrix: Matrix) -> Matrix:
    """Scale and round rows to integers. Only rows with no lower limit need it, and none gets tighter."""
    rows, largest = matrix.entry_rows(), matrix.largest()
    inexact = (np.bincount(rows, matrix.amount % 1, len(largest)) > 0) | (largest > _EXACT_UP_TO)
    scale = np.where(inexact, _PRECISION / np.maximum(largest, 1e-290), 1)
    upper = np.floor(matrix.upper * scale) + inexact
    return matrix._replace(amount=np.floor(matrix.amount * scale[rows]), upper=upper)


def _loaded(model: LinearModel, hint: Hint | None) -> Any:
    loaded, matrix = cp_model.CpModel(), _whole(model.matrix())
    proto = loaded.proto
    for domain in np.column_stack([model.lower, model.upper]).astype(np.int64).tolist():
        proto.variables.add().domain.extend(domain)
    variables, amounts, start = matrix.variable.tolist(), matrix.amount.astype(np.int64).tolist(), matrix.start.tolist()
    domains = np.column_stack([matrix.lower, matrix.upper]).clip(-_UNLIMITED, _UNLIMITED).astype(np.int64).tolist()
    for row, domain in enumerate(domains):
        linear = proto.constraints.add().linear
        linear.vars.extend(variables[start[row] : start[row + 1]])
        linear.coeffs.extend(amounts[start[row] : start[row + 1]])
        linear.domain.extend(domain)
    objective, counted = proto.floating_point_objective, np.flatnonzero(model.profit)
    objective.vars.extend(counted.tolist())
    objective.coeffs.extend(model.profit[counted].tolist())
    objective.offset, objective.maximize = model.constant, True
    if hint:
        proto.solution_hint.vars.extend(hint.variables.tolist())
        proto.solution_hint.values.extend(hint.values.astype(np.int64).tolist())
    return loaded
