"""Greedy placement by the exact rules, for the planner and for arrivals. Each brings its own ranking of the nodes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from stowplan.model.objects import Pod, Shape
from stowplan.state.cluster_state import ClusterState
from stowplan.state.node_table import Floats, Mask


class Placer:
    """Finds the nodes that accept a pod: first on the NodeTable's arrays, then by the exact rules."""

    def __init__(self, state: ClusterState) -> None:
        self.state = state
        # The replicas of one workload would each try the same nodes, so remember which pod keeps them off each.
        self._blockers: dict[Shape, dict[str, Pod]] = defaultdict(dict)

    def eligible(self, pod: Pod) -> Mask:
        return self.state.table.shared_mask(self.state.eligible_nodes(pod))

    def size(self, pod: Pod) -> Floats:
        return self.state.table.vector(self.state.demand(pod))

    def roomy(self, pod: Pod, free: Floats | None = None) -> Mask:
        """The nodes that the pod may use and that have room for it, whoever its neighbours would be."""
        return self.state.table.roomy(self.state.eligible_nodes(pod), self.state.demand(pod), free)

    def accepting(self, pod: Pod, ranked: Iterable[str]) -> Iterator[str]:
        """Those of the nodes that accept the pod now, other than its own."""
        state, blockers = self.state, self._blockers[pod.shape]
        here = state.node_of(pod)
        for node in ranked:
            if node == here or ((blocker := blockers.get(node)) and state.node_of(blocker) == node):
                continue
            if here and not pod.node_name and state.stranding.lacking(pod, state.nodes[node]):
                continue  # The rule would let it, since it waits in the cluster. But it has a node already.
            if (refusal := state.why_not(pod, node)) is None:
                yield node
            elif refusal.blocker:
                blockers[node] = state.pods[refusal.blocker]

    def best(self, pod: Pod, accepting: Iterable[str]) -> str | None:
        """The first of the nodes, passing over those that are a last resort while there is another."""
        fallback = None
        for node in accepting:
            if not self.state.is_last_resort(pod, node):
                return node
            fallback = fallback or node
        return fallback


def ascending(scores: Floats) -> Iterator[int]:
    """The positions of the scores, least first. The first choice mostly serves, and finding it needs no sort."""
    if len(scores):
        yield int(scores.argmin())
        yield from np.argsort(scores, kind="stable")[1:].tolist()


def place_in_turn(pods: Iterable[Pod], place: Callable[[Pod], object]) -> list[Pod]:
    """Returns the pods that `place` refuses. One pod can open a node to another, so it retries while that helps."""
    waiting = list(pods)
    while 0 < len(refused := [pod for pod in waiting if not place(pod)]) < len(waiting):
        waiting = refused
    return refused
