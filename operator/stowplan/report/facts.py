"""Everything that the page shows, found by taking the plan's steps on the cluster."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.step import Bind, Evict, Move, PodStep, Step
from stowplan.planning.context import PlanningContext
from stowplan.planning.effort import Effort
from stowplan.planning.margins import Margins
from stowplan.planning.move_limit import greedy_steps
from stowplan.planning.reasons import PlanReasons
from stowplan.planning.settings import PlanSettings
from stowplan.planning.survival import Survival
from stowplan.planning.trial import TrialState
from stowplan.report.fleet import fleet
from stowplan.rules.use import UseRule
from stowplan.whatif.allocation import after_steps
from stowplan.whatif.explaining import Explainer
from stowplan.whatif.what_if import WhatIfCluster

_MOST_PODS_FOR_LOSSES = 10_000
_MOST_PODS_FOR_LIMITS = 20_000  # The curve of what each limit on moves saves takes long beyond this.
_MOST_EXPLAINED = 50  # groups of waiting pods, since finding remedies is a search


def gather(cluster: WhatIfCluster, plan: Plan, settings: PlanSettings, now: float) -> dict[str, Any]:
    """The plan's JSON document, and what only the page needs."""
    context, after = PlanningContext(cluster.snapshot, settings, now), after_steps(cluster.snapshot, plan.steps)
    limited = _cost_by_move_limit(context, plan) if len(cluster.snapshot.pods) <= _MOST_PODS_FOR_LIMITS else []
    context.trial.show({})
    survival = _compare_with_today(context, settings)
    costs = _take(context.trial, plan.steps)
    moves_left = None if settings.max_moves is None else settings.max_moves - plan.count(Move)
    return (
        plan.to_dict()
        | fleet(cluster.today, after, context, plan.kept, PlanReasons(context, moves_left, survival))
        | {
            "made": now,
            "assumptions": plan.assumptions,
            "stranded": len(cluster.stranded(plan)) + _lost(cluster),
            "unreached": plan.unreached is not None,
            "sections": _overloaded(plan) | plan.sections,
            "useInWords": plan.headlines.get("Use", []),
            "resilienceInWords": _resilience(plan),
            "gpusInWords": _gpus(plan),
            "costByMoves": costs,
            "costByMoveLimit": limited,  # it keeps no margins
            "tight": plan.resilience is None or plan.resilience.is_tight,
            "waiting": _waiting(after, plan, settings, now),
            "curves": _day_curves(context),
        }
    )


def _compare_with_today(context: PlanningContext, settings: PlanSettings) -> Survival | None:
    """Turn the margins on, so that they can be why a node is kept. A large cluster's losses are not simulated."""
    pods = len(context.trial.state.pods)
    margins = Margins(context, Effort(settings, pods, clock=time.monotonic, stop=None, progress=None), measure=False)
    return margins.survival() if pods <= _MOST_PODS_FOR_LOSSES else None


def _overloaded(plan: Plan) -> dict[str, list[str]]:
    return {"Overloaded nodes": [each.sentence() for each in plan.overloaded]} if plan.overloaded else {}


def _resilience(plan: Plan) -> dict[str, Any] | None:
    if (found := plan.resilience) is None:
        return None
    return {"margins": found.margins(plan.currency), "rows": found.rows(), "warnings": list(found.warnings())}


def _gpus(plan: Plan) -> dict[str, Any] | None:
    if (found := plan.gpus) is None:
        return None
    sides = {"before": found.before, "after": {each.name: each.counts for each in found.after}}
    nodes = {side: {name: each._asdict() for name, each in counts.items()} for side, counts in sides.items()}
    return {"rows": found.rows(), "sentences": list(found.sentences()), "nodes": nodes}


def _lost(cluster: WhatIfCluster) -> int:
    """The running pods whose node a what-if removes, and that no controller would replace."""
    gone = cluster.today.nodes.keys() - cluster.snapshot.nodes.keys()
    pods = (pod for pod in cluster.today.pods.values() if pod.node_name in gone and not pod.finished)
    return sum(pod.keeps_node and pod.owner is None for pod in pods)


def _waiting(after: Snapshot, plan: Plan, settings: PlanSettings, now: float) -> list[dict[str, Any]]:
    """Replicas that wait for one reason, the most first, with what `explain` advises once the steps are taken."""
    if not plan.unplaced:
        return []
    groups: dict[object, list[str]] = defaultdict(list)
    for key, why in plan.unplaced.items():
        pod = after.pods[key]
        groups[why, pod.namespace, pod.owner, pod.constraints].append(key)
    explainer = Explainer(PlanningContext(after, settings, now))
    return [
        {
            "pods": keys,
            "why": plan.unplaced[keys[0]],
            "remedies": explainer.pod(keys[0], None).changes if rank < _MOST_EXPLAINED else [],
        }
        for rank, keys in enumerate(sorted(groups.values(), key=lambda keys: -len(keys)))
    ]


def _cost_by_move_limit(context: PlanningContext, plan: Plan) -> list[tuple[int, float]]:
    """Greedy drains, after the plan's binds. There is no such curve if a bind needs moves or evictions first."""
    steps = [step for step in plan.steps if isinstance(step, PodStep)]
    binds = steps[: plan.count(Bind)]
    if plan.count(Evict) or not all(isinstance(step, Bind) for step in binds):
        return []
    _take(context.trial, binds)
    return _take(context.trial, greedy_steps(context, plan.count(Move)))


def _take(trial: TrialState, steps: Sequence[Step]) -> list[tuple[int, float]]:
    """Take the steps, and return the cost at each number of moves at which it changes."""
    moves, costs = 0, {0: trial.cost()}
    for step in steps:
        if not isinstance(step, PodStep):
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
            hours = [sum(hour) / 1000 for hour in zip(*map(state.rule(UseRule).hourly, pods), strict=True)]
            requested = sum(pod.requests.get("cpu", 0) for pod in pods) / 1000
            found.append({"service": curves.key, "pods": len(pods), "hours": hours, "requested": requested})
    return sorted(found, key=lambda each: -each["requested"])
