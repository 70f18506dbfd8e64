"""Limits on the room that is reserved for DaemonSets' and StatefulSets' pods, which may never come.

Anyone can create such a workload, and no quota counts pods that do not exist. So these reservations expire, and give
way to a pod of higher priority. A migration plan's reservations end with its steps instead.
"""

from collections.abc import Iterable, Sequence

from stowplan.api import seconds
from stowplan.groups import PodGroup
from stowplan.model.objects import Pod
from stowplan.scheduling.admitting import Admitter
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.fitting import Fitter, NodeLimits
from stowplan.scheduling.waiting import RESERVED, Waiting
from stowplan.state.cluster_state import ClusterState

_MOST_NAMED = 3


def reserved_for(state: ClusterState, placeholders: Iterable[Pod]) -> str:
    """As in `the room is reserved for DaemonSet shop/agent`."""
    owners = ((pod, state.objects.workload_of(pod) or pod.owner) for pod in placeholders)
    names = {f"{of.kind} {pod.namespace}/{of.name}" if of else f"pod {pod.namespace}/{pod.name}" for pod, of in owners}
    return RESERVED + ", ".join(sorted(names)[:_MOST_NAMED]) if names else ""


class ReservationLimits:
    """Ends the reservations that are too old or in a more urgent pod's way, and finds those that keep a pod waiting."""

    def __init__(self, cache: SchedulerCache, admitter: Admitter) -> None:
        self._cache, self._admitter = cache, admitter
        self._daemons_since: dict[str, float] = {}
        self._progress: dict[str, tuple[int, float]] = {}  # By gang: the most pods that it has had bound, and when.

    def follow(self, gang: PodGroup, now: float) -> None:
        """A gang's time starts again only with a further pod, so replacing one cannot keep the room for ever."""
        if gang.whole or not (gang.desired and gang.members):
            self._progress.pop(gang.key, None)
            self._admitter.expired.discard(gang.key)
        elif gang.key in self._progress and len(gang.bound) > self._progress[gang.key][0]:
            self._progress[gang.key] = len(gang.bound), now
            self._admitter.expired.discard(gang.key)

    def tick(self, now: float) -> None:
        cache, admitter = self._cache, self._admitter
        cache.settle_daemons()
        too_old = now - seconds(cache.catalog.policy.reservation_timeout)
        daemons = (key for key, pod in cache.reserved.items() if pod.daemon)
        self._daemons_since = {key: self._daemons_since.get(key, now) for key in daemons}
        for key in [key for key, since in self._daemons_since.items() if since < too_old]:
            self._end(cache.reserved[key])
        for key in list(admitter.futures):
            if key not in self._progress:
                with cache.isolating(key):
                    self._progress[key] = len(cache.pod_group(key).bound), now
            elif self._progress[key][1] < too_old:
                admitter.expired.add(key)
                admitter.drop_futures(key)

    def make_way(self, left: Sequence[Waiting], limits: NodeLimits, now: float) -> dict[str, str]:
        """Places those of these gangs that only reservations of lower priority keep out.

        Returns, by gang, whose reservations keep out the others.
        """
        cache, found = self._cache, {}
        left = list(filter(self._unplaced, left))
        blocked = self._blocked(left, limits) if left else {}
        for waiting, placeholders in blocked.items():
            with cache.isolating(waiting.key):
                if not self._take_from_lower(waiting, limits, now):
                    others = (pod for pod in placeholders if cache.catalog.key_of(pod) != waiting.key)
                    found[waiting.key] = reserved_for(cache.state, others)
        return found

    def _blocked(self, left: Sequence[Waiting], limits: NodeLimits) -> dict[Waiting, list[Pod]]:
        """The gangs that would fit if nothing were reserved, each with the placeholders on the nodes it would take."""
        cache, nodes = self._cache, dict[object, set[str]]()
        with cache.state.without(*cache.reserved.values()):
            for each in left:
                if (each.size or each) not in nodes:
                    nodes[each.size or each] = set()
                    with cache.isolating(each.key):
                        fitter, pods = Fitter(cache, limits), self._unplaced(each)
                        placed = (fitter.place_all(pods, {}) if fitter.room_for(pods) else None) or []
                        fitter.lift(placed)
                        nodes[each.size or each] = {node for _, node in placed}
        there = {
            kind: [pod for node in names for pod in cache.state.pods_on(node) if pod.key in cache.reserved]
            for kind, names in nodes.items()
        }
        return {each: there[each.size or each] for each in left if there[each.size or each]}

    def _unplaced(self, waiting: Waiting) -> list[Pod]:
        """The pods that the gang needs or, if those have nodes, its next optional pod."""
        cache, assumed = self._cache, self._cache.assumed_pods
        if waiting.pod_group.required and waiting.core[0].key not in assumed:
            return [pod for pod in waiting.core if pod.key not in cache.reserved]
        return [pod for pod in waiting.pod_group.extras if pod.key not in assumed][:1]

    def _take_from_lower(self, waiting: Waiting, limits: NodeLimits, now: float) -> bool:
        cache, admitter, state = self._cache, self._admitter, self._cache.state
        futures = {key for gang, keys in admitter.futures.items() if gang != waiting.key for key in keys}
        ours = (pod for key, pod in cache.reserved.items() if pod.daemon or key in futures)
        lower = {pod.key: (pod, state.node_of(pod) or "") for pod in ours if pod.priority < waiting.priority}
        if not (lower and (pods := self._unplaced(waiting))):
            return False
        fitter = Fitter(cache, limits)
        with state.without(*(pod for pod, _ in lower.values())):
            placed = fitter.place_all(pods, {}) or []
            taken, ended = {node for _, node in placed}, []
            for pod, node in sorted(lower.values(), key=lambda each: -each[0].priority):
                if node in taken and state.why_not(pod, node):
                    ended.append(pod)
                else:
                    state.place(pod, node)
            fitter.lift(placed)
        if not placed:
            return False
        for pod in ended:
            self._end(pod)
        targets = {pod.key: node for pod, node in placed}
        if pods[0] in waiting.core:
            return admitter.admit_core(waiting, fitter, targets, now)
        list(admitter.admit_extras(waiting.key, pods, fitter, targets, now))
        return True

    def _end(self, placeholder: Pod) -> None:
        if placeholder.daemon:
            self._cache.given_up.add(placeholder.key)
            self._cache.unreserve(placeholder.key)
        else:
            self._admitter.drop_futures(self._cache.catalog.key_of(placeholder))
