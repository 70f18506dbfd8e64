"""Gets kube-scheduler to ask about the pods that we have planned, and gives up on those that it will not pass.

The scheduler parks a pod that we turn away, and any change to the pod wakes it. A pod that its own filters refuse on
every node it never mentions to us, so only the passing of time can tell.
"""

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

PATIENCE = 12.0
"""A little more than the scheduler's longest back-off."""
_SET_UP_PATIENCE = 60.0  # For volumes and devices, which the scheduler sets up between /filter and /bind.
_WAKE_AGAIN = 3.0


class Requeuer:
    def __init__(self, api: Api, arrivals: Arrivals, barrier: Barrier) -> None:
        self._api = api
        self._arrivals, self._cache = arrivals, arrivals.cache
        self._barrier = barrier
        self._wakings = Backlog(self._wake, delay=0, workers=8)
        self._refreshes = Backlog(self._refresh, delay=1, workers=1)
        self._turned_away: dict[str, WaitReason | None] = {}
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

    def turned_away(self, key: str, verdict: WaitReason | None) -> None:
        self._turned_away[key], self._heard = verdict, True

    def verdict_changed(self, key: str) -> None:
        if key in self._turned_away:
            self._refreshes.add(key)

    def passed(self, assumed: AssumedPod) -> None:
        assumed.passed_at = time.monotonic()
        self._turned_away.pop(assumed.pod.key, None)
        self._heard = True
        if not assumed.let_go_at:
            self._oldest_served = min(self._oldest_served, assumed.gang.made_at)

    def tick(self) -> None:
        """Call it about once a second."""
        now, pending = time.monotonic(), self._cache.pending
        self._turned_away = {key: verdict for key, verdict in self._turned_away.items() if key in pending}
        self._woken_at = {key: at for key, at in self._woken_at.items() if key in self._cache.assumed_pods}
        self._served.append((now, self._oldest_served))
        self._oldest_served = inf
        while self._served[0][0] < now - PATIENCE:
            self._served.popleft()
        # While the scheduler still works through promises as old as a pod's, the pod may simply be in its queue.
        in_hand, lately = (min(made for at, made in self._served if at >= now - span) for span in (inf, _WAKE_AGAIN))
        overdue = []
        for key, assumed in self._cache.assumed_pods.items():
            made_at = assumed.gang.made_at
            if assumed.sent or now - made_at < _WAKE_AGAIN or self._barrier.holds(assumed):
                continue
            if self._is_overdue(assumed, now, in_hand):
                overdue.append(assumed)
            elif made_at < lately - 1 and now - self._woken_at.get(key, made_at) >= _WAKE_AGAIN:
                self._wakings.add(key)
        for assumed in overdue:
            self._arrivals.backoff.refused_everywhere(assumed.pod)
            self._cache.revoke(assumed.gang)

    def _is_overdue(self, assumed: AssumedPod, now: float, in_hand: float) -> bool:
        pod, gang = assumed.pod, assumed.gang
        if assumed.passed_at is not None:
            return now - assumed.passed_at > (
                _SET_UP_PATIENCE if pod.claims or pod.constraints.unmodelled else PATIENCE
            )
        since = max(gang.made_at, assumed.let_go_at)
        # With no sign of a scheduler, plans stand. But one holds a pod back in silence if a device claim is missing.
        at_work = self._heard or pod.scheduled is not None or bool(pod.constraints.unmodelled)
        return at_work and now - since > PATIENCE and gang.made_at < in_hand - 1

    def _is_parked(self, pod: Pod) -> bool:
        return pod.scheduled is not None or pod.key in self._turned_away

    async def _wake(self, key: str) -> None:
        assumed = self._cache.assumed_pods.get(key)
        if assumed and assumed.passed_at is None and self._is_parked(assumed.pod):
            self._woken_at[key] = time.monotonic()
            await self._touch(assumed.pod)

    async def _refresh(self, key: str) -> None:
        """Have the scheduler ask again, so that the pod's condition gives the present reason."""
        pod = self._cache.pending.get(key)
        verdict = pod and self._arrivals.verdict(pod)
        if pod and verdict and self._turned_away.get(key, verdict) != verdict:
            await self._touch(pod)

    async def _touch(self, pod: Pod) -> None:
        patch = {"metadata": {"annotations": {WAKE: f"{time.time():.3f}"}}}
        await self._api.patch(PODS.path(pod.namespace, pod.name), patch)
