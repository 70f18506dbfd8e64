"""A start for the search when moves are limited: empty the nodes that cost most for each of their pods."""

import time

import numpy as np

from stowplan.plan.step import PodStep
from stowplan.planning import tidying
from stowplan.planning.context import PlanningContext
from stowplan.planning.effort import Effort
from stowplan.planning.planning_pass import Candidate, PlanningPass
from stowplan.planning.settings import PlanSettings
from stowplan.state.node_table import Floats, Mask

_MOST_CELLS = 50_000_000  # of the knapsack's table


def greedy_start(pass_: PlanningPass, candidate: Candidate) -> Candidate:
    """The better of two greedy extensions of the candidate. The trial shows the one before, and the result after.

    The first takes the nodes by price per pod. The second starts with those that a knapsack picks, and keeps pods off
    them, from where they would move again.
    """
    found = []
    for first in (None, _best_to_empty(pass_, candidate.moves)):
        steps = tidying.empty_nodes(pass_, candidate.moves, first)
        found.append(pass_.candidate(candidate.steps + steps))
        pass_.trial.undo(steps)
    best = max(found, key=lambda each: each.score)
    pass_.trial.show(best.layout)
    return best


def greedy_steps(context: PlanningContext, max_moves: int) -> list[PodStep]:
    """Steps by price per pod. A plan limited to the moves of any first part of them saves at least as much."""
    effort = Effort(PlanSettings(), len(context.trial.homes), clock=time.monotonic, stop=None, progress=None)
    steps = tidying.empty_nodes(PlanningPass(context, effort, max_moves, None), 0)
    context.trial.undo(steps)
    return steps


def _best_to_empty(pass_: PlanningPass, moves_made: int) -> Mask:
    """The nodes that save most together for the moves that are left, if every pod finds room."""
    trial, pods = pass_.trial, pass_.trial.pod_counts()
    kept = trial.state.table.mask(node for key, node in trial.homes.items() if _stays(pass_, key))
    saving = trial.price - pass_.move_cost * pods
    nodes = np.flatnonzero(trial.paid & ~kept & (saving > 0))
    moves = int(min(max(0, pass_.move_limit - moves_made), pods[nodes].sum()))
    mask = np.zeros_like(kept)
    mask[nodes[knapsack(saving[nodes], pods[nodes], moves)]] = True
    return mask


def knapsack(values: Floats, weights: Floats, capacity: int) -> list[int]:
    """The items worth most within the capacity, for whole weights. If that is too much work, the densest ones."""
    if len(values) * capacity > _MOST_CELLS:
        densest = np.argsort(-values / weights, kind="stable")
        return list(densest[weights[densest].cumsum() <= capacity])
    best, taken = np.zeros(capacity + 1), np.zeros((len(values), capacity + 1), np.bool_)
    for item in np.flatnonzero(weights <= capacity):
        weight = int(weights[item])
        with_it = best[: capacity + 1 - weight] + values[item]
        taken[item, weight:] = with_it > best[weight:]
        best[weight:] = np.maximum(best[weight:], with_it)
    chosen = []
    for number in reversed(range(len(values))):
        if taken[number, capacity]:
            chosen.append(number)
            capacity -= int(weights[number])
    return chosen


def _stays(pass_: PlanningPass, key: str) -> bool:
    return key not in pass_.movable and pass_.trial.state.pods[key].keeps_node
