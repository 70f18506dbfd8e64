"""Why a pod or a service waits or stays, what keeps a node, and the smallest changes that would help."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from stowplan.groups import PodGroup
from stowplan.model.objects import Pod
from stowplan.model.words import counted
from stowplan.plan.step import PodStep
from stowplan.planning.binding import bind_pods
from stowplan.planning.context import PlanningContext
from stowplan.state.movability import Pin, why_keep
from stowplan.state.node_table import Mask
from stowplan.state.reasons import Reasons
from stowplan.whatif.names import find, unknown
from stowplan.whatif.remedies import Remedies

_MOST_LISTED = 8
_UNHOLDING = {
    "OverMaximum": "raise its component's maxReplicas, or scale its workload down",
    "SetIncomplete": "create the set's other pods, or lower its minimum",
}


@dataclass
class Explanation:
    """`state` is one word for programs, and `changes` are alternatives unless they are about different pods."""

    subject: str
    state: str
    summary: str
    reasons: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)


def _remedy(pin: Pin) -> str:
    """It is shown apart from its reason, and so has to name the annotation."""
    return pin.remedy.replace("that annotation", f"the annotation {pin.subject}")


def _briefly(lines: list[str]) -> list[str]:
    lines = list(dict.fromkeys(lines))
    if len(lines) <= _MOST_LISTED:
        return lines
    return [*lines[: _MOST_LISTED - 1], f"and {len(lines) - _MOST_LISTED + 1:,} more"]


class Explainer:
    """It tries a few moves at most. A full plan may find a rearrangement that it does not."""

    def __init__(self, context: PlanningContext) -> None:
        self._context, self._trial = context, context.trial
        self._reasons, self._remedies = Reasons(self._trial.state), Remedies(context)
        self._everywhere = np.ones(len(self._trial.nodes), np.bool_)

    def pod(self, name: str, namespace: str | None) -> Explanation:
        pods = self._trial.state.pods
        pod = pods[find("pod", name, namespace, [key for key in pods if key not in self._context.placeholders])]
        subject = f"pod {pod.key}"
        if pod.finished or (pod.terminating and not pod.node_name):
            return Explanation(subject, "Ended", "has ended, and holds no room")
        if pod.node_name:
            return self._running(subject, pod)
        if held := self._context.held.get(pod.key):
            return Explanation(subject, "Waiting", "waits, however much room there is", [held], [self._unhold(pod)])
        pod_group = self._trial.group_of.get(pod.key)
        needs_set = pod_group and (pod in pod_group.required or not pod_group.started) and pod_group.required
        if pod_group and needs_set and (found := self._waiting_set(subject, pod_group)).state == "Waiting":
            return found
        if node := next(self._trial.fitting(pod, self._everywhere), None):
            return Explanation(subject, "Fits", f"can be bound now, for example to {node}")
        return Explanation(subject, "Waiting", "waits, since no node takes it", [self._why(pod)], self._make_room(pod))

    def service(self, name: str, namespace: str | None) -> Explanation:
        groups = {each.key.partition("/")[2]: each for each in reversed(self._context.groups)}
        pod_group = groups[find("ElasticService or PodGroup", name, namespace, sorted(groups))]
        held = _briefly(
            [f"{counted(n, 'pod')}: {hold.message}" for hold, n in Counter(pod_group.held.values()).items()]
        )
        if pod_group.required:
            found = self._waiting_set(pod_group.title, pod_group)
            found.reasons += held
            return found
        if not pod_group.whole:
            changes = [self._unhold(self._trial.state.pods[key]) for key in pod_group.held]
            return Explanation(
                pod_group.title, "Waiting", "is not complete", held or ["it has no pods yet"], _briefly(changes)
            )
        steps, left = bind_pods(self._trial, pod_group.extras)
        reasons = [f"{counted(len(left), 'extra pod')} would wait: {self._why(left[0])}"] if left else []
        changes = self._make_room(left[0]) if left else []
        self._trial.undo(steps)
        pins, remedies = self._pins(list(pod_group.bound))
        summary = f"is whole, with {counted(len(pod_group.bound), 'pod')} on nodes"
        return Explanation(pod_group.title, "Whole", summary, held + reasons + pins, changes + remedies)

    def node(self, name: str, namespace: str | None = None) -> Explanation:
        trial, subject = self._trial, f"node {name}"
        if name not in trial.position:
            raise unknown("node", name, trial.nodes)
        pods = trial.largest_first(name)
        holds = f"holds {counted(len(pods), 'pod')} at {trial.prices[name]:.6g} an hour"
        if pin := why_keep(trial.state.nodes[name]):
            return Explanation(subject, "Stays", f"{holds}, and stays", [pin.text], [_remedy(pin)])
        if not pods:
            return Explanation(subject, "Empty", "holds no pod that keeps it, and can be given back")
        reasons, changes = self._pins(pods)
        steps = self._drain(name, [pod for pod in pods if not self._context.why_stay(pod)], reasons, changes)
        harmful = sorted(trial.stranded(step.pod for step in steps))
        trial.undo(steps)
        reasons += [f"moving {key} would strand another pod's affinity, or widen a spread" for key in harmful]
        if not reasons and trial.prices[name] <= self._context.move_cost * len(steps):
            reasons = [f"it costs no more than {counted(len(steps), 'move')} at {self._context.move_cost:g} each"]
            changes = [f"set the move cost below {trial.prices[name] / len(steps):.6g}"] if trial.prices[name] else []
        if reasons:
            return Explanation(subject, "Stays", f"{holds}, and stays", _briefly(reasons), _briefly(changes))
        moves = [f"move {step.pod} to {step.target}" for step in steps]
        return Explanation(subject, "Drainable", f"{holds}, and can be emptied onto nodes in use", [], _briefly(moves))

    def _others_in_use(self, node: str) -> Mask:
        trial = self._trial
        others: Mask = trial.open & trial.paid & (np.arange(len(trial.nodes)) != trial.position[node])
        return others

    def _why(self, pod: Pod) -> str:
        return self._reasons.summary(pod)

    def _make_room(self, pod: Pod) -> list[str]:
        if self._trial.state.why_nowhere(pod):
            return [self._unhold(pod)]
        return [*self._remedies.for_pod(pod, self._everywhere), *self._remedies.new_node_for(pod)]

    def _unhold(self, pod: Pod) -> str:
        pod_group, refusal = self._trial.group_of.get(pod.key), self._trial.state.why_nowhere(pod)
        if refusal:
            return refusal.advice
        pod_group = pod_group or next((each for each in self._context.groups if pod.key in each.held), None)
        hold = pod_group.held.get(pod.key) if pod_group else None
        return _UNHOLDING.get(hold.reason if hold else "", "wait for its controller to remove it")

    def _waiting_set(self, subject: str, pod_group: PodGroup) -> Explanation:
        trial, core = self._trial, pod_group.required + pod_group.future
        steps, left = bind_pods(trial, core)
        why, changes = (self._why(left[0]), self._make_room(left[0])) if left else ("", [])
        trial.undo(steps)
        if not left:
            return Explanation(subject, "Fits", f"can be bound now, with {counted(len(core), 'pod')}")
        reasons = [
            f"{pod_group.title} starts whole, and only {len(steps)} of its {counted(len(core), 'waiting pod')} fit"
        ]
        changes = [
            f"for {left[0].key}{f' (1 of {len(left)} left over)' if left[1:] else ''}: {each}" for each in changes
        ]
        if steps:
            size = counted(len(pod_group.bound) + len(steps), "pod")
            changes.insert(0, f"let the set start with {size}: scale it down, or give it a minimum of that many")
        return Explanation(
            subject, "Waiting", "waits for room for the whole set", [*reasons, f"{left[0].key}: {why}"], changes
        )

    def _running(self, subject: str, pod: Pod) -> Explanation:
        node = pod.node_name or ""
        pins = list(self._context.movability.pins(pod))
        if pins:
            remedies = [_remedy(pin) for pin in pins if pin.remedy]
            return Explanation(subject, "Stays", f"may not move from {node}", [pin.text for pin in pins], remedies)
        others = self._others_in_use(node)
        if target := next(self._trial.fitting(pod, others), None):
            reasons = [f"a move pays only if it helps to empty a node, and node {node} {self.node(node).summary}"]
            return Explanation(subject, "Movable", f"may move from {node}, for example to {target}", reasons)
        why, changes = self._stuck(pod, others)
        return Explanation(subject, "Stays", f"stays on {node}, since no other node in use takes it", [why], changes)

    def _stuck(self, pod: Pod, others: Mask) -> tuple[str, list[str]]:
        if not others.any():
            return "no other node that takes pods is in use", []
        return self._reasons.summary(pod, others), list(self._remedies.for_pod(pod, others))

    def _pins(self, pods: list[Pod]) -> tuple[list[str], list[str]]:
        pins = [(pod, pin) for pod in pods for pin in self._context.movability.pins(pod)]
        reasons = [f"{pod.key} may not move: {pin.text}" for pod, pin in pins]
        return _briefly(reasons), _briefly([f"for {pod.key}: {_remedy(pin)}" for pod, pin in pins if pin.remedy])

    def _drain(self, node: str, pods: list[Pod], reasons: list[str], changes: list[str]) -> list[PodStep]:
        """Move what fits, and add to the lists why the rest does not."""
        others, steps, stuck = self._others_in_use(node), [], []
        for pod in pods:
            if target := next(self._trial.fitting(pod, others), None):
                steps.append(self._trial.put(pod, target))
            else:
                stuck.append(pod)
        if stuck:
            why, remedies = self._stuck(stuck[0], others)
            more = f" (nor for {len(stuck) - 1} more)" if stuck[1:] else ""
            reasons.append(f"no other node in use has a place for {stuck[0].key}{more}: {why}")
            changes += [f"for {stuck[0].key}: {each}" for each in remedies]
        return steps
