"""Everything that the page shows, found by taking the plan's steps on the cluster."""

from dataclasses import asdict
from typing import Any

from stowplan.cluster.snapshot import Snapshot
from stowplan.planner.board import Board
from stowplan.planner.plan import Plan, Step
from stowplan.planner.settings import Settings
from stowplan.planner.situation import Situation
from stowplan.report.blockers import blockers


def gather(snapshot: Snapshot, plan: Plan, settings: Settings, now: float) -> dict[str, Any]:
    situation = Situation(snapshot, settings, now)
    board = situation.board
    before = _loads(board)
    costs = _take(board, plan.steps)
    after = _loads(board)
    moves_left = None if settings.max_moves is None else settings.max_moves - plan.count("move")
    return plan.to_dict() | {
        "made": now,
        "sections": plan.sections,
        "fleet": [
            {"name": name, "price": board.prices[name], "before": first, "after": last}
            for name, first, last in zip(board.nodes, before, after, strict=True)
        ],
        "costByMoves": costs,
        "blockers": [asdict(blocker) for blocker in blockers(situation, moves_left)],
        "curves": _day_curves(situation),
    }


def _loads(board: Board) -> list[dict[str, int]]:
    """For each node, the pods that make it paid, and the percentages of its CPU and memory that are requested."""

    def percent(node: str, resource: str) -> int:
        room = board.state.nodes[node].allocatable.get(resource, 0)
        return round(100 * board.state.used(node).get(resource, 0) / room) if room else 0

    return [
        {"pods": pods, "cpu": percent(node, "cpu"), "memory": percent(node, "memory")}
        for node, pods in zip(board.nodes, board.tenants.tolist(), strict=True)
    ]


def _take(board: Board, steps: list[Step]) -> list[tuple[int, float]]:
    """Take the steps, and return the cost at each number of moves at which it changes."""
    moves, costs = 0, {0: board.cost()}
    for step in steps:
        if step.pod is None:
            continue
        board.put(board.state.pods[step.pod], step.target)
        moves += step.action == "move"
        tenants = [board.tenants[board.position[node]] if node else None for node in (step.source, step.target)]
        if tenants[0] == 0 or tenants[1] == 1:
            costs[moves] = board.cost()
    costs[moves] = board.cost()
    return list(costs.items())


def _day_curves(situation: Situation) -> list[dict[str, Any]]:
    """The summed CPU of each service's pods by the hour, beside what they request, in cores. The largest first."""
    state, found = situation.board.state, []
    for curves in state.objects.day_curves.values():
        selected = (pod for selector, _ in curves.parts for pod in state.pods_selected(curves.namespace, selector))
        if pods := {pod.key: pod for pod in selected if state.node_of(pod)}.values():
            hours = [sum(hour) / 1000 for hour in zip(*map(state.curves.demand, pods), strict=True)]
            requested = sum(pod.requests.get("cpu", 0) for pod in pods) / 1000
            found.append({"service": curves.key, "pods": len(pods), "hours": hours, "requested": requested})
    return sorted(found, key=lambda each: -each["requested"])
