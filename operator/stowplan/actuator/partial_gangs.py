"""Finds gangs whose binding broke off halfway, and evicts the bound pods if the rest cannot follow.

Only pods bound in the broken attempt are evicted: what ran before it stays. Each binding marks its pod with the
attempt, so that a new leader can tell those pods too.
"""

import logging
import math
import secrets
import time
from collections import Counter
from dataclasses import dataclass, field

from stowplan.actuator.events import Events
from stowplan.groups import PodGroup
from stowplan.groups.pod_group import lone_pod
from stowplan.kube.client import PODS, Api, ApiError, Json
from stowplan.model.objects import Pod
from stowplan.scheduling import GangBinding, SchedulerCache

log = logging.getLogger(__name__)

MARK = "stowplan.dev/bound-together"
"""An identifier, the number of pods, and the time at which the last of them was created."""

_RETRY = 5.0


async def evict(api: Api, pod: Pod) -> None:
    """Through the Eviction API, which honours budgets. The UID spares a namesake, so it is safe to repeat."""
    metadata, options = {"name": pod.name, "namespace": pod.namespace}, {"preconditions": {"uid": pod.uid}}
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": metadata, "deleteOptions": options}
    await api.post(PODS.path(pod.namespace, pod.name, "eviction"), eviction)


@dataclass(slots=True)
class _Part:
    deadline: float
    marks: set[str] = field(default_factory=set)


class PartialGangs:
    """Gives each partly bound gang `timeout` seconds to become whole."""

    def __init__(self, api: Api, cache: SchedulerCache, events: Events, *, timeout: float) -> None:
        self._api, self._cache, self._events, self._timeout = api, cache, events, timeout
        self._parts: dict[str, _Part] = {}

    def __len__(self) -> int:
        return len(self._parts)

    def mark(self, gang: GangBinding) -> Json | None:
        """The annotations for the gang's bindings."""
        if len(gang.assumed_pods) < 2:
            return None
        if not gang.mark:
            newest = max(assumed.pod.created or 0 for assumed in gang.assumed_pods)
            gang.mark = f"{secrets.token_hex(4)}/{len(gang.assumed_pods)}/{int(newest)}"
        return {MARK: gang.mark}

    def note(self, gang: GangBinding) -> None:
        """The gang has been revoked, perhaps after some of its bindings were sent."""
        if gang.mark and not gang.done:
            self._add(gang.group_key, gang.mark)

    def recover(self) -> None:
        """Find the gangs that a former leader left partly bound: a marked pod is missing, and one as old waits."""
        catalog = self._cache.catalog
        for key in set(map(catalog.key_of, self._cache.pending.values())):
            pod_group = PodGroup(key) if lone_pod(key) else catalog.get(key)
            oldest = min((pod.created or 0 for pod in pod_group.required), default=math.inf)
            for mark, count in Counter(pod.annotations.get(MARK, "") for pod in pod_group.bound).items():
                size, _, newest = mark.partition("/")[2].partition("/")
                if size.isdecimal() and newest.isdecimal() and count < int(size) and oldest <= int(newest):
                    self._add(key, mark)

    async def sweep(self) -> None:
        for key, part in list(self._parts.items()):
            pod_group = self._cache.catalog.get(key)
            pods = [pod for pod in pod_group.bound if pod.annotations.get(MARK) in part.marks]
            overdue = time.monotonic() > part.deadline
            # Bindings that were just sent may not show yet.
            sent = (each.gang.mark in part.marks for each in self._cache.assumed_pods.values())
            if pod_group.whole or not (pods or any(sent)):
                del self._parts[key]
            elif overdue and self._stop_binding(pod_group):
                part.deadline = time.monotonic() + _RETRY
                for pod in pods:
                    await self._evict(pod, pod_group)

    def _add(self, key: str, mark: str) -> None:
        self._parts.setdefault(key, _Part(time.monotonic() + self._timeout)).marks.add(mark)

    def _stop_binding(self, pod_group: PodGroup) -> bool:
        """Revoke the gang's assumed pods. False if a binding for one has already been sent."""
        assumed_pods = [assumed for pod in pod_group.required if (assumed := self._cache.assumed_pods.get(pod.key))]
        if any(assumed.sent for assumed in assumed_pods):
            return False
        for assumed in assumed_pods:
            self._cache.revoke(assumed.gang)
        return True

    async def _evict(self, pod: Pod, pod_group: PodGroup) -> None:
        try:
            await evict(self._api, pod)
        except ApiError as error:
            log.warning("Cannot evict part of a set", extra={"pod": pod.key, "error": str(error)})
        else:
            log.info("Evicted part of a set", extra={"pod": pod.key, "set": pod_group.key})
            why = f"the rest of {pod_group.title} could not be bound"
            self._events.about(pod, "SetNotCompleted", why, warning=True)
