"""Makes kube-scheduler retry the pods that we have planned, and gives up on those that it keeps rejecting."""

import asyncio
import time
from collections import deque
from math import inf

from stowplan.actuator.backlog import Backlog
from stowplan.extender.barrier import Barrier
from stowplan.kube.client import PODS, Api
from stowplan.model.objects import Pod
from stowplan.scheduling import Arrivals, AssumedPod, GangBinding, WaitReason

WAKE = "stowplan.dev/woken"

PATIENCE = 12.0  # A little more than kube-scheduler's longest back-off.
_SET_UP_PATIENCE = 60.0  # For volumes and devices, which the scheduler sets up between /filter and /bind.
_WAKE_AGAIN = 3.0


class Requeuer:
    """Annotates a pod that /filter rejected, which moves it from kube-scheduler's unschedulable pods to its queue.

    kube-scheduler does not call the extender when its own filters reject every node. A timeout detects that.
    """

    def __init__(self, api: Api, arrivals: Arrivals, barrier: Barrier) -> None:
        self._api = api
        self._arrivals, self._cache = arrivals, arrivals.cache
        self._barrier = barrier
        self._wakings = Backlog(self._wake, delay=0, workers=8)
        self._refreshes = Backlog(self._refresh, delay=1, workers=1)
        self._rejected: dict[str, WaitReason | None] = {}
        self._woken_at: dict[str, float] = {}
        self._served: deque[tuple[float, float]] = deque()
        self._oldest_served = inf
        self._heard = False

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._wakings.run())
            group.create_task(self._refreshes.run())

    def admitted(self, gang: GangBinding) -> None:
        for assumed in gang.assumed_pods:
            if self._is_parked(assumed.pod):
                self._wakings.add(assumed.pod.key)

    def rejected(self, key: str, why: WaitReason | None) -> None:
        self._rejected[key], self._heard = why, True

    def reason_changed(self, key: str) -> None:
        if key in self._rejected:
            self._refreshes.add(key)

    def passed(self, assumed: AssumedPod) -> None:
        assumed.passed_at = time.monotonic()
        self._rejected.pop(assumed.pod.key, None)
        self._heard = True
        if not assumed.let_go_at or assumed.gang.mark:  # Passing again is progress only once binding has begun.
            self._oldest_served = min(self._oldest_served, assumed.gang.made_at)

    def tick(self) -> None:
        """Call it about once a second."""
        now, pending = time.monotonic(), self._cache.pending
        self._rejected = {key: why for key, why in self._rejected.items() if key in pending}
        self._woken_at = {key: at for key, at in self._woken_at.items() if key in self._cache.assumed_pods}
        self._served.append((now, self._oldest_served))
        self._oldest_served = inf
        while self._served[0][0] < now - PATIENCE:
            self._served.popleft()
        # While kube-scheduler still asks about pods planned as long ago as this one, it may just be in the queue.
        oldest, lately = (min(made for at, made in self._served if at >= now - span) for span in (inf, _WAKE_AGAIN))
        overdue = []
        for key, assumed in self._cache.assumed_pods.items():
            made_at = assumed.gang.made_at
            if assumed.sent or now - made_at < _WAKE_AGAIN or self._barrier.holds(assumed):
                continue
            if self._is_overdue(assumed, now, oldest):
                overdue.append(assumed)
            elif made_at < lately - 1 and now - self._woken_at.get(key, made_at) >= _WAKE_AGAIN:
                self._wakings.add(key)
        for assumed in overdue:
            self._arrivals.backoff.refused_everywhere(assumed.pod)
            self._cache.revoke(assumed.gang)

    def _is_overdue(self, assumed: AssumedPod, now: float, oldest_served: float) -> bool:
        pod, gang = assumed.pod, assumed.gang
        if assumed.passed_at is not None:
            timeout = _SET_UP_PATIENCE if pod.claims or assumed.has_claims or pod.constraints.needs_set_up else PATIENCE
            return now - assumed.passed_at > timeout
        since = max(gang.made_at, assumed.let_go_at)
        # Never time out if no kube-scheduler seems to run. But one gives no sign of a pod that lacks a device claim.
        scheduler_runs = self._heard or pod.scheduled is not None or pod.constraints.needs_set_up
        return scheduler_runs and now - since > PATIENCE and gang.made_at < oldest_served - 1

    def _is_parked(self, pod: Pod) -> bool:
        return pod.scheduled is not None or pod.key in self._rejected

    async def _wake(self, key: str) -> None:
        assumed = self._cache.assumed_pods.get(key)
        if assumed and assumed.passed_at is None and self._is_parked(assumed.pod):
            self._woken_at[key] = time.monotonic()
            await self._touch(assumed.pod)

    async def _refresh(self, key: str) -> None:
        """Makes kube-scheduler ask again, so that the pod's condition gives the present reason."""
        pod = self._cache.pending.get(key)
        why = pod and self._arrivals.why_waiting(pod)
        if pod and why and self._rejected.get(key, why) != why:
            await self._touch(pod)

    async def _touch(self, pod: Pod) -> None:
        patch = {"metadata": {"annotations": {WAKE: f"{time.time():.3f}"}}}
        await self._api.patch(PODS.path(pod.namespace, pod.name), patch)
