"""Why nodes refuse a pod, counted by reason."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from stowplan.model.node_index import Reach, first_refusal
from stowplan.model.objects import Pod
from stowplan.model.words import counted
from stowplan.rules.resources import lack_of
from stowplan.state.cluster_state import ClusterState
from stowplan.state.node_table import Mask

NO_NODES = "the cluster has no nodes"


class Reasons:
    """Counts the nodes' refusals of a pod, mostly on the NodeTable's arrays. Make a new one when a node changes."""

    def __init__(self, state: ClusterState) -> None:
        self._state = state
        self._causes: dict[Reach, tuple[dict[str, int], NDArray[np.int32]]] = {}

    def summary(self, pod: Pod, among: Mask | None = None) -> str:
        """One line, such as `not enough cpu (3 nodes); the node is cordoned (1 node)`."""
        if nowhere := self._state.why_nowhere(pod):
            return nowhere.text
        counts = self.count(pod, self._state.table.mask(self._state.nodes) if among is None else among)
        ranked = sorted((pair for pair in counts.items() if all(pair)), key=lambda pair: (-pair[1], pair[0]))
        if len(ranked) > 4:
            ranked[3:] = [("other reasons", sum(count for _, count in ranked[3:]))]
        return "; ".join(f"{text} ({counted(count, 'node')})" for text, count in ranked) or NO_NODES

    def count(self, pod: Pod, among: Mask) -> Counter[str]:
        """How many of these nodes give each reason. Those that accept the pod count under the empty text."""
        state, table = self._state, self._state.table
        left = among & table.shared_mask(state.eligible_nodes(pod))
        found = self._ineligible(pod, among & ~left)
        for name, amount in pod.requests.items():
            row = table.resources.get(name, 0)
            lacking = left & (table.free[row] + table.withheld[row] < amount)
            found[lack_of(name).text] += int(lacking.sum())
            left &= ~lacking
        found.update(str(state.why_not(pod, table.names[column]) or "") for column in np.flatnonzero(left))
        return +found

    def _ineligible(self, pod: Pod, among: Mask) -> Counter[str]:
        state, reach = self._state, self._state.reach(pod)
        numbers, cause_of = self._causes.setdefault(reach, ({}, np.full(len(among), -1, np.int32)))
        for column in np.flatnonzero(among & (cause_of < 0)):
            text = str(first_refusal(reach, state.nodes[state.table.names[column]]))
            cause_of[column] = numbers.setdefault(text, len(numbers))
        return Counter(dict(zip(numbers, np.bincount(cause_of[among], minlength=len(numbers)).tolist(), strict=True)))
