"""Finds gangs that are left in part, and evicts the bound pods if the gang cannot become whole again.

If a binding broke off halfway, only the pods of that attempt are evicted: what ran before it stays. Each binding marks
its pod with the attempt, so that a new leader can tell those pods too. If a gang was preempted, all of it goes.
"""

import logging
import math
import re
import secrets
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from stowplan.actuator.events import Events
from stowplan.groups import PodGroup
from stowplan.groups.pod_group import lone_pod
from stowplan.kube.client import PODS, Api, ApiError, Json
from stowplan.model.objects import Pod
from stowplan.scheduling import Arrivals, GangBinding

log = logging.getLogger(__name__)

MARK = "stowplan.dev/bound-together"
"""An identifier, the number of pods, and the time at which the last of them was created."""

_MARK_FORM = re.compile(r"[^/]*/([0-9]{1,9})/([0-9]{1,12})")
_RETRY = 5.0
_PREEMPTION_STARTS_WITHIN = 30.0


async def evict(api: Api, pod: Pod) -> None:
    """Through the Eviction API, which honours budgets. The UID spares a namesake, so it is safe to repeat."""
    metadata, options = {"name": pod.name, "namespace": pod.namespace}, {"preconditions": {"uid": pod.uid}}
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": metadata, "deleteOptions": options}
    await api.post(PODS.path(pod.namespace, pod.name, "eviction"), eviction)


@dataclass(slots=True)
class _Part:
    deadline: float
    marks: set[str] = field(default_factory=set)


@dataclass(slots=True)
class _Preempted:
    """A gang from which kube-scheduler may take the `victims`. Both sets hold UIDs."""

    victims: set[str]
    members: set[str]
    deadline: float
    replaceable: bool
    begun: bool = False
    retry_at: float = 0.0


class PartialGangs:
    """Gives each partly bound gang `timeout` seconds to become whole."""

    def __init__(self, api: Api, arrivals: Arrivals, events: Events, *, timeout: float) -> None:
        self._api, self._cache, self._events, self._timeout = api, arrivals.cache, events, timeout
        self._arrivals = arrivals
        self._preempted: dict[str, _Preempted] = {}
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

    def expect_preemption(self, gang: PodGroup, uids: Collection[str]) -> None:
        """kube-scheduler has been allowed to delete the pods with these UIDs, and the gang needs some of them."""
        victims = [pod for pod in gang.bound if pod.uid in uids]
        if not (gang.key in self._preempted and self._preempted[gang.key].begun):
            deadline, members = time.monotonic() + _PREEMPTION_STARTS_WITHIN, {pod.uid for pod in gang.bound}
            replaceable = all(pod.owner for pod in victims)
            self._preempted[gang.key] = _Preempted({pod.uid for pod in victims}, members, deadline, replaceable)

    def recover(self) -> None:
        """Find the gangs that a former leader left partly bound: a marked pod is missing, and one as old waits."""
        catalog = self._cache.catalog
        for key in set(map(catalog.key_of, self._cache.pending.values())):
            with self._cache.isolating(key):
                pod_group = PodGroup(key) if lone_pod(key) else catalog.get(key)
                oldest = min((pod.created or 0 for pod in pod_group.required), default=math.inf)
                for mark, count in Counter(pod.annotations.get(MARK, "") for pod in pod_group.bound).items():
                    if (found := _MARK_FORM.fullmatch(mark)) and count < int(found[1]) and oldest <= int(found[2]):
                        self._add(key, mark)

    async def sweep(self) -> None:
        for key in self._parts.keys() | self._preempted.keys():
            pods: list[Pod] = []
            with self._cache.isolating(key):
                gang = self._cache.catalog.get(key)
                if key in self._preempted and (pods := self._rest_of_preempted(gang)):
                    reason, why = "SetPreempted", f"a pod of higher priority has preempted part of {gang.title}"
                elif key in self._parts and (pods := self._broken_attempt(gang)):
                    reason, why = "SetNotCompleted", f"the rest of {gang.title} could not be bound"
            for pod in pods:
                await self._evict(pod, reason, why)

    def _broken_attempt(self, gang: PodGroup) -> list[Pod]:
        """The pods to evict now."""
        part = self._parts[gang.key]
        pods = [pod for pod in gang.bound if pod.annotations.get(MARK) in part.marks]
        # Bindings that were just sent may not show yet.
        sent = any(each.gang.mark in part.marks for each in self._cache.assumed_pods.values())
        if gang.whole or not (sent or (pods and not gang.intact)):
            del self._parts[gang.key]
        elif time.monotonic() > part.deadline and not gang.intact and self._stop_binding(gang):
            part.deadline = time.monotonic() + _RETRY
            return pods
        return []

    def _rest_of_preempted(self, gang: PodGroup) -> list[Pod]:
        """The pods to evict now. They stay for as long as the victims' replacements may find room elsewhere."""
        preempted, now = self._preempted[gang.key], time.monotonic()
        rest = [pod for pod in gang.bound if pod.uid in preempted.members]
        if not preempted.begun and not preempted.victims <= {pod.uid for pod in rest}:
            preempted.begun, preempted.deadline = True, now + self._timeout * preempted.replaceable
        hopeless = now >= preempted.deadline or gang.key in self._arrivals.parked
        if (gang.intact or not rest) if preempted.begun else now > preempted.deadline:
            del self._preempted[gang.key]
        elif preempted.begun and hopeless and now >= preempted.retry_at and self._stop_binding(gang):
            preempted.deadline, preempted.retry_at = now, now + _RETRY
            return rest
        return []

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

    async def _evict(self, pod: Pod, reason: str, why: str) -> None:
        try:
            await evict(self._api, pod)
        except ApiError as error:
            log.warning("Cannot evict part of a set", extra={"pod": pod.key, "error": str(error)})
        else:
            log.info("Evicted part of a set", extra={"pod": pod.key, "cause": why})
            self._events.about(pod, reason, why, warning=True)
