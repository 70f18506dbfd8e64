"""The smallest changes that would let a pod on a node. Each is tried on the rules before it is suggested."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from itertools import islice

import numpy as np
from msgspec.structs import replace

from stowplan.model.constraints import HOSTNAME
from stowplan.model.frozen import share
from stowplan.model.objects import Node, Pod
from stowplan.model.quantity import format_amount
from stowplan.model.refusals import Refusal
from stowplan.model.selectors import selector_of
from stowplan.plan.step import PodStep
from stowplan.planning.context import PlanningContext
from stowplan.state.node_table import Mask

_MOST_EDITS = 4
_MOST_NODES_TRIED = 400
_MOST_MOVES = 3
_MOST_NODES_CLEARED = 40
_MOST_VALUES_TRIED = 12
_NEW_NODE = "(new)"


class Remedies:
    """Finds three kinds of advice for a pod that nodes refuse: moving other pods, editing it, and adding a node."""

    def __init__(self, context: PlanningContext) -> None:
        self._context, self._trial, self._state = context, context.trial, context.trial.state

    def for_pod(self, pod: Pod, among: Mask) -> Iterator[str]:
        """First what leaves the pod as it is, then the least edit to it. None of `among` takes the pod now."""
        nodes = self._nearest(pod, among & self._trial.roomy(pod, self._trial.room))[:_MOST_NODES_CLEARED]
        with nullcontext() if pod.node_name else self._state.hard_rules_only():  # No pod waits for a soft rule.
            cleared = [(moves, node) for node in nodes if (moves := self._clear(pod, node))]
        if cleared:
            moves, node = min(cleared, key=lambda pair: len(pair[0]))
            yield f"move {' and '.join(moves)}: then {node} takes it"
        nodes = self._nearest(pod, among)[:_MOST_NODES_TRIED]
        with self._state.without(pod):
            best = min(filter(None, (self._edits(pod, node) for node in nodes)), default=None)
        if best:
            yield f"{', and '.join(best[2])}: then {best[1]} takes it"

    def new_node_for(self, pod: Pod) -> Iterator[str]:
        """The least that a new node must have, if any would take the pod."""
        state, room = self._state, dict[str, int]()
        for rule in state.rules:
            room |= {name: max(amount, room.get(name, 0)) for name, amount in rule.smallest_node(pod).items() if amount}

        def takes(labels: Mapping[str, str]) -> bool:
            state.add(node := Node(_NEW_NODE, share(room), share({**labels, HOSTNAME: _NEW_NODE})))
            refusal = state.why_not(pod, _NEW_NODE)
            state.remove(node)
            return refusal is None

        if (labels := next(filter(takes, islice(self._label_choices(pod), _MOST_NODES_TRIED)), None)) is None:
            return
        for key in sorted(labels):  # A label is named unless any value, or none, would do.
            rest = {name: value for name, value in labels.items() if name != key}
            others = ({key: value} for name, value in state.node_index.labelled if name == key)
            if all(takes(rest | other) for other in [{}, *islice(others, _MOST_VALUES_TRIED)]):
                labels = rest
        size = ", ".join(f"{name} {format_amount(name, amount)}" for name, amount in room.items() if name != "pods")
        yield "add a node" + f" with {size} free" * bool(size) + f" that matches {selector_of(labels)}" * bool(labels)

    def _label_choices(self, pod: Pod) -> Iterator[dict[str, str]]:
        """The labels of the present nodes, changed to match the first term of the pod's node selectors."""
        terms = [each.terms[0] for test in self._state.reach(pod) for each in test.selectors() if each.terms]
        for node in (*self._state.nodes.values(), Node("")):
            labels = {key: value for key, value in node.labels.items() if key != HOSTNAME}
            for each in (each for term in terms for each in term.labels.requirements if not each.matches(labels)):
                labels.pop(each.key, None)
                if each.operator in ("In", "Exists"):
                    labels[each.key] = min(each.values, default="true")
            yield labels

    def _nearest(self, pod: Pod, among: Mask) -> list[str]:
        """The nodes, first those that come closest to taking the pod, by their labels, taints and free room."""
        trial, size = self._trial, self._trial.size(pod)[:, None]
        lack = (np.maximum(size - trial.free, 0) / np.maximum(size, 1)).sum(axis=0) + ~trial.eligible(pod)
        found = np.flatnonzero(among)
        return [trial.nodes[each] for each in found[np.argsort(lack[found], kind="stable")]]

    def _clear(self, pod: Pod, node: str) -> list[str] | None:
        """Move a few pods off the node until it takes this one, then put them back."""
        trial, state, steps = self._trial, self._state, list[PodStep]()
        elsewhere = trial.open & ~state.table.mask([node, trial.where(pod) or node])
        while state.why_not(pod, node) and len(steps) < _MOST_MOVES:
            movable = [each for each in state.workload_pods_on(node) if not self._context.why_stay(each)]
            ranked = sorted(movable, key=lambda each: self._use_of_moving(each, pod, node))
            if (move := next(((each, to) for each in ranked for to in trial.fitting(each, elsewhere)), None)) is None:
                break
            steps.append(trial.put(*move))
        helps = not state.why_not(pod, node) and not trial.stranded(step.pod for step in steps)
        trial.undo(steps)
        return [f"{step.pod} from {step.source} to {step.target}" for step in steps] if helps else None

    def _use_of_moving(self, other: Pod, pod: Pod, node: str) -> tuple[bool, bool, float]:
        """First the smallest pod whose leaving is enough; failing that, the largest."""
        in_the_way = (refusal := self._state.why_not(pod, node)) is not None and refusal.blocker == other.key
        with self._state.without(other):
            enough = not self._state.why_not(pod, node)
        return not enough, not in_the_way, self._trial.bulk(other) * (1 if enough else -1)

    def _edits(self, pod: Pod, name: str) -> tuple[float, str, list[str]] | None:
        """Ask the rules for a remedy to each refusal in turn. Returns their size, the node, and their words."""
        state, waived, size, words = self._state, list[Refusal](), 0.0, list[str]()
        while refusal := state.why_not(pod, name, waived):
            remedy = next(filter(None, (rule.remedy(pod, state.nodes[name], refusal) for rule in state.rules)), None)
            if remedy is None or len(words) == _MOST_EDITS:
                return None
            if remedy.constraints:
                pod = replace(pod, constraints=remedy.constraints)
            else:
                waived.append(refusal)
            size, words = size + remedy.size, [*words, remedy.words]
        return (size, name, list(dict.fromkeys(words))) if words else None
