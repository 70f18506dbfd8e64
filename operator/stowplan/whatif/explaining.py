"""Why a pod or a service waits or stays, what keeps a node, and the smallest changes that would help."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from stowplan.groups import PodGroup
from stowplan.groups.pod_group import AFTER_REPLACEMENTS
from stowplan.model.devices import GpuCounts
from stowplan.model.money import money
from stowplan.model.objects import Pod
from stowplan.model.words import counted
from stowplan.plan.gpus import Gpus
from stowplan.plan.replay import Replay
from stowplan.plan.step import PodStep
from stowplan.plan.validate import validate
from stowplan.planning.binding import bind_pods
from stowplan.planning.context import PlanningContext
from stowplan.planning.gpu_reasons import GpuReasons
from stowplan.state.free_gpus import amount, read_node, total
from stowplan.state.gathering import has_topology
from stowplan.state.node_table import Mask
from stowplan.state.pins import Pin
from stowplan.state.reasons import Reasons
from stowplan.whatif import reservations
from stowplan.whatif.names import find, unknown
from stowplan.whatif.remedies import Remedies

_MOST_LISTED = 8
_REMEDIES_FOR_HOLDS = {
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
    gpus: list[str] = field(default_factory=list)


def _remedy(pin: Pin) -> str:
    """A pin's remedy, with its annotation named, since remedies are listed apart from their reasons."""
    return pin.remedy.replace("that annotation", f"the annotation {pin.subject}")


def _in_words(gpus: GpuCounts) -> str:
    stranded = f"{amount(gpus.stranded)} of those stranded"
    return f"{amount(gpus.allocated)} of {amount(gpus.total)} allocated, {amount(gpus.free)} free, {stranded}."


def _briefly(lines: Iterable[str]) -> list[str]:
    lines = list(dict.fromkeys(lines))
    if len(lines) <= _MOST_LISTED:
        return lines
    return [*lines[: _MOST_LISTED - 1], f"and {len(lines) - _MOST_LISTED + 1:,} more"]


