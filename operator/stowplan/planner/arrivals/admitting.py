"""Turns proposed nodes into promises, one set at a time and against the state as it is now."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from stowplan.cluster.objects import Pod
from stowplan.planner.arrivals.fitting import Fitter, Placement
from stowplan.planner.arrivals.ledger import Ledger
from stowplan.planner.arrivals.promises import Admission
from stowplan.planner.arrivals.waiting import Waiting
from stowplan.services.sets import PodSet

FUTURE = "future:"
"""Begins the key of a pod that its StatefulSet is yet to create, and the key under which its room is kept."""


class Admitter:
    def __init__(self, ledger: Ledger, on_admitted: Callable[[Admission], None]) -> None:
        self._ledger = ledger
        self._on_admitted = on_admitted
        self._open: dict[str, Admission] = {}
        self.futures: dict[str, set[str]] = {}
        """For each set, the keys under which room is kept for its future pods."""

    def admit_core(self, waiting: Waiting, fitter: Fitter, targets: Mapping[str, str], now: float) -> bool:
        ledger, key = self._ledger, waiting.key
        if key in self.futures:
            targets = self._kept_nodes(key)
        with self._without_futures(key):
            following = {pod.key for pod in waiting.pod_set.required if self._needs_the_others(pod, waiting)}
            placed = fitter.place_all(waiting.core, waiting.pod_set, self._crowd(waiting.pod_set), targets)
        if placed is None:
            return False
        self.drop_futures(key)
        for pod, node in placed:
            if pod.key.startswith(FUTURE):
                fitter.lift([(pod, node)])
                ledger.keep(pod.key, pod, node)
                self.futures.setdefault(key, set()).add(pod.key)
        if real := [(pod, node) for pod, node in placed if not pod.key.startswith(FUTURE)]:
            admission = self.promise(key, real, now, following)
            if not key.startswith("Pod/"):
                self._open[key] = admission
        return True

    def admit_extras(
        self, pod_set: PodSet, pods: list[Pod], fitter: Fitter, targets: Mapping[str, str], now: float
    ) -> Iterator[None]:
        """Each is an admission of its own. A rolling update may crowd a domain with the pod that it replaces."""
        pod_set = self._ledger.pod_set(pod_set.key)
        crowd = self._crowd(pod_set)
        eased = pod_set.crowding(self._ledger.state.nodes, count_outgoing=False) if pod_set.outgoing else None
        for pod in pods:
            if pod_set.key in self._ledger.changes.sets:
                return
            placed = fitter.place_all([pod], pod_set, crowd, targets)
            if placed and eased is not None:
                eased[pod_set.domain_of(self._ledger.state.nodes[placed[0][1]])] += 1
            elif eased is not None and (placed := fitter.place_all([pod], pod_set, eased, targets)):
                crowd[pod_set.domain_of(self._ledger.state.nodes[placed[0][1]])] += 1
            if placed:
                self.promise(pod_set.key, placed, now)
            yield

    def promise(self, key: str, placed: Placement, now: float, following: set[str] | None = None) -> Admission:
        earlier = self._open.get(key)
        admission = Admission(key, now, earlier if earlier and not (earlier.done or earlier.revoked) else None)
        if admission.after:
            admission.after.dependants.append(admission)
        for pod, node in placed:
            self._ledger.promise(admission, pod, node, follows=pod.key in (following or ()))
        self._on_admitted(admission)
        return admission

    def drop_futures(self, key: str) -> None:
        for kept in self.futures.pop(key, ()):
            self._ledger.drop(kept)

    def tidy(self) -> None:
        self._open = {key: each for key, each in self._open.items() if not (each.done or each.revoked)}

    def _crowd(self, pod_set: PodSet) -> Counter[str | None]:
        if pod_set.anti_collocation is None:
            return Counter()
        return pod_set.crowding(self._ledger.state.nodes)

    def _needs_the_others(self, pod: Pod, waiting: Waiting) -> bool:
        """Whether its affinity may be met by another member, and it cannot start the group by itself."""
        state, terms = self._ledger.state, pod.needs.affinity
        if not terms or all(state.matches(term, pod) for term in terms):
            return False
        return any(all(state.matches(term, other) for term in terms) for other in waiting.core)

    def _kept_nodes(self, key: str) -> dict[str, str]:
        """Where room is kept, under the keys of both the future pods and the real ones."""
        nodes = {kept: self._ledger.state.node_of(self._ledger.kept[kept]) or "" for kept in self.futures[key]}
        return nodes | {kept.removeprefix(FUTURE): node for kept, node in nodes.items()}

    @contextmanager
    def _without_futures(self, key: str) -> Iterator[None]:
        stand_ins = [self._ledger.kept[kept] for kept in self.futures.get(key, ())]
        nodes = [self._ledger.state.node_of(pod) or "" for pod in stand_ins]
        with self._ledger.state.without(*stand_ins):
            self._ledger.room.touch_all(nodes)
            yield
        self._ledger.room.touch_all(nodes)
