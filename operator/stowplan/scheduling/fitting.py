"""Finds nodes for a set's pods one after another, by the exact rules. It also verifies what the optimizer proposes."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from stowplan.groups import PodGroup
from stowplan.model.objects import Pod
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.node_table import Mask

Placement = list[tuple[Pod, str]]

_MOST_TIES_COMPARED = 512
_MOST_NODES_EXPLAINED = 100


@dataclass
class NodeLimits:
    """What narrows the choice of nodes beyond the rules of Kubernetes."""

    barred: Collection[str] = ()
    offered: Mapping[str, Collection[str]] = field(default_factory=dict)
    """For a pod that kube-scheduler refused on our choice: the nodes that it would accept."""
    just_freed: Collection[str] = ()


class Fitter:
    """Pods that it places stay in the state until they are promised, or lifted again. Do either before yielding."""

    def __init__(self, cache: SchedulerCache, limits: NodeLimits, *, demand: float = 0.0) -> None:
        self._state, self._room, self._catalog = cache.state, cache.room, cache.catalog
        self.limits = limits
        self.demand = demand
        """The size of all the pods still to be placed, which says whether a large node will be filled."""
        self.opened = 0.0
        """The price of the nodes that it has brought into use."""

    def room_for(self, pods: Iterable[Pod]) -> float:
        """Quickly, at most how many times these pods fit."""
        alike: dict[object, list[Pod]] = {}
        for pod in pods:
            alike.setdefault((pod.constraints, pod.claims), []).append(pod)
        return float(
            min(self._room.copies(same[0])[self.open_to(same[0])].sum() // len(same) for same in alike.values())
        )

    def open_to(self, pod: Pod) -> Mask:
        mask = self._room.fitting(pod)
        if self.limits.barred or self.limits.just_freed:
            mask &= ~self._room.mask([*self.limits.barred, *self.limits.just_freed])
        if pod.key in self.limits.offered:
            mask &= self._room.mask(self.limits.offered[pod.key])
        return mask

    def place_all(
        self, pods: Sequence[Pod], pod_group: PodGroup, crowd: Counter[str | None], wanted: Mapping[str, str]
    ) -> Placement | None:
        """Place all of the pods or none, on the `wanted` nodes as far as the rules allow."""
        placed = self._place_all(pods, pod_group, crowd, wanted)
        if placed is None and len(pods) > 1 and any(pod.key in wanted for pod in pods):
            return self._place_all(pods, pod_group, crowd, {})
        return placed

    def place_exactly(self, pods: Sequence[Pod], pod_group: PodGroup, wanted: Mapping[str, str]) -> Placement | None:
        """Place all of the pods on the `wanted` nodes, or none."""
        self.limits = NodeLimits(offered={pod.key: [wanted[pod.key]] for pod in pods})
        return self._place_all(pods, pod_group, pod_group.crowding(self._state.nodes, count_outgoing=False), wanted)

    def lift(self, placed: Placement) -> None:
        for pod, node in reversed(placed):
            if pod.uid.startswith("future:"):
                self._state.remove(pod)
            else:
                self._state.unplace(pod)
            self._room.touch(node)

    def choose(self, pod: Pod, pod_group: PodGroup, crowd: Counter[str | None]) -> str | None:
        """The node that adds least to the bill; among equals, the one that the pod prefers, then the tightest."""
        ranked = self.ranked(pod)
        best, cost = next((each for each in ranked if self._allows(pod, each[0], pod_group, crowd)), (None, 0.0))
        if best is None or (pod.constraints.preferences is None and not self._state.nodes[best].taints):
            return best
        ties = [best, *(node for node, other in islice(ranked, _MOST_TIES_COMPARED) if other == cost)]
        ties.sort(key=lambda node: -self._state.preference(pod, node))
        return next(node for node in ties if self._allows(pod, node, pod_group, crowd))

    def ranked(self, pod: Pod) -> Iterator[tuple[str, float]]:
        """The nodes with room for the pod, best first, each with its cost."""
        rows = np.flatnonzero(self.open_to(pod))
        if not len(rows):
            return
        cost, fit = self._room.costs(pod, rows, self.demand / self._catalog.value(pod), over_time=True)
        first = np.where(cost == cost.min(), fit, np.inf).argmin()
        yield self._room.names[rows[first]], cost[first]
        for index in np.lexsort((fit, cost))[1:]:  # Seldom needed, so sorted only now.
            yield self._room.names[rows[index]], cost[index]

    def explain(self, pod: Pod, pod_group: PodGroup) -> str:
        """Why no node takes the pod, from a sample of nodes. It holds no count, and so seldom changes."""
        if refusal := self._state.why_nowhere(pod):
            return refusal.text
        names = list(self._state.nodes)
        roomy = [node for node, _ in islice(self.ranked(pod), _MOST_NODES_EXPLAINED)]
        sample = {*names[:: len(names) // _MOST_NODES_EXPLAINED + 1], *roomy, *islice(self.limits.barred, 1)}
        crowd = pod_group.crowding(self._state.nodes) if pod_group.anti_collocation else Counter()
        causes = {self._objection(pod, node, pod_group, crowd) for node in sample}
        if None in causes:
            return ""
        return "; ".join(sorted(filter(None, causes))[:4]) or "the cluster has no nodes"

    def _place_all(
        self, pods: Sequence[Pod], pod_group: PodGroup, crowd: Counter[str | None], wanted: Mapping[str, str]
    ) -> Placement | None:
        """Affinity and spread depend on the order, so a pod that is refused is tried again after the others."""
        placed: Placement = []
        before = self.opened, self.demand
        waiting = sorted(pods, key=lambda pod: (pod.key not in self.limits.offered, -self._catalog.value(pod)))
        insist = bool(wanted)
        while waiting:
            refused = []
            for pod in waiting:
                if node := self._node_for(pod, pod_group, crowd, wanted.get(pod.key), insist=insist):
                    self._place(pod, node, pod_group, crowd)
                    placed.append((pod, node))
                else:
                    refused.append(pod)
            hopeless = not insist and not all(pod.constraints.affinity or pod.constraints.spread for pod in refused)
            if hopeless or (len(refused) == len(waiting) and not insist):
                crowd.subtract(pod_group.domain_of(self._state.nodes[node]) for _, node in placed)
                self.lift(placed)
                self.opened, self.demand = before
                return None
            insist, waiting = insist and len(refused) < len(waiting), refused
        return placed

    def _node_for(
        self, pod: Pod, pod_group: PodGroup, crowd: Counter[str | None], wanted: str | None, *, insist: bool
    ) -> str | None:
        if wanted is not None and self._allows(pod, wanted, pod_group, crowd):
            return wanted
        return None if insist else self.choose(pod, pod_group, crowd)

    def _place(self, pod: Pod, node: str, pod_group: PodGroup, crowd: Counter[str | None]) -> None:
        self.opened += self._room.opening_cost(node)
        self.demand -= self._catalog.value(pod)
        self._state.place(pod, node)
        self._room.touch(node)
        crowd[pod_group.domain_of(self._state.nodes[node])] += 1

    def _allows(self, pod: Pod, node: str, pod_group: PodGroup, crowd: Counter[str | None]) -> bool:
        return self._objection(pod, node, pod_group, crowd) is None

    def _objection(self, pod: Pod, node: str, pod_group: PodGroup, crowd: Counter[str | None]) -> str | None:
        if refusal := self._state.why_not(pod, node):
            return refusal.text
        if rule := pod_group.anti_collocation:
            domain = pod_group.domain_of(self._state.nodes[node])
            if domain is None:
                return f"the node lacks the label {rule.topology_key}, for anti-collocation"
            if crowd[domain] >= rule.max_per_domain:
                return f"anti-collocation allows no more of its set's pods in the same {rule.topology_key}"
        if node in self.limits.barred:
            return "the room is being saved for a set that has waited longer"
        if pod.key in self.limits.offered and node not in self.limits.offered[pod.key]:
            return "kube-scheduler refuses the node"
        return None
