"""Applies a plan's steps to a ClusterState, and remembers what they changed."""

from collections.abc import Collection, Iterator
from functools import cache, cached_property
from typing import Self

from stowplan.groups import PodGroup
from stowplan.model.objects import Pod
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from stowplan.state.node_pools import LaunchLimits


class Replay:
    """A dry run of steps, which changes the state in place. As a context manager, it then puts every pod back."""

    def __init__(self, state: ClusterState, movability: Movability) -> None:
        self.state, self.movability = state, movability
        self.origins: dict[str, str | None] = {}  # where each pod was before its first step
        self.released: set[str] = set()
        self.unlaunched: set[str] = set()
        self.own_claims: Collection[str] = ()  # the NodeClaims that have been made for the `unlaunched` nodes
        self.evicted: set[str] = set()
        self._group = cache(state.catalog.get)

    @cached_property
    def launch_limits(self) -> LaunchLimits:
        return LaunchLimits(self.state.objects, self.state.catalog.policy, but={*self.unlaunched, *self.own_claims})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()

    def undo(self) -> None:
        for key, node in self.origins.items():
            self.put(key, node)

    def put(self, key: str, node: str | None) -> None:
        pod = self.state.pods[key]
        self.origins.setdefault(key, self.state.unplace(pod))
        if node is not None:
            self.state.place(pod, node)

    def origin(self, pod: Pod) -> str | None:
        return self.origins[pod.key] if pod.key in self.origins else self.state.node_of(pod)

    def group_of(self, pod: Pod) -> PodGroup:
        return self._group(self.state.catalog.key_of(pod))

    def why_not_there(self, key: str, node: str | None) -> str | None:
        """Why a step cannot take the pod from this node or, without one, from the queue."""
        if (pod := self.state.pods.get(key)) is None:
            return "the cluster has no such pod"
        if pod.finished or key in self.evicted:
            return "the pod has ended"
        found = self.state.node_of(pod)
        return None if found == node else f"the pod is on {found or 'no node'}"

    def why_not_start(self, key: str) -> Iterator[str]:
        pod = self.state.pods[key]
        if pod.terminating:
            yield "it is terminating"
        elif hold := (group := self.group_of(pod)).held.get(key):
            yield hold.message
        elif not (pod.placeholder or self.state.why_nowhere(pod) or key in group.placeable):
            yield f"{group.title} does not place it"

    def why_not_arrive(self, key: str, node: str) -> Iterator[str]:
        if refusal := self.state.why_not(self.state.pods[key], node):
            yield refusal.text
        if node in self.unlaunched:
            yield "the node has not been launched yet"
        if node in self.released:
            yield "the node has been released"