class Explainer:
    """Answers `stowplan explain`. It tries a few moves at most, so a full plan may find what it does not."""

    def __init__(self, context: PlanningContext) -> None:
        self._context, self._trial = context, context.trial
        self._reasons, self._remedies = Reasons(self._trial.state), Remedies(context)
        homes = self._trial.homes
        self._trial.state.compare_with(lambda pod: homes.get(pod.key))
        self._gpus = GpuReasons(context)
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
            return Explanation(subject, "Waiting", "waits, however much room there is", [held], [self._release(pod)])
        group = self._trial.group_of.get(pod.key)
        needs_gang = group and (pod in group.required or not group.started) and group.required
        if group and needs_gang and (found := self._waiting_gang(subject, group)).state == "Waiting":
            return found
        if node := self._node_for(pod, group):
            return self._fits(subject, [pod], f"for example to {node}")
        why, changes = self._why_waiting(pod)
        return Explanation(subject, "Waiting", "waits, since no node takes it", [why], changes, self._free_gpus([pod]))

    def _node_for(self, pod: Pod, group: PodGroup | None) -> str | None:
        """A pod whose gang needs one domain can go only where the others fit too."""
        if not has_topology(self._trial.state, [pod]):
            return next(self._trial.fitting(pod, self._everywhere), None)
        steps, _ = bind_pods(self._trial, group.required + group.future if group and pod in group.required else [pod])
        self._trial.undo(steps)
        return next((step.target for step in steps if step.pod == pod.key), None)

    def service(self, name: str, namespace: str | None) -> Explanation:
        groups = {each.key.partition("/")[2]: each for each in reversed(self._context.groups)}
        group = groups[find("ElasticService or PodGroup", name, namespace, sorted(groups))]
        held = _briefly(f"{counted(n, 'pod')}: {hold.message}" for hold, n in Counter(group.held.values()).items())
        if group.required:
            found = self._waiting_gang(group.title, group)
            found.reasons += held
            return found
        if not group.whole:
            changes = _briefly(self._release(self._trial.state.pods[key]) for key in group.held)
            return Explanation(group.title, "Waiting", "is not complete", held or ["it has no pods yet"], changes)
        steps, left = bind_pods(self._trial, group.extras)
        why, changes = self._why_waiting(left[0]) if left else ("", [])
        reasons = [f"{counted(len(left), 'extra pod')} would wait: {why}"] if left else []
        self._trial.undo(steps)
        pins, remedies = self._pins(list(group.bound))
        summary = f"is whole, with {counted(len(group.bound), 'pod')} on nodes"
        return Explanation(group.title, "Whole", summary, held + reasons + pins, changes + remedies)

    def node(self, name: str, namespace: str | None = None) -> Explanation:
        found = self._node(name)
        if (node := read_node(self._trial.state, name, self._context.why_stay)).counts.total:
            found.gpus = [_in_words(node.counts), *Gpus({}, [node]).sentences()]
        return found

    def _free_gpus(self, pods: Sequence[Pod]) -> list[str]:
        if not any(map(self._trial.state.devices.uses_gpus, pods)):
            return []
        apart = self._gpus.why_apart(pods)
        return [_in_words(total(self._gpus.counts.values())), *([f"{apart}."] if apart else [])]

    def _node(self, name: str) -> Explanation:
        trial, subject = self._trial, f"node {name}"
        if name not in trial.position:
            raise unknown("node", name, trial.nodes)
        pods = trial.largest_first(name)
        holds = f"holds {counted(len(pods), 'pod')} at {self._money(trial.prices[name])} an hour"
        if pin := self._context.movability.why_keep(trial.state.nodes[name]):
            return Explanation(subject, "Stays", f"{holds}, and stays", [pin.text], [_remedy(pin)])
        if not pods:
            return Explanation(subject, "Empty", "holds no pod that keeps it, and can be given back")
        reasons, changes = self._pins(pods)
        others, steps, stuck = self._others_in_use(name), [], []
        for pod in [pod for pod in pods if not self._context.why_stay(pod)]:
            if target := next(trial.fitting(pod, others), None):
                steps.append(trial.put(pod, target))
            else:
                stuck.append(pod)
        if stuck:
            why, remedies = self._stuck(stuck[0], others)
            more = f" (nor for {len(stuck) - 1} more)" if stuck[1:] else ""
            reasons.append(f"no other node in use has a place for {stuck[0].key}{more}: {why}")
            changes += [f"for {stuck[0].key}: {each}" for each in remedies]
        for key in sorted(trial.stranded(step.pod for step in steps)):
            reasons.append(f"moving {key} would strand another pod's affinity, or widen a spread")
        trial.undo(steps)
        if not reasons and (violations := self._lost_margins(steps)):
            reasons, changes = violations, ["give up the room for a lost node or zone, with --survive none"]
        if not reasons and trial.prices[name] <= self._context.cost_of_moving(pods):
            each = self._money(self._context.move_cost)
            reasons = [f"it costs no more than {counted(len(steps), 'move')} at {each} each"]
            changes = (
                [f"set the move cost below {trial.prices[name] / sum(pod.move_weight for pod in pods):.6g}"]
                if trial.prices[name]
                else []
            )
        if reasons:
            return Explanation(subject, "Stays", f"{holds}, and stays", _briefly(reasons), _briefly(changes))
        moves = [f"move {step.pod} to {step.target}" for step in steps]
        return Explanation(subject, "Drainable", f"{holds}, and can be emptied onto nodes in use", [], _briefly(moves))

    def _lost_margins(self, steps: Sequence[PodStep]) -> list[str]:
        with Replay(self._trial.state, self._context.movability) as replay:
            return [each.text for each in validate(replay, steps, only=())]

    def _money(self, amount: float) -> str:
        return money(amount, self._context.catalog.policy.prices.currency)

    def _fits(self, subject: str, pods: Sequence[Pod], how: str) -> Explanation:
        """For pods that the nodes have room for, which the operator may have reserved for others."""
        timeout = self._context.catalog.policy.reservation_timeout
        changes = [
            f"wait: a reservation for a DaemonSet or a StatefulSet ends after {timeout} in which no pod has come",
            "give the pod a higher priority than theirs",
        ]
        if why := reservations.reported(pods):
            return Explanation(subject, "Waiting", "waits, since the free room is reserved", [why], changes)
        if why := reservations.suspected(self._context, pods):
            guess = f"a guess, since only the operator knows what has expired: {why}"
            return Explanation(subject, "Fits", f"fits, {how}, unless that room is still reserved", [guess], changes)
        return Explanation(subject, "Fits", f"can be bound now, {how}")

    def _others_in_use(self, node: str) -> Mask:
        return self._trial.open & self._trial.paid & ~self._trial.state.table.mask([node])

    def _why_waiting(self, pod: Pod) -> tuple[str, list[str]]:
        why, remedies = self._reasons.summary(pod), self._remedies
        if refusal := self._trial.state.why_nowhere(pod):
            return why, [refusal.advice]
        return why, [*remedies.for_pod(pod, self._everywhere), *remedies.new_node_for(pod)]

    def _release(self, pod: Pod) -> str:
        """What would let a pod be scheduled that is held back whatever room there is."""
        if refusal := self._trial.state.why_nowhere(pod):
            return refusal.advice
        holders = (each for each in self._context.groups if pod.key in each.held)
        group = self._trial.group_of.get(pod.key) or next(holders, None)
        hold = group.held.get(pod.key) if group else None
        if hold == AFTER_REPLACEMENTS:
            return "wait until the replacements are bound"
        return _REMEDIES_FOR_HOLDS.get(hold.reason if hold else "", "wait for its controller to remove it")

    def _waiting_gang(self, subject: str, group: PodGroup) -> Explanation:
        trial, core = self._trial, group.required + group.future
        steps, left = bind_pods(trial, core)
        why, changes = self._why_waiting(left[0]) if left else ("", [])
        trial.undo(steps)
        if not left:
            return self._fits(subject, core, f"with {counted(len(core), 'pod')}")
        whole = f"{group.title} starts whole, and only {len(steps)} of its {counted(len(core), 'waiting pod')} fit"
        first = left[0].key + (f" (1 of {len(left)} left over)" if left[1:] else "")
        reasons, changes = [whole, f"{left[0].key}: {why}"], [f"for {first}: {each}" for each in changes]
        if steps:
            size = counted(len(group.bound) + len(steps), "pod")
            changes.insert(0, f"let the set start with {size}: scale it down, or give it a minimum of that many")
        return Explanation(
            subject, "Waiting", "waits for room for the whole set", reasons, changes, self._free_gpus(core)
        )

    def _running(self, subject: str, pod: Pod) -> Explanation:
        node = pod.node_name or ""
        if pins := list(self._context.movability.pins(pod)):
            remedies = [_remedy(pin) for pin in pins if pin.remedy]
            return Explanation(subject, "Stays", f"may not move from {node}", [pin.text for pin in pins], remedies)
        others = self._others_in_use(node)
        if target := next(self._trial.fitting(pod, others), None):
            reasons = [f"a move pays only if it helps to empty a node, and node {node} {self._node(node).summary}"]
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
