"""Two other ways to consolidate: draining one node at a time, as autoscalers do, and CP-SAT."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from ortools.sat.python import cp_model

from benchmarks.consolidation.trace import WAITING, Placement, Trace

# With every pod free to go to every node, the model of 500 nodes would have almost four million variables.
CP_SAT_TARGETS = 4
CP_SAT_MOST_PODS = 20_000


def drain(trace: Trace, seconds: float) -> np.ndarray:
    """The best of three orders of nodes: least used first, or most expensive for their load, or for their capacity."""
    trace = replace(trace, home=_bind_waiting(trace))
    orders = (
        lambda free: -(free / trace.room)[:, :2].min(axis=1),
        lambda free: -trace.price / ((trace.room - free) / trace.size.sum(axis=0))[:, :2].min(axis=1).clip(1e-12),
        lambda free: -trace.price / (trace.room / trace.size.sum(axis=0)).min(axis=1) - (free / trace.room)[:, 1],
    )
    return min((_drain(trace, order, time.monotonic() + seconds / 3) for order in orders), key=trace.cost)


def drain_by_price_per_pod(trace: Trace, most_moves: int) -> np.ndarray:
    def order(free: np.ndarray) -> np.ndarray:
        return -trace.price / (trace.room - free)[:, -1].clip(1)

    return _drain(trace, order, math.inf, most_moves)


def _bind_waiting(trace: Trace) -> np.ndarray:
    placement = Placement(trace)
    in_use = np.array([bool(pods) for pods in placement.pods])
    share = trace.size / trace.room.max(axis=0)
    for pod in sorted(np.flatnonzero(trace.home == WAITING), key=lambda pod: -share[pod].max()):
        if _best_fit(placement, pod, in_use) or _best_fit(placement, pod, ~in_use):
            in_use[placement.where[pod]] = True
    return placement.where


def _drain(
    trace: Trace, order: Callable[[np.ndarray], np.ndarray], deadline: float, moves_left: float = math.inf
) -> np.ndarray:
    """Empty a node whose pods all fit on the nodes in use, until there is none."""
    placement = Placement(trace)
    in_use = np.array([bool(pods) for pods in placement.pods])
    share = trace.size / trace.room.max(axis=0)
    drained = True
    while drained:
        drained = False
        for node in np.argsort(order(placement.free), kind="stable"):
            if time.monotonic() > deadline:
                return placement.where
            if in_use[node] and len(placement.pods[node]) <= moves_left:
                in_use[node] = False
                pods = sorted(placement.pods[node], key=lambda pod: -share[pod].max())
                if all(_best_fit(placement, pod, in_use) for pod in pods):
                    drained, moves_left = True, moves_left - len(pods)
                else:
                    in_use[node] = True
                    for pod in pods:
                        placement.put(pod, node)
    return placement.where


def _best_fit(placement: Placement, pod: int, allowed: np.ndarray) -> bool:
    left = placement.free - placement.trace.size[pod]
    nodes = np.flatnonzero(allowed & (left >= 0).all(axis=1))
    for node in nodes[np.argsort((left[nodes] / placement.trace.room[nodes])[:, :2].sum(axis=1), kind="stable")]:
        if placement.welcomes(pod, node):
            placement.put(pod, node)
            return True
    return False


def cp_sat(trace: Trace, seconds: float, seed: int) -> np.ndarray | None:
    """Solve the assignment model from today's placement. Each pod may stay, or go to one of a few random nodes."""
    if len(trace.pods) > CP_SAT_MOST_PODS or (trace.home == WAITING).any():
        return None
    random, model = np.random.default_rng(seed), cp_model.CpModel()
    used = [model.new_bool_var("") for _ in trace.nodes]
    guests: list[dict[int, cp_model.IntVar]] = [{} for _ in trace.nodes]
    for pod, home in enumerate(trace.home.tolist()):
        targets = {home, *random.integers(len(trace.nodes), size=CP_SAT_TARGETS).tolist()}
        for node in targets:
            guests[node][pod] = model.new_bool_var("")
            model.add_hint(guests[node][pod], node == home)
        model.add_exactly_one(guests[node][pod] for node in targets)
    for node, chosen in enumerate(guests):
        model.add_hint(used[node], bool((trace.home == node).any()))
        for sizes, room in zip(trace.size[list(chosen)].T.tolist(), trace.room[node].tolist(), strict=True):
            model.add(cp_model.LinearExpr.weighted_sum(list(chosen.values()), sizes) <= room * used[node])
        _keep_rivals_apart(model, trace, node, chosen)
    model.minimize(cp_model.LinearExpr.weighted_sum(used, np.rint(1000 * trace.price).astype(int).tolist()))
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds, solver.parameters.random_seed = seconds, seed
    where = trace.home.copy()
    if solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        for node, chosen in enumerate(guests):
            where[[pod for pod, variable in chosen.items() if solver.value(variable)]] = node
    return where


def _keep_rivals_apart(model: cp_model.CpModel, trace: Trace, node: int, chosen: dict[int, cp_model.IntVar]) -> None:
    by_app = defaultdict(list)
    for pod in chosen:
        by_app[trace.app[pod]].append(pod)
    for pod in chosen:
        for app in trace.rivals[trace.app[pod]] & by_app.keys():
            for other in by_app[app]:
                already_together = trace.home[pod] == trace.home[other] == node
                if pod < other and not already_together:
                    model.add_at_most_one(chosen[pod], chosen[other])
