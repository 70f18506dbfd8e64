"""Turns proposed nodes into promises, one set at a time and against the state as it is now."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from stowplan.groups import PodGroup
from stowplan.model.objects import Pod
from stowplan.scheduling.assumed import GangBinding
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.fitting import Fitter, Placement
from stowplan.scheduling.waiting import Waiting

FUTURE = "future:"
"""Begins the key of a pod that its StatefulSet is yet to create, and the key under which its room is kept."""


class Admitter:
    def __init__(self, cache: SchedulerCache, on_admitted: Callable[[GangBinding], None]) -> None:
        self._cache = cache
        self._on_admitted = on_admitted
        self._open: dict[str, GangBinding] = {}
        self.futures: dict[str, set[str]] = {}
        """For each set, the keys under which room is kept for its future pods."""

    def admit_core(self, waiting: Waiting, fitter: Fitter, targets: Mapping[str, str], now: float) -> bool:
        cache, key = self._cache, waiting.key
        if key in self.futures:
            targets = self._kept_nodes(key)
        with self._without_futures(key):
            following = {pod.key for pod in waiting.pod_group.required if self._needs_the_others(pod, waiting)}
            placed = fitter.place_all(waiting.core, waiting.pod_group, self._crowd(waiting.pod_group), targets)
        if placed is None:
            return False
        self.drop_futures(key)
        for pod, node in placed:
            if pod.key.startswith(FUTURE):
                fitter.lift([(pod, node)])
                cache.keep(pod.key, pod, node)
                self.futures.setdefault(key, set()).add(pod.key)
        if real := [(pod, node) for pod, node in placed if not pod.key.startswith(FUTURE)]:
            gang = self.assumed(key, real, now, following)
            if not key.startswith("Pod/"):
                self._open[key] = gang
        return True

    def admit_extras(
        self, pod_group: PodGroup, pods: list[Pod], fitter: Fitter, targets: Mapping[str, str], now: float
    ) -> Iterator[None]:
        """Each is an admission of its own. A rolling update may crowd a domain with the pod that it replaces."""
        pod_group = self._cache.pod_group(pod_group.key)
        crowd = self._crowd(pod_group)
        eased = pod_group.crowding(self._cache.state.nodes, count_outgoing=False) if pod_group.outgoing else None
        for pod in pods:
            if pod_group.key in self._cache.changes.groups:
                return
            placed = fitter.place_all([pod], pod_group, crowd, targets)
            if placed and eased is not None:
                eased[pod_group.domain_of(self._cache.state.nodes[placed[0][1]])] += 1
            elif eased is not None and (placed := fitter.place_all([pod], pod_group, eased, targets)):
                crowd[pod_group.domain_of(self._cache.state.nodes[placed[0][1]])] += 1
            if placed:
                self.assumed(pod_group.key, placed, now)
            yield

    def assumed(self, key: str, placed: Placement, now: float, following: set[str] | None = None) -> GangBinding:
        earlier = self._open.get(key)
        gang = GangBinding(key, now, earlier if earlier and not (earlier.done or earlier.revoked) else None)
        if gang.after:
            gang.after.dependants.append(gang)
        for pod, node in placed:
            self._cache.assumed(gang, pod, node, follows=pod.key in (following or ()))
        self._on_admitted(gang)
        return gang

    def drop_futures(self, key: str) -> None:
        for kept in self.futures.pop(key, ()):
            self._cache.drop(kept)

    def tidy(self) -> None:
        self._open = {key: each for key, each in self._open.items() if not (each.done or each.revoked)}

    def _crowd(self, pod_group: PodGroup) -> Counter[str | None]:
        if pod_group.anti_collocation is None:
            return Counter()
        return pod_group.crowding(self._cache.state.nodes)

    def _needs_the_others(self, pod: Pod, waiting: Waiting) -> bool:
        """Whether its affinity may be met by another member, and it cannot start the group by itself."""
        state, terms = self._cache.state, pod.constraints.affinity
        if not terms or all(state.matches(term, pod) for term in terms):
            return False
        return any(all(state.matches(term, other) for term in terms) for other in waiting.core)

    def _kept_nodes(self, key: str) -> dict[str, str]:
        """Where room is kept, under the keys of both the future pods and the real ones."""
        nodes = {kept: self._cache.state.node_of(self._cache.kept[kept]) or "" for kept in self.futures[key]}
        return nodes | {kept.removeprefix(FUTURE): node for kept, node in nodes.items()}

    @contextmanager
    def _without_futures(self, key: str) -> Iterator[None]:
        placeholders = [self._cache.kept[kept] for kept in self.futures.get(key, ())]
        nodes = [self._cache.state.node_of(pod) or "" for pod in placeholders]
        with self._cache.state.without(*placeholders):
            self._cache.room.touch_all(nodes)
            yield
        self._cache.room.touch_all(nodes)
