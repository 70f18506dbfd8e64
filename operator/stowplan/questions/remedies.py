"""The smallest changes that would let a pod on a node. Each is tried on the rules before it is offered."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from stowplan.cluster.constraints import Needs
from stowplan.cluster.frozen import share
from stowplan.cluster.objects import Node, Pod
from stowplan.cluster.quantity import format_amount
from stowplan.cluster.refusals import Refusal, Rule
from stowplan.cluster.selectors import Selector, Toleration
from stowplan.planner.board import Hop
from stowplan.planner.harm import Harm
from stowplan.planner.situation import Situation
from stowplan_optimizer.instance import Bools

_MOST_EDITS = 4
_MOST_NODES_TRIED = 400
_MOST_MOVES = 3
_MOST_NODES_CLEARED = 40

# An edit: the pod's needs after it, its words, and its size, where 1 is dropping a whole rule.
_Edit = tuple[Needs, str, float]


@dataclass(order=True)
class _Remedy:
    size: float
    node: str
    words: list[str] = field(default_factory=list)


class Remedies:
    def __init__(self, situation: Situation) -> None:
        self._situation, self._board = situation, situation.board

    def for_pod(self, pod: Pod, among: Bools) -> Iterator[str]:
        """First what leaves the pod as it is, then the least edit to it. None of `among` takes the pod now."""
        if moves := self._by_moves(pod, among):
            yield moves
        nearest = self._nearest(pod, among)[:_MOST_NODES_TRIED]
        with self._board.state.without(pod):
            best = min(filter(None, (self._by_edits(pod, node) for node in nearest)), default=None)
        if best:
            yield f"{', and '.join(best.words)}: then {best.node} takes it"

    def _nearest(self, pod: Pod, among: Bools) -> list[str]:
        """The nodes by how little keeps the pod away: their labels and taints, and the room that they lack."""
        board, size = self._board, self._board.size(pod)[:, None]
        lack = (np.maximum(size - board.free, 0) / np.maximum(size, 1)).sum(axis=0) + ~board.eligible(pod)
        found = np.flatnonzero(among)
        return [board.nodes[each] for each in found[np.argsort(lack[found], kind="stable")]]

    def _by_moves(self, pod: Pod, among: Bools) -> str | None:
        board, harm = self._board, Harm(self._board)
        nodes = self._nearest(pod, among & board.roomy(pod, board.room))[:_MOST_NODES_CLEARED]
        found = [(moves, node) for node in nodes if (moves := self._clear(pod, node, harm))]
        if not found:
            return None
        moves, node = min(found, key=lambda pair: len(pair[0]))
        return f"move {' and '.join(moves)}: then {node} takes it"

    def _clear(self, pod: Pod, node: str, harm: Harm) -> list[str] | None:
        """Move a few pods off the node until it takes this one, then put them back."""
        board, hops = self._board, list[Hop]()
        elsewhere = board.open & ~np.isin(board.nodes, [node, board.where(pod) or node])
        while board.why_not(pod, node) and len(hops) < _MOST_MOVES:
            tenants = [each for each in board.tenants_of(node) if not self._situation.why_stay(each)]
            ranked = sorted(tenants, key=lambda each: self._use_of_moving(each, pod, node))
            moves = ((each, target) for each in ranked for target in board.fitting(each, elsewhere))
            if (move := next(moves, None)) is None:
                break
            hops.append(board.put(*move))
        helps = not board.why_not(pod, node) and not harm.culprits(hop.pod.key for hop in hops)
        board.undo(hops)
        return [f"{hop.pod.key} from {hop.source} to {hop.target}" for hop in hops] if helps else None

    def _use_of_moving(self, tenant: Pod, pod: Pod, node: str) -> tuple[bool, bool, float]:
        """First the smallest pod whose leaving is enough; failing that, the largest."""
        board = self._board
        in_the_way = (refusal := board.why_not(pod, node)) is not None and refusal.subject == tenant.key
        hop = board.put(tenant, None)
        enough = not board.why_not(pod, node)
        board.undo([hop])
        return not enough, not in_the_way, board.bulk(tenant) * (1 if enough else -1)

    def _by_edits(self, pod: Pod, name: str) -> _Remedy | None:
        remedy, node = _Remedy(0, name), self._board.state.nodes[name]
        for _ in range(_MOST_EDITS + 1):
            refusal = self._board.state.why_not(pod, name)
            if refusal is None:
                return None if self._board.why_not(pod, name) or not remedy.words else remedy
            edit = self._edit(pod.needs, node, refusal)
            if edit is None or edit[0] == pod.needs:
                return None
            pod = replace(pod, needs=edit[0])
            remedy.words.append(edit[1])
            remedy.size += edit[2]
        return None

    def _edit(self, needs: Needs, node: Node, refusal: Refusal) -> _Edit | None:
        if refusal.rule is Rule.RESOURCES:
            return _lower_request(needs, refusal.subject, self._board.state.free(node.name).get(refusal.subject, 0))
        return _EDITS[refusal.rule](needs, node) if refusal.rule in _EDITS else None


def _lower_request(needs: Needs, resource: str, free: int) -> _Edit | None:
    asked = needs.requests[resource]
    if resource in ("memory", "ephemeral-storage"):
        free -= free % 2**20
    if free <= 0 or resource == "pods":
        return None
    words = f"lower its {resource} request from {format_amount(resource, asked)} to {format_amount(resource, free)}"
    return replace(needs, requests=share(needs.requests | {resource: free})), words, 2 * (1 - free / asked)


def _tolerating(needs: Needs, key: str) -> Needs:
    return replace(needs, nodes=replace(needs.nodes, tolerations=(*needs.nodes.tolerations, Toleration(key, "Exists"))))


def _uncordon(needs: Needs, node: Node) -> _Edit:
    return _tolerating(needs, "node.kubernetes.io/unschedulable"), f"uncordon {node.name}", 0.5


def _tolerate(needs: Needs, node: Node) -> _Edit | None:
    taint = needs.nodes.barring(node.taints)
    if taint is None or node.draining or taint.key.startswith("node.kubernetes.io/"):
        return None
    return _tolerating(needs, taint.key), f"let it tolerate the taint {taint}", 1


def _loosen_selector(needs: Needs, node: Node) -> _Edit:
    wanted = needs.nodes.selector.requirements
    unmet = Selector(tuple(each for each in wanted if not each.matches(node.labels)))
    nodes = replace(needs.nodes, selector=Selector(tuple(each for each in wanted if each.matches(node.labels))))
    return replace(needs, nodes=nodes), f"take {unmet} out of its node selector", len(unmet.requirements)


def _prefer_nodes(needs: Needs, node: Node) -> _Edit:
    words = f"make its node affinity ({needs.nodes.affinity}) a preference"
    return replace(needs, nodes=replace(needs.nodes, affinity=None)), words, 1


_EDITS: dict[Rule, Callable[[Needs, Node], _Edit | None]] = {
    Rule.CORDONED: _uncordon,
    Rule.TAINT: _tolerate,
    Rule.NODE_SELECTOR: _loosen_selector,
    Rule.NODE_AFFINITY: _prefer_nodes,
    Rule.HOST_PORT: lambda needs, _: (replace(needs, ports=()), "give it another host port", 1),
    Rule.POD_AFFINITY: lambda needs, _: (replace(needs, affinity=()), "make its pod affinity a preference", 1),
    Rule.ANTI_AFFINITY: lambda needs, _: (replace(needs, anti_affinity=()), "make its anti-affinity a preference", 1),
    Rule.SPREAD: lambda needs, _: (replace(needs, spread=()), "set its spread to ScheduleAnyway", 1),
}


def new_node_for(pod: Pod) -> str:
    room = ", ".join(f"{name} {format_amount(name, amount)}" for name, amount in pod.requests.items() if name != "pods")
    wanted = pod.needs.nodes
    labels = [
        str(each) for each in (wanted.selector if wanted.selector.requirements else None, wanted.affinity) if each
    ]
    return (
        "add a node"
        + (f" with {room} free" if room else "")
        + (f" that matches {' and '.join(labels)}" if labels else "")
    )
