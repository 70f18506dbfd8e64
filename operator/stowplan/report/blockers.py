"""What stands in the way of further savings, and the money that each such thing costs."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from stowplan.model.objects import Pod
from stowplan.model.refusals import Refusal
from stowplan.plan.step import PodStep
from stowplan.planning.context import PlanningContext
from stowplan.planning.trial import TrialState
from stowplan.rules.taints import TAINT
from stowplan.state.node_table import Mask


class _Cause(NamedTuple):
    who: str
    why: str
    remedy: str


def blockers(context: PlanningContext, moves_left: int | None) -> list[dict[str, Any]]:
    """Empty more nodes of the planned cluster, ignoring every rule but capacity, and list the rules that this breaks.

    Each has the hourly `price` of the nodes it keeps, shared equally with their other blockers, and the number of nodes
    that it keeps `alone`. Nodes are emptied greedily, one after another, so no free capacity is counted twice.
    """
    trial = context.trial
    held: dict[_Cause, dict[str, float]] = defaultdict(dict)
    alone: Counter[_Cause] = Counter()
    taken: list[PodStep] = []
    grown: set[str | None] = set()
    emptiness = (trial.free / np.maximum(trial.room, 1)).min(axis=0, initial=1, where=trial.room > 0)
    for position in np.argsort(-emptiness * trial.price, kind="stable").tolist():
        node = trial.nodes[position]
        if not trial.state.pod_count(node) or not trial.prices[node] or node in grown:
            continue
        steps, causes, saving = _empty(context, node)
        taken += steps
        grown.update(step.target for step in steps)
        if steps and not causes:
            causes = [_price_of_moving(saving, len(steps), context.move_cost, moves_left)]
        for cause in causes:
            held[cause][node] = saving / len(causes)
            alone[cause] += len(causes) == 1
    trial.undo(taken)
    found = [
        cause._asdict() | {"price": sum(shares.values()), "nodes": list(shares), "alone": alone[cause]}
        for cause, shares in held.items()
    ]
    return sorted(found, key=lambda blocker: -blocker["price"])


def _empty(context: PlanningContext, node: str) -> tuple[list[PodStep], list[_Cause], float]:
    """Empty a node into those in use, or into cheaper ones, and say what that saves. Without room, nothing changes."""
    trial = context.trial
    others = trial.open.copy()
    others[trial.position[node]] = False
    saving = trial.prices[node]
    steps: list[PodStep] = []
    causes: dict[_Cause, None] = {}
    for pod in trial.largest_first(node):
        target, refusal = _least_refusing(trial, pod, others & trial.paid)
        if target is None:
            target, refusal = _least_refusing(trial, pod, others & ~trial.paid & (trial.price < saving))
            if target is None:
                trial.undo(steps)
                return [], [], 0
            saving -= trial.prices[target]
        if pin := context.why_stay(pod):
            causes[_Cause(_owner(trial, pod), pin.text, pin.remedy)] = None
        if refusal:
            who = "Nodes with room" if refusal.rule == TAINT else _owner(trial, pod)
            causes[_Cause(who, refusal.text, refusal.advice)] = None
        steps.append(trial.put(pod, target))
    return steps, list(causes), saving


def _least_refusing(trial: TrialState, pod: Pod, among: Mask) -> tuple[str | None, Refusal | None]:
    """A node that takes the pod; or else one with room for it, and the rule that bars it there."""
    if node := next(trial.fitting(pod, among), None):
        return node, None
    roomy = among & (trial.free >= trial.size(pod)[:, None]).all(axis=0)
    eligible = trial.eligible(pod)
    for position in (*np.flatnonzero(roomy & eligible), *np.flatnonzero(roomy & ~eligible)):
        if trial.state.why_nowhere(pod):  # its pin says what to do
            return trial.nodes[position], None
        if (refusal := trial.state.why_not(pod, trial.nodes[position])) and refusal.advice:
            return trial.nodes[position], refusal
    return None, None


def _owner(trial: TrialState, pod: Pod) -> str:
    owner = trial.state.objects.workload_of(pod) or pod.owner
    return f"{owner.kind} {pod.namespace}/{owner.name}" if owner else f"Pod {pod.key}"


def _price_of_moving(saving: float, moves: int, move_cost: float, moves_left: int | None) -> _Cause:
    if saving <= move_cost * moves:
        return _Cause("The move cost", f"at {move_cost:g} a move, emptying the node does not pay", "lower --move-cost")
    if moves_left is not None and moves > moves_left:
        return _Cause("The limit on moves", "too few moves are left to empty the node", "raise --max-moves")
    why = "the search stopped first, or a move would strand another pod's affinity or widen a spread"
    return _Cause("The plan", why, "raise --time-limit and lower --gap, or loosen that rule")
