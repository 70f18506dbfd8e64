"""Everything that the page shows, found by taking the plan's steps on the cluster."""

from typing import Any

from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.step import Move, Release, Step
from stowplan.planning.context import PlanningContext
from stowplan.planning.settings import PlanSettings
from stowplan.planning.trial import TrialState
from stowplan.report.blockers import blockers
from stowplan.rules.day_curves import DayCurvesRule


def gather(snapshot: Snapshot, plan: Plan, settings: PlanSettings, now: float) -> dict[str, Any]:
    context = PlanningContext(snapshot, settings, now)
    trial = context.trial
    before = _loads(trial)
    costs = _take(trial, plan.steps)
    after = _loads(trial)
    moves_left = None if settings.max_moves is None else settings.max_moves - plan.count(Move)
    return plan.to_dict() | {
        "made": now,
        "sections": plan.sections,
        "fleet": [
            {"name": name, "price": trial.prices[name], "before": first, "after": last}
            for name, first, last in zip(trial.nodes, before, after, strict=True)
        ],
        "costByMoves": costs,
        "blockers": blockers(context, moves_left),
        "curves": _day_curves(context),
    }


def _loads(trial: TrialState) -> list[dict[str, int]]:
    """For each node, how many pods other than daemons it runs, and its requested CPU and memory in percent."""

    def percent(node: str, resource: str) -> int:
        room = trial.state.nodes[node].allocatable.get(resource, 0)
        return round(100 * trial.state.used(node).get(resource, 0) / room) if room else 0

    return [
        {"pods": trial.state.pod_count(node), "cpu": percent(node, "cpu"), "memory": percent(node, "memory")}
        for node in trial.nodes
    ]


def _take(trial: TrialState, steps: list[Step]) -> list[tuple[int, float]]:
    """Take the steps, and return the cost at each number of moves at which it changes."""
    moves, costs = 0, {0: trial.cost()}
    for step in steps:
        if isinstance(step, Release):
            continue
        trial.put(trial.state.pods[step.pod], step.target)
        moves += isinstance(step, Move)
        counts = [trial.state.pod_count(node) if node else None for node in (step.source, step.target)]
        if counts[0] == 0 or counts[1] == 1:
            costs[moves] = trial.cost()
    costs[moves] = trial.cost()
    return list(costs.items())


def _day_curves(context: PlanningContext) -> list[dict[str, Any]]:
    """The summed CPU of each service's pods by the hour, beside what they request, in cores. The largest first."""
    state, found = context.trial.state, []
    for curves in state.objects.day_curves.values():
        selected = (pod for selector, _ in curves.parts for pod in state.pods_selected(curves.namespace, selector))
        if pods := {pod.key: pod for pod in selected if state.node_of(pod)}.values():
            hours = [sum(hour) / 1000 for hour in zip(*map(state.rule(DayCurvesRule).hourly, pods), strict=True)]
            requested = sum(pod.requests.get("cpu", 0) for pod in pods) / 1000
            found.append({"service": curves.key, "pods": len(pods), "hours": hours, "requested": requested})
    return sorted(found, key=lambda each: -each["requested"])
