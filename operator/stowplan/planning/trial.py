"""The cluster while a plan is tried on it. A pod's home is the node that it had when the planning pass began."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from stowplan.groups import PodGroup
from stowplan.model.frozen import Resources
from stowplan.model.objects import Pod
from stowplan.plan.step import PodStep, step_between
from stowplan.state.cluster_state import ClusterState
from stowplan.state.node_table import Floats, Mask
from stowplan.state.placer import Placer, ascending
from stowplan.translation import PodClasses, Task, Translation

Layout = dict[str, str | None]  # where each pod is that is not at home


class TrialState(Placer):
    """Puts pods on nodes, remembers where they came from, and ranks nodes for the planner: the fullest first.

    Arrays have an entry for each of `nodes`, which must not change meanwhile.
    """

    def __init__(self, state: ClusterState, groups: Sequence[PodGroup]) -> None:
        super().__init__(state)
        table, self.where = state.table, state.node_of
        self.nodes, self.position, self.price, self.room = table.names, table.position, table.price, table.capacity
        self.prices: dict[str, float] = dict(zip(self.nodes, self.price.tolist(), strict=True))
        self.open = np.array([state.nodes[name].open for name in self.nodes], np.bool_)
        self.homes = state.places()  # replaced, never changed, so others may keep it
        self.away: Layout = {}
        self.groups, self.group_of = groups, {pod.key: each for each in groups for pod in each.members}
        requested = {name for requests in {pod.requests for pod in state.pods.values()} for name in requests}
        self._weight = [name in requested for name in table.resources] / self.room.max(axis=1, initial=1)
        self._bulks: dict[Resources, float] = {}
        self._classes: PodClasses | None = None  # of the last task, until a pod is put

    def put(self, pod: Pod, node: str | None) -> PodStep:
        """Put a pod on a node or on none, whatever the rules say."""
        self._classes = None
        source = self.state.unplace(pod)
        if node is not None:
            self.state.place(pod, node)
        if node == self.homes.get(pod.key):
            self.away.pop(pod.key, None)
        else:
            self.away[pod.key] = node
        return step_between(pod.key, source, node)

    def undo(self, steps: Sequence[PodStep]) -> None:
        for step in reversed(steps):
            self.put(self.state.pods[step.pod], step.source)

    def show(self, layout: Mapping[str, str | None]) -> None:
        """Put these pods there, and all others at home."""
        wanted = {key: self.homes.get(key) for key in self.away} | dict(layout)
        for key, node in wanted.items():
            if self.where(pod := self.state.pods[key]) != node:
                self.put(pod, node)

    def settle(self) -> None:
        """Make every pod's place its home."""
        if self.away:
            self.homes = {key: node for key, node in (self.homes | self.away).items() if node is not None}
            self.away = {}

    def unsettle(self, homes: dict[str, str], steps: Iterable[PodStep]) -> None:
        """Go back to earlier homes, moving nothing. `steps` have been taken since."""
        self.homes, places = homes, {step.pod: step.target for step in steps}
        self.away = {key: node for key, node in places.items() if node != homes.get(key)}

    def translate(self, task: Task) -> Translation:
        """The bound and the search mostly ask about the same pods, so their PodClasses are built only once."""
        if not (self._classes and self._classes.suit(task)):
            self._classes = PodClasses(self.state, task)
        return self.state.translate(task, self._classes)

    def stranded(self, moved: Iterable[str]) -> set[str]:
        """The pods whose leaving home harms an affinity or a spread that any of these is part of."""
        pods = (self.state.pods[key] for key in moved)
        return self.state.stranded(
            pods, lambda pod: self.homes.get(pod.key) if pod.key in self.away else self.where(pod)
        )

    def move_all(
        self, pods: Iterable[Pod], among: Mask, last_resort: Mask | None = None
    ) -> tuple[list[PodStep], Pod | None]:
        """Move each pod to the fullest node that accepts it. Returns the steps, and the pod at which that failed."""
        steps: list[PodStep] = []
        tiers = [among] if last_resort is None else [among & ~last_resort, among & last_resort]
        for pod in pods:
            if (target := next((node for tier in tiers for node in self.fitting(pod, tier)), None)) is None:
                return steps, pod
            steps.append(self.put(pod, target))
        return steps, None

    def largest_first(self, node: str) -> list[Pod]:
        """The pods that keep a node in use, in the order in which to find them another."""
        return sorted(self.state.workload_pods_on(node), key=lambda pod: (-self.bulk(pod), pod.key))

    @property
    def paid(self) -> Mask:
        return self.state.table.paid

    @property
    def free(self) -> Floats:
        return self.state.table.free

    def pod_counts(self) -> Floats:
        return np.array([self.state.pod_count(node) for node in self.nodes], np.float64)

    def cost(self) -> float:
        return math.fsum(self.price[self.paid].tolist())

    def moves(self) -> int:
        return sum(node is not None and key in self.homes for key, node in self.away.items())

    def bulk(self, pod: Pod) -> float:
        """Its requests as one number."""
        if (bulk := self._bulks.get(pod.requests)) is None:
            bulk = self._bulks[pod.requests] = float(self.state.table.vector(pod.requests) @ self._weight)
        return bulk

    def fitting(self, pod: Pod, among: Mask, rank: Floats | None = None) -> Iterator[str]:
        """The other nodes that accept the pod now: the lowest `rank` first, or else the fullest."""
        if len(found := np.flatnonzero(self.roomy(pod) & among)):
            scores = self._weight @ self.free[:, found] if rank is None else rank[found]
            yield from self.accepting(pod, (self.nodes[found[number]] for number in ascending(scores)))
