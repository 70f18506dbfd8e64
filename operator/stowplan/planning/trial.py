"""The cluster while a plan is tried on it: the exact rules, with prices, homes and a quick way to find room."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from stowplan.groups import PodGroup
from stowplan.model.constraints import HOSTNAME
from stowplan.model.frozen import Resources
from stowplan.model.objects import Pod, Shape
from stowplan.model.refusals import Cause, Refusal
from stowplan.state.cluster_state import ClusterState
from stowplan.translation import PodClasses, Task, Translation, by_member, translate
from stowplan_optimizer.instance import Bools, Floats

Layout = dict[str, str | None]  # where each pod is that is not at home
_MOST_MASKS = 4096


class Hop(NamedTuple):
    """A bind has no source, and an eviction no target."""

    pod: Pod
    source: str | None
    target: str | None

    @property
    def is_move(self) -> bool:
        return self.source is not None and self.target is not None


class TrialState:
    """A pod's home is where it was when the board was last settled. Arrays have an entry for each of `nodes`."""

    def __init__(self, state: ClusterState, prices: Mapping[str, float], groups: Sequence[PodGroup]) -> None:
        self.state, self.prices, self.groups = state, prices, groups
        self.nodes = sorted(state.nodes)
        self.position = {name: number for number, name in enumerate(self.nodes)}
        self.homes = state.places()  # replaced, never changed, so others may keep it
        self.away: Layout = {}
        self.group_of = by_member(groups)
        self.resources = sorted(
            {name for constraints in {pod.requests for pod in state.pods.values()} for name in constraints}
        )
        self.price = np.array([prices[name] for name in self.nodes], np.float64)
        self.open = np.array([state.nodes[name].open for name in self.nodes], np.bool_)
        daemons = Counter(state.node_of(pod) for pod in state.pods.values() if pod.daemon)
        self.tenants = np.array([len(state.pods_on(name)) - daemons[name] for name in self.nodes], np.int64)
        self.room = self._table([state.nodes[name].allocatable for name in self.nodes])
        self.free = self.room - self._table([state.used(name) for name in self.nodes])
        self._weight = 1 / np.maximum(self.room.max(axis=1, initial=0), 1)
        self._sizes: dict[Resources, Floats] = {}
        self._bulks: dict[Resources, float] = {}
        self._masks: dict[frozenset[str], Bools] = {}
        # The replicas of one workload would each try the same full nodes, so remember who keeps them off each.
        self._rivals: dict[Shape, dict[str, Pod]] = defaultdict(dict)
        self._classes: PodClasses | None = None  # of the last task, until a pod is put
        self._crowds: dict[str, Counter[str | None]] = {}

    def _crowd(self, pod_group: PodGroup) -> Counter[str | None]:
        """Its pods in each domain. They are counted when first needed, which is before any of them has been put."""
        if pod_group.key not in self._crowds:
            self._crowds[pod_group.key] = pod_group.crowding(self.state.nodes)
        return self._crowds[pod_group.key]

    def _table(self, amounts: list[Mapping[str, int]]) -> Floats:
        rows = [[each.get(resource, 0) for each in amounts] for resource in self.resources]
        return np.array(rows, np.float64).reshape(len(self.resources), len(amounts))

    # Changes

    def put(self, pod: Pod, node: str | None) -> Hop:
        """Put a pod on a node or on none, whatever the rules say."""
        self._classes = None
        source = self.state.unplace(pod)
        if source is not None:
            self._record(pod, source, -1)
        if node is not None:
            self.state.place(pod, node)
            self._record(pod, node, 1)
        if node == self.homes.get(pod.key):
            self.away.pop(pod.key, None)
        else:
            self.away[pod.key] = node
        return Hop(pod, source, node)

    def _record(self, pod: Pod, node: str, change: int) -> None:
        position = self.position[node]
        self.free[:, position] -= change * self.size(pod)
        if not pod.daemon:
            self.tenants[position] += change
        if (pod_group := self.group_of.get(pod.key)) and pod_group.anti_collocation:
            self._crowd(pod_group)[pod_group.domain_of(self.state.nodes[node])] += change

    def undo(self, hops: Sequence[Hop]) -> None:
        for hop in reversed(hops):
            self.put(hop.pod, hop.source)

    def show(self, layout: Mapping[str, str | None]) -> None:
        """Put these pods there, and all others at home."""
        wanted = {key: self.homes.get(key) for key in self.away} | dict(layout)
        for key, node in wanted.items():
            if self.state.node_of(pod := self.state.pods[key]) != node:
                self.put(pod, node)

    def settle(self) -> None:
        """Make every pod's place its home."""
        if self.away:
            self.homes = self.homes | {key: node for key, node in self.away.items() if node is not None}
            for key in (key for key, node in self.away.items() if node is None):
                del self.homes[key]
            self.away = {}

    def unsettle(self, homes: dict[str, str], places: Layout) -> None:
        """Go back to earlier homes, moving nothing. `places` is where the pods are that have been put since."""
        self.homes = homes
        self.away = {key: node for key, node in places.items() if node != homes.get(key)}

    # Questions

    def task(self, **choices: Any) -> Task:
        """A task on all the nodes, under the sets' rules."""
        return Task(nodes=self.nodes, groups=self.groups, group_of=self.group_of, **choices)

    def translate(self, task: Task) -> Translation:
        """The bound and the search mostly ask about the same pods, which are then sorted once."""
        if not (self._classes and self._classes.suits(task)):
            self._classes = PodClasses(self.state, task)
        return translate(self.state, task, self._classes)

    def where(self, pod: Pod) -> str | None:
        return self.state.node_of(pod)

    def tenants_of(self, node: str) -> list[Pod]:
        """The pods that make a node paid."""
        return [pod for pod in self.state.pods_on(node) if not pod.daemon]

    def largest_first(self, node: str) -> list[Pod]:
        """A node's tenants, in the order in which to find them another."""
        return sorted(self.tenants_of(node), key=lambda pod: (-self.bulk(pod), pod.key))

    @property
    def paid(self) -> Bools:
        return self.tenants > 0

    def cost(self) -> float:
        return math.fsum(self.price[self.paid].tolist())

    def moves(self) -> int:
        return sum(node is not None and key in self.homes for key, node in self.away.items())

    def size(self, pod: Pod) -> Floats:
        if (size := self._sizes.get(pod.requests)) is None:
            size = self._sizes[pod.requests] = self._table([pod.requests])[:, 0]
        return size

    def bulk(self, pod: Pod) -> float:
        """Its size as one number."""
        if (bulk := self._bulks.get(pod.requests)) is None:
            bulk = self._bulks[pod.requests] = float(self.size(pod) @ self._weight)
        return bulk

    def why_not(self, pod: Pod, node: str, *, surge: bool = True) -> Refusal | None:
        """With `surge`, the new pod of a rolling update does not count the pods that it will replace."""
        refusal = self.state.why_not(pod, node)
        pod_group = self.group_of.get(pod.key)
        if refusal or not pod_group or not (rule := pod_group.anti_collocation):
            return refusal
        domain = pod_group.domain_of(self.state.nodes[node])
        if domain is None:
            return Refusal(Cause.NODE_AFFINITY, f"the node lacks the label {rule.topology_key}, for anti-collocation")
        surging = surge and pod_group.outgoing and pod.key not in self.homes and pod in pod_group.extras
        places = (self.where(other) for other in (pod, *(pod_group.outgoing if surging else ())))
        uncounted = sum(
            pod_group.domain_of(self.state.nodes[place]) == domain for place in places if place in self.position
        )
        if self._crowd(pod_group)[domain] - uncounted < rule.max_per_domain:
            return None
        word = "node" if rule.topology_key == HOSTNAME else rule.topology_key
        return Refusal(
            Cause.ANTI_AFFINITY, f"{pod_group.title} allows {rule.max_per_domain} of its pods for each {word}"
        )

    def eligible(self, pod: Pod) -> Bools:
        names = self.state.eligible_nodes(pod)
        if (mask := self._masks.get(names)) is None:
            if len(self._masks) >= _MOST_MASKS:
                self._masks.clear()
            mask = self._masks[names] = np.zeros(len(self.nodes), np.bool_)
            mask[[self.position[name] for name in names]] = True
        return mask

    def roomy(self, pod: Pod, free: Floats | None = None) -> Bools:
        """The nodes that the pod may use and that have room for it, whoever its neighbours would be."""
        mask = self.eligible(pod).copy()
        for row, amount in zip(self.free if free is None else free, self.size(pod).tolist(), strict=True):
            if amount:
                mask &= row >= amount
        return mask

    def fitting(self, pod: Pod, among: Bools, rank: Floats | None = None, *, surge: bool = True) -> Iterator[str]:
        """The other nodes that accept the pod now: the lowest `rank` first, or else the fullest."""
        found = np.flatnonzero(self.roomy(pod) & among)
        if not len(found):
            return
        scores = self._weight @ self.free[:, found] if rank is None else rank[found]
        here, rivals = self.where(pod), self._rivals[pod.shape]
        for number in _ascending(scores):
            node = self.nodes[found[number]]
            if node == here or ((rival := rivals.get(node)) and self.where(rival) == node):
                continue
            if (refusal := self.why_not(pod, node, surge=surge)) is None:
                yield node
            elif refusal.rule is Cause.ANTI_AFFINITY and refusal.subject in self.state.pods:
                rivals[node] = self.state.pods[refusal.subject]


def _ascending(scores: Floats) -> Iterator[int]:
    """The first choice mostly serves, and finding it needs no sort."""
    yield int(scores.argmin())
    yield from np.argsort(scores, kind="stable")[1:].tolist()
