"""Tells whether another scheduler may be about to write an allocation that it has already chosen.

The API server accepts one device in two claims, and kube-scheduler does not look again after choosing. Worse, when one
of two such claims is freed, it takes the device for free. So we wait for the pods that it may be placing before we
write, and again before we bind.
"""

import math
import time
from collections.abc import Iterable

from stowplan.model.dra.claims import devices_of
from stowplan.model.dra.objects import ResourceClaim, ResourceSlice
from stowplan.model.objects import Pod, Record
from stowplan.scheduling import SchedulerCache

NOTICED_WITHIN = 0.2
"""Seconds after which another scheduler is taken to know of our allocation."""
_RETRY_SHOWS_WITHIN = 1.0  # A pod that was refused before shows no sign of a new attempt until its first write.
LONGEST_WAIT = 5.0


class OtherAllocators:
    def __init__(self, cache: SchedulerCache) -> None:
        self._cache, self._state, self._source = cache, cache.state, cache.state.dra
        self._nodes = {key: self._nodes_of(claim) for key, claim in self._state.objects.resource_claims.items()}
        self._freed_at: dict[str, float] = {}  # by node, or by none for a change that may free any device
        self._noticed_at: dict[str, float] = {}  # by UID

    def observe(self, record: Record) -> None:
        """Any object of DRA has changed or gone. A device that comes free wakes the pods of every scheduler."""
        if isinstance(record, ResourceClaim):
            freed = self._nodes.pop(record.key, set())
            if record.key in self._state.objects.resource_claims:
                self._nodes[record.key] = self._nodes_of(record)
                freed -= self._nodes[record.key]
        else:
            freed = {each.node or "" for each in record.devices} if isinstance(record, ResourceSlice) else {""}
        self._freed_at |= dict.fromkeys(freed, time.monotonic())

    def tidy(self) -> None:
        self._freed_at = {node: at for node, at in self._freed_at.items() if time.monotonic() - at < LONGEST_WAIT}
        if self._noticed_at:
            waiting = {self._state.pods[key].uid for key in self._source.waiting}
            recent = time.monotonic() - 60
            self._noticed_at = {uid: at for uid, at in self._noticed_at.items() if uid in waiting or at > recent}

    def pods(self, node: str) -> list[Pod]:
        """Those of other schedulers that may yet get devices of this node."""
        pods = (*(self._state.pods[key] for key in self._source.waiting), *self._state.pods_on(node))
        others = (pod for pod in pods if pod.scheduler_name != self._cache.scheduler_name)
        return [pod for pod in others if self.lacks_devices(pod, node)]

    def busy_with(self, node: str, among: Iterable[Pod] | None = None, since: float = -math.inf) -> Pod | None:
        """A pod to wait for. `since` is the time of a write of ours, which a new attempt may just have missed."""
        now, found = time.monotonic(), None
        stirred = now - max(since, *(self._freed_at.get(key, since) for key in (node, ""))) < _RETRY_SHOWS_WITHIN
        for key in [pod.key for pod in (self.pods(node) if among is None else among)]:
            if (pod := self._state.pods.get(key)) and self.lacks_devices(pod, node):
                if is_being_bound(pod, node):
                    return pod
                untried = pod.scheduled is None and pod.nominated_node is None
                if (now - self._noticed_at.setdefault(pod.uid, now) < LONGEST_WAIT and untried) or stirred:
                    found = pod
        return found

    def _nodes_of(self, claim: ResourceClaim) -> set[str]:
        return {self._source.inventory.node_of.get(device, "") for device in devices_of(claim)}

    def lacks_devices(self, pod: Pod, node: str) -> bool:
        if pod.node_name not in (None, node) or pod.gates or pod.finished or pod.terminating or pod.placeholder:
            return False
        if any(use.claim and not use.claim.allocation for use in self._source.claims.uses(pod)):
            return True
        extended = self._source.claims.extended_claim(pod)
        return bool(self._source.served(pod, self._state.nodes.get(node))) and not (extended and extended.allocation)


def is_being_bound(pod: Pod, node: str) -> bool:
    """From 1.35, kube-scheduler nominates a pod before it writes the pod's claims."""
    return pod.nominated_node == node and not pod.node_name
