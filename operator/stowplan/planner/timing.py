"""Gives the pods that start anyway the nodes in use that they keep alive least. This adds no move and no cost."""

import math
from itertools import islice

import numpy as np

from stowplan.planner.board import Board
from stowplan.planner.harm import Harm
from stowplan.services.forecast.lifetimes import Lifetimes
from stowplan.services.forecast.node_time import added_hours

_MOST_TRIED = 8
# Among nodes that are all overdue, as in an old dump, this prefers the one that was to end last.
_OVERDUE_WEIGHT = 1e-9


def by_lifetimes(board: Board, harm: Harm, lifetimes: Lifetimes, now: float) -> bool:
    """Returns whether anything changed."""
    starting = [board.state.pods[key] for key, node in sorted(board.away.items()) if node and key not in board.homes]
    if not starting:
        return False

    def drained_at(node: str) -> float:
        return lifetimes.busy_until(board.state.pods_on(node), now)

    until, before = np.array([drained_at(node) for node in board.nodes]), dict(board.away)
    ends = {pod.key: lifetimes.end_of(pod, now) for pod in starting if not pod.daemon}
    if not np.isfinite(until).any() and min(ends.values(), default=math.inf) == math.inf:
        return False
    for key in sorted(ends, key=lambda key: -ends[key]):
        pod = board.state.pods[key]
        here = board.put(pod, None).source or ""
        until[board.position[here]] = drained_at(here)
        overdue = now - np.clip(until, 0, now)
        cost = board.price * added_hours(ends[key], until, now) + _OVERDUE_WEIGHT * overdue
        better = board.open & board.paid & (cost < cost[board.position[here]])
        for node in (*islice(board.fitting(pod, better, cost), _MOST_TRIED), here):
            board.put(pod, node)
            if not harm.culprits([key]):
                break
        until[board.position[node]] = max(until[board.position[node]], ends[key])
    return board.away != before
