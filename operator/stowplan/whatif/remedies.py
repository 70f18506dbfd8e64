"""The smallest changes that would let a pod on a node. Each is tried on the rules before it is offered."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from stowplan.model.constraints import PodConstraints
from stowplan.model.frozen import share
from stowplan.model.objects import Node, Pod
from stowplan.model.quantity import format_amount
from stowplan.model.refusals import Cause, Refusal
from stowplan.model.selectors import Selector, Toleration
from stowplan.planning.context import PlanningContext
from stowplan.planning.stranding import Stranding
from stowplan.planning.trial import Hop
from stowplan_optimizer.instance import Bools

_MOST_EDITS = 4
_MOST_NODES_TRIED = 400
_MOST_MOVES = 3
_MOST_NODES_CLEARED = 40

# An edit: the pod's needs after it, its words, and its size, where 1 is dropping a whole rule.
_Edit = tuple[PodConstraints, str, float]


@dataclass(order=True)
class _Remedy:
    size: float
    node: str
    words: list[str] = field(default_factory=list)


class Remedies:
    def __init__(self, context: PlanningContext) -> None:
        self._context, self._trial = context, context.trial

    def for_pod(self, pod: Pod, among: Bools) -> Iterator[str]:
        """First what leaves the pod as it is, then the least edit to it. None of `among` takes the pod now."""
        if moves := self._by_moves(pod, among):
            yield moves
        nearest = self._nearest(pod, among)[:_MOST_NODES_TRIED]
        with self._trial.state.without(pod):
            best = min(filter(None, (self._by_edits(pod, node) for node in nearest)), default=None)
        if best:
            yield f"{', and '.join(best.words)}: then {best.node} takes it"

    def _nearest(self, pod: Pod, among: Bools) -> list[str]:
        """The nodes by how little keeps the pod away: their labels and taints, and the room that they lack."""
        trial, size = self._trial, self._trial.size(pod)[:, None]
        lack = (np.maximum(size - trial.free, 0) / np.maximum(size, 1)).sum(axis=0) + ~trial.eligible(pod)
        found = np.flatnonzero(among)
        return [trial.nodes[each] for each in found[np.argsort(lack[found], kind="stable")]]

    def _by_moves(self, pod: Pod, among: Bools) -> str | None:
        trial, stranding = self._trial, Stranding(self._trial)
        nodes = self._nearest(pod, among & trial.roomy(pod, trial.room))[:_MOST_NODES_CLEARED]
        found = [(moves, node) for node in nodes if (moves := self._clear(pod, node, stranding))]
        if not found:
            return None
        moves, node = min(found, key=lambda pair: len(pair[0]))
        return f"move {' and '.join(moves)}: then {node} takes it"

    def _clear(self, pod: Pod, node: str, stranding: Stranding) -> list[str] | None:
        """Move a few pods off the node until it takes this one, then put them back."""
        trial, hops = self._trial, list[Hop]()
        elsewhere = trial.open & ~np.isin(trial.nodes, [node, trial.where(pod) or node])
        while trial.why_not(pod, node) and len(hops) < _MOST_MOVES:
            tenants = [each for each in trial.tenants_of(node) if not self._context.why_stay(each)]
            ranked = sorted(tenants, key=lambda each: self._use_of_moving(each, pod, node))
            moves = ((each, target) for each in ranked for target in trial.fitting(each, elsewhere))
            if (move := next(moves, None)) is None:
                break
            hops.append(trial.put(*move))
        helps = not trial.why_not(pod, node) and not stranding.culprits(hop.pod.key for hop in hops)
        trial.undo(hops)
        return [f"{hop.pod.key} from {hop.source} to {hop.target}" for hop in hops] if helps else None

    def _use_of_moving(self, tenant: Pod, pod: Pod, node: str) -> tuple[bool, bool, float]:
        """First the smallest pod whose leaving is enough; failing that, the largest."""
        trial = self._trial
        in_the_way = (refusal := trial.why_not(pod, node)) is not None and refusal.subject == tenant.key
        hop = trial.put(tenant, None)
        enough = not trial.why_not(pod, node)
        trial.undo([hop])
        return not enough, not in_the_way, trial.bulk(tenant) * (1 if enough else -1)

    def _by_edits(self, pod: Pod, name: str) -> _Remedy | None:
        remedy, node = _Remedy(0, name), self._trial.state.nodes[name]
        for _ in range(_MOST_EDITS + 1):
            refusal = self._trial.state.why_not(pod, name)
            if refusal is None:
                return None if self._trial.why_not(pod, name) or not remedy.words else remedy
            edit = self._edit(pod.constraints, node, refusal)
            if edit is None or edit[0] == pod.constraints:
                return None
            pod = replace(pod, constraints=edit[0])
            remedy.words.append(edit[1])
            remedy.size += edit[2]
        return None

    def _edit(self, constraints: PodConstraints, node: Node, refusal: Refusal) -> _Edit | None:
        if refusal.rule is Cause.RESOURCES:
            return _lower_request(
                constraints, refusal.subject, self._trial.state.free(node.name).get(refusal.subject, 0)
            )
        return _EDITS[refusal.rule](constraints, node) if refusal.rule in _EDITS else None


def _lower_request(constraints: PodConstraints, resource: str, free: int) -> _Edit | None:
    asked = constraints.requests[resource]
    if resource in ("memory", "ephemeral-storage"):
        free -= free % 2**20
    if free <= 0 or resource == "pods":
        return None
    words = f"lower its {resource} request from {format_amount(resource, asked)} to {format_amount(resource, free)}"
    return replace(constraints, requests=share(constraints.requests | {resource: free})), words, 2 * (1 - free / asked)


def _tolerating(constraints: PodConstraints, key: str) -> PodConstraints:
    return replace(
        constraints,
        nodes=replace(constraints.nodes, tolerations=(*constraints.nodes.tolerations, Toleration(key, "Exists"))),
    )


def _uncordon(constraints: PodConstraints, node: Node) -> _Edit:
    return _tolerating(constraints, "node.kubernetes.io/unschedulable"), f"uncordon {node.name}", 0.5


def _tolerate(constraints: PodConstraints, node: Node) -> _Edit | None:
    taint = constraints.nodes.barring(node.taints)
    if taint is None or node.draining or taint.key.startswith("node.kubernetes.io/"):
        return None
    return _tolerating(constraints, taint.key), f"let it tolerate the taint {taint}", 1


def _loosen_selector(constraints: PodConstraints, node: Node) -> _Edit:
    wanted = constraints.nodes.selector.requirements
    unmet = Selector(tuple(each for each in wanted if not each.matches(node.labels)))
    nodes = replace(constraints.nodes, selector=Selector(tuple(each for each in wanted if each.matches(node.labels))))
    return replace(constraints, nodes=nodes), f"take {unmet} out of its node selector", len(unmet.requirements)


def _prefer_nodes(constraints: PodConstraints, node: Node) -> _Edit:
    words = f"make its node affinity ({constraints.nodes.affinity}) a preference"
    return replace(constraints, nodes=replace(constraints.nodes, affinity=None)), words, 1


_EDITS: dict[Cause, Callable[[PodConstraints, Node], _Edit | None]] = {
    Cause.CORDONED: _uncordon,
    Cause.TAINT: _tolerate,
    Cause.NODE_SELECTOR: _loosen_selector,
    Cause.NODE_AFFINITY: _prefer_nodes,
    Cause.HOST_PORT: lambda constraints, _: (replace(constraints, ports=()), "give it another host port", 1),
    Cause.POD_AFFINITY: lambda constraints, _: (
        replace(constraints, affinity=()),
        "make its pod affinity a preference",
        1,
    ),
    Cause.ANTI_AFFINITY: lambda constraints, _: (
        replace(constraints, anti_affinity=()),
        "make its anti-affinity a preference",
        1,
    ),
    Cause.SPREAD: lambda constraints, _: (replace(constraints, spread=()), "set its spread to ScheduleAnyway", 1),
}


def new_node_for(pod: Pod) -> str:
    room = ", ".join(f"{name} {format_amount(name, amount)}" for name, amount in pod.requests.items() if name != "pods")
    wanted = pod.constraints.nodes
    labels = [
        str(each) for each in (wanted.selector if wanted.selector.requirements else None, wanted.affinity) if each
    ]
    return (
        "add a node"
        + (f" with {room} free" if room else "")
        + (f" that matches {' and '.join(labels)}" if labels else "")
    )
