"""Assumes pods on their proposed nodes, one gang at a time, after checking them against the current state."""

from collections.abc import Callable, Iterator, Mapping

from stowplan.groups.pod_group import FUTURE, lone_pod
from stowplan.model.objects import Pod
from stowplan.scheduling.assumed import GangBinding
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.fitting import Fitter, Placement
from stowplan.scheduling.waiting import Waiting


def future_key(pod: Pod) -> str:
    return f"{pod.namespace}/{pod.name}{FUTURE}"


class Admitter:
    """Makes the GangBindings, and reserves room for the pods that are created only once earlier ones run."""

    def __init__(self, cache: SchedulerCache, on_admitted: Callable[[GangBinding], None]) -> None:
        self._cache = cache
        self._on_admitted = on_admitted
        self._open: dict[str, GangBinding] = {}
        self.futures: dict[str, set[str]] = {}
        """For each gang, the keys of the reservations for its future pods."""
        self.expired: set[str] = set()
        """The gangs whose future pods have not come in time. They must still fit, but get no reservation."""

    def admit_core(self, waiting: Waiting, fitter: Fitter, targets: Mapping[str, str], now: float) -> bool:
        cache, key = self._cache, waiting.key
        reserved = [cache.reserved[each] for each in self.futures.get(key, ())]
        if nodes := {pod.key: node for pod in reserved if (node := cache.state.node_of(pod))}:
            targets = {pod.key: nodes[future_key(pod)] for pod in waiting.core if future_key(pod) in nodes}
        with cache.state.without(*reserved):
            placed = fitter.place_all(waiting.core, targets)
        if placed is None:
            return False
        self.reserve_futures(key, [(pod, node) for pod, node in placed if pod.placeholder and key not in self.expired])
        if real := [(pod, node) for pod, node in placed if not pod.placeholder]:
            gang = self.assume(key, real, now, {pod.key for pod, _ in real if self._needs_the_others(pod, waiting)})
            if not lone_pod(key):
                self._open[key] = gang
        return True

    def admit_extras(
        self, key: str, pods: list[Pod], fitter: Fitter, targets: Mapping[str, str], now: float
    ) -> Iterator[None]:
        """Assume the optional pods that fit. Each is bound on its own."""
        for pod in pods:
            if key in self._cache.changes.groups:
                return
            if placed := fitter.place_all([pod], targets):
                self.assume(key, placed, now)
            yield

    def assume(
        self, key: str, placed: Placement, now: float, following: set[str] | None = None, shares: tuple[str, ...] = ()
    ) -> GangBinding:
        earlier = self._open.get(key)
        gang = GangBinding(key, now, earlier if earlier and not (earlier.done or earlier.revoked) else None)
        if gang.after:
            gang.after.dependants.append(gang)
        for pod, node in placed:
            self._cache.assume(gang, pod, node, follows=pod.key in (following or ()))
            self._cache.assumed_pods[pod.key].shares = shares
        self._on_admitted(gang)
        return gang

    def reserve_futures(self, key: str, placed: Placement) -> None:
        self.drop_futures(key)
        for pod, node in placed:
            self._cache.reserve(pod.key, pod, node)
            self.futures.setdefault(key, set()).add(pod.key)

    def drop_futures(self, key: str) -> None:
        for each in self.futures.pop(key, ()):
            self._cache.unreserve(each)

    def tidy(self) -> None:
        self._open = {key: each for key, each in self._open.items() if not (each.done or each.revoked)}

    def _needs_the_others(self, pod: Pod, waiting: Waiting) -> bool:
        """Whether the pod's required affinity matches another member of the gang, and not the pod itself."""
        state, terms = self._cache.state, pod.constraints.affinity
        if not terms or all(state.matches(term, pod) for term in terms):
            return False
        return any(all(state.matches(term, other) for term in terms) for other in waiting.core)
