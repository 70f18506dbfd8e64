"""Remembers failed bindings and nodes that kube-scheduler refused, so that the next attempt differs or waits."""

from collections.abc import Collection
from dataclasses import dataclass

from stowplan.groups import PodGroup
from stowplan.model.objects import Pod
from stowplan.model.refusals import Refusal
from stowplan.rules.device_claims import DeviceClaimsRule
from stowplan.rules.foreign import ForeignRule
from stowplan.rules.schedulable import unmodelled
from stowplan.rules.volumes import VolumesRule
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.waiting import UNSCHEDULABLE, WaitReason
from stowplan.state.cluster_state import ClusterState

_LONGEST_PAUSE = 30.0
_PAUSES = 0.25, _LONGEST_PAUSE
_RESTRICTION_SECONDS = 10.0


def why_not_directly(state: ClusterState, pod: Pod) -> Refusal | None:
    """Why only kube-scheduler can bind this pod: it has volumes or devices to set up first."""
    return (
        unmodelled(pod)
        or state.rule(DeviceClaimsRule).needs_scheduler(pod)
        or (state.rule(VolumesRule).needs_scheduler(pod) if pod.claims else None)
    )


@dataclass(slots=True)
class _Pause:
    why: WaitReason
    until: float
    length: float
    over: bool = False


class Backoff:
    """Delays a gang after a failed binding, and limits a pod to the nodes that kube-scheduler accepts for it."""

    def __init__(self, cache: SchedulerCache) -> None:
        self._cache = cache
        self.offered: dict[str, frozenset[str]] = {}
        """For a pod that kube-scheduler refused on our choice of node: the nodes that it would accept."""
        self._offered_at: dict[str, float] = {}
        self._refused: dict[str, str] = {}
        self._pauses: dict[str, _Pause] = {}

    def restrict(self, pod: Pod, nodes: Collection[str], now: float) -> None:
        if self.offered.get(pod.key) != (offered := frozenset(nodes)):
            self.offered[pod.key], self._offered_at[pod.key] = offered, now
            self._look_again(pod)

    def refused_everywhere(self, pod: Pod) -> None:
        """kube-scheduler never asked about the pod, so its filters left no node. It will ask when that changes."""
        self._refused[pod.key] = pod.uid

    def asked_about(self, pod: Pod, nodes: Collection[str], now: float) -> None:
        if self._refused.pop(pod.key, None) is not None:
            self._look_again(pod)
        if pod.key in self.offered:
            self.restrict(pod, nodes, now)

    def binding_failed(self, group_key: str, cause: str, now: float, pauses: tuple[float, float] = _PAUSES) -> None:
        """`pauses` are the first and the longest. A long pause is not doubled while it lasts."""
        (first, longest), earlier = pauses, self._pauses.get(group_key)
        if earlier and not earlier.over and earlier.length >= first > _PAUSES[0]:
            return
        length = min(max(2 * earlier.length, first), longest) if earlier else first
        self._pauses[group_key] = _Pause(WaitReason("SchedulerError", f"binding failed: {cause}"), now + length, length)

    def against(self, pod: Pod, pod_group: PodGroup) -> WaitReason | None:
        """Why the pod may not be planned now."""
        if (pause := self._pauses.get(pod_group.key)) and not pause.over:
            return pause.why
        if self._refused.get(pod.key) == pod.uid:
            return WaitReason(UNSCHEDULABLE, f"kube-scheduler finds no node for pod {pod.name}")
        if refusal := self._cache.state.rule(ForeignRule).prefilter(pod):  # No new node would help it.
            return WaitReason("NeedsScheduler", f"pod {pod.name} cannot be placed: {refusal.text}")
        if not self._cache.scheduler_checks and (refusal := why_not_directly(self._cache.state, pod)):
            return WaitReason("NeedsScheduler", f"pod {pod.name} cannot be bound directly: {refusal.text}")
        if pod.constraints.device_claims and (text := self._cache.state.rule(DeviceClaimsRule).awaited(pod)):
            return WaitReason("SchedulerError", f"pod {pod.name} cannot be placed yet: {text}")
        return None

    def tick(self, now: float) -> None:
        pending = self._cache.pending
        self._refused = {key: uid for key, uid in self._refused.items() if key in pending}
        for key, since in list(self._offered_at.items()):
            if key not in pending or (now - since > _RESTRICTION_SECONDS and key not in self._cache.assumed_pods):
                del self.offered[key], self._offered_at[key]
                if key in pending:
                    self._look_again(pending[key])
        for key, pause in list(self._pauses.items()):
            if not pause.over and now >= pause.until:
                pause.over = True
                self._cache.changes.groups.add(key)
            elif now > pause.until + 2 * _LONGEST_PAUSE:
                del self._pauses[key]

    def _look_again(self, pod: Pod) -> None:
        self._cache.changes.groups.add(self._cache.catalog.key_of(pod))
