"""Gets kube-scheduler to ask about the pods that we have planned, and gives up on those that it will not pass.

The scheduler parks a pod that we turn away, and any change to the pod wakes it. A pod that its own filters refuse on
every node it never mentions to us, so only the passing of time can tell.
"""

import asyncio
import time
from collections import deque
from math import inf

from stowplan.actuator.backlog import Backlog
from stowplan.cluster.api import PODS, Api
from stowplan.cluster.objects import Pod
from stowplan.extender.barrier import Barrier
from stowplan.planner.arrivals import Admission, Arrivals, Promise, Verdict

WAKE = "stowplan.dev/woken"

PATIENCE = 12.0
"""A little more than the scheduler's longest back-off."""
_SET_UP_PATIENCE = 60.0  # For volumes and devices, which the scheduler sets up between /filter and /bind.
_WAKE_AGAIN = 3.0


class Herding:
    def __init__(self, api: Api, arrivals: Arrivals, barrier: Barrier) -> None:
        self._api = api
        self._arrivals, self._ledger = arrivals, arrivals.ledger
        self._barrier = barrier
        self._wakings = Backlog(self._wake, delay=0, workers=8)
        self._refreshes = Backlog(self._refresh, delay=1, workers=1)
        self._turned_away: dict[str, Verdict | None] = {}
        self._woken_at: dict[str, float] = {}
        self._served: deque[tuple[float, float]] = deque()
        self._oldest_served = inf
        self._heard = False

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._wakings.run())
            group.create_task(self._refreshes.run())

    def admitted(self, admission: Admission) -> None:
        for promise in admission.promises:
            if self._is_parked(promise.pod):
                self._wakings.add(promise.pod.key)

    def turned_away(self, key: str, verdict: Verdict | None) -> None:
        self._turned_away[key], self._heard = verdict, True

    def verdict_changed(self, key: str) -> None:
        if key in self._turned_away:
            self._refreshes.add(key)

    def passed(self, promise: Promise) -> None:
        promise.passed_at = time.monotonic()
        self._turned_away.pop(promise.pod.key, None)
        self._heard = True
        if not promise.let_go_at:
            self._oldest_served = min(self._oldest_served, promise.admission.made_at)

    def tick(self) -> None:
        """Call it about once a second."""
        now, pending = time.monotonic(), self._ledger.pending
        self._turned_away = {key: verdict for key, verdict in self._turned_away.items() if key in pending}
        self._woken_at = {key: at for key, at in self._woken_at.items() if key in self._ledger.promises}
        self._served.append((now, self._oldest_served))
        self._oldest_served = inf
        while self._served[0][0] < now - PATIENCE:
            self._served.popleft()
        # While the scheduler still works through promises as old as a pod's, the pod may simply be in its queue.
        in_hand, lately = (min(made for at, made in self._served if at >= now - span) for span in (inf, _WAKE_AGAIN))
        overdue = []
        for key, promise in self._ledger.promises.items():
            made_at = promise.admission.made_at
            if promise.sent or now - made_at < _WAKE_AGAIN or self._barrier.holds(promise):
                continue
            if self._is_overdue(promise, now, in_hand):
                overdue.append(promise)
            elif made_at < lately - 1 and now - self._woken_at.get(key, made_at) >= _WAKE_AGAIN:
                self._wakings.add(key)
        for promise in overdue:
            self._arrivals.setbacks.refused_everywhere(promise.pod)
            self._ledger.revoke(promise.admission)

    def _is_overdue(self, promise: Promise, now: float, in_hand: float) -> bool:
        pod, admission = promise.pod, promise.admission
        if promise.passed_at is not None:
            return now - promise.passed_at > (_SET_UP_PATIENCE if pod.claims or pod.needs.unmodelled else PATIENCE)
        since = max(admission.made_at, promise.let_go_at)
        # With no sign of a scheduler, plans stand. But one holds a pod back in silence if a device claim is missing.
        at_work = self._heard or pod.scheduled is not None or bool(pod.needs.unmodelled)
        return at_work and now - since > PATIENCE and admission.made_at < in_hand - 1

    def _is_parked(self, pod: Pod) -> bool:
        return pod.scheduled is not None or pod.key in self._turned_away

    async def _wake(self, key: str) -> None:
        promise = self._ledger.promises.get(key)
        if promise and promise.passed_at is None and self._is_parked(promise.pod):
            self._woken_at[key] = time.monotonic()
            await self._touch(promise.pod)

    async def _refresh(self, key: str) -> None:
        """Have the scheduler ask again, so that the pod's condition gives the present reason."""
        pod = self._ledger.pending.get(key)
        verdict = pod and self._arrivals.verdict(pod)
        if pod and verdict and self._turned_away.get(key, verdict) != verdict:
            await self._touch(pod)

    async def _touch(self, pod: Pod) -> None:
        patch = {"metadata": {"annotations": {WAKE: f"{time.time():.3f}"}}}
        await self._api.patch(PODS.path(pod.namespace, pod.name), patch)
