"""The operator's main loop: it runs the informers from the start, and leads while it holds the Lease."""

import asyncio
import contextlib
import logging
import signal
import time
from collections import deque
from collections.abc import Coroutine
from typing import Any

import aiohttp

from stowplan.extender.protocol import Verbs
from stowplan.extender.standby import Standby
from stowplan.kube.client import Api, FencedError
from stowplan.kube.credentials import Credentials
from stowplan.kube.lease import Lease
from stowplan.migration.clean_up import clean_up, has_marks
from stowplan.migration.workloads import NewPod
from stowplan.runtime import servers
from stowplan.runtime.admission import PodAdmission
from stowplan.runtime.leader_session import LeaderSession
from stowplan.runtime.memory import collect_garbage
from stowplan.runtime.metrics import Metrics
from stowplan.runtime.replica import Replica
from stowplan.runtime.settings import RunSettings
from stowplan.webhook.mutation import LeaderAnswer

log = logging.getLogger(__name__)

_CYCLE_STUCK_AFTER = 60.0
_MOST_FAILURES, _FAILURES_WITHIN, _RECOVERED_AFTER = 3, 600.0, 60.0
# A standby looks at the Lease every second. All the steps of stopping must fit in a pod's grace period of 30 seconds.
_SUCCESSOR_WITHIN, _CLEAN_UP_WITHIN = 3.0, 12.0


async def operate(settings: RunSettings, credentials: Credentials) -> None:
    """Run until SIGTERM or SIGINT."""
    metrics = Metrics()
    async with contextlib.AsyncExitStack() as stack:
        lease_api = await stack.enter_async_context(Api(credentials, on_error=metrics.record_api_error))
        lease = Lease(
            lease_api,
            namespace=credentials.namespace,
            name=settings.lease_name,
            address=str(settings.peer_address),
            duration=settings.lease_seconds,
        )
        api = await stack.enter_async_context(Api(credentials, may_write=lease.held, on_error=metrics.record_api_error))
        peers = await stack.enter_async_context(aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)))
        process = Process(replica := Replica(settings, api, credentials, metrics), lease, peers)
        jobs = []
        if settings.adopt != "none":
            process.admission = PodAdmission(replica, lease, peers, process.answer_webhook)
            jobs.append(stack.enter_context(process.admission.serving(lease_api, credentials.namespace)))
        await stack.enter_async_context(servers.serving(process, settings, metrics, lease.own.token))
        await process.run(*(job() for job in jobs))


class Process:
    """Starts and ends leader sessions, picks the verbs that answer the extender, and answers the health probes."""

    def __init__(self, replica: Replica, lease: Lease, peers: aiohttp.ClientSession) -> None:
        self._replica = replica
        self._lease = lease
        self._session: LeaderSession | None = None
        self._stopping = asyncio.Event()
        self._failed_at: deque[float] = deque(maxlen=_MOST_FAILURES)
        self._was_ready = self._led_from_the_start = False
        name = replica.settings.scheduler_name
        self._standby = Standby(name, peers, local=self._own_verbs, leader=lambda: lease.other)
        self.admission: PodAdmission | None = None

    async def run(self, *beside: Coroutine[Any, Any, None]) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stopping.set)
        log.info("Starting", extra={"identity": self._lease.identity, "binding": self._replica.settings.binding})
        try:
            async with asyncio.TaskGroup() as group:
                jobs = self._follow(), self._replica.solver.keep_warm(), collect_garbage(self._replica.informers.listed)
                lasting = [group.create_task(each) for each in (*jobs, *beside)]
                leading = [group.create_task(each) for each in (self._lead(), self._lease.run())]
                await self._stopping.wait()
                if self._session:
                    await self._session.finish_bindings()
                led = self._lease.held()
                for task in leading:
                    task.cancel()
                await asyncio.wait(leading)
                await self._lease.release()
                if led:
                    await self._clean_up_unless_succeeded()
                for task in lasting:
                    task.cancel()
        finally:
            self._replica.background.stop()
        log.info("Stopped")

    def verbs(self) -> Verbs:
        """For calls from the kube-scheduler in our own pod."""
        return self._own_verbs() or self._standby

    def peer_verbs(self) -> Verbs:
        """For calls that a standby forwards. They are never forwarded again."""
        return self._own_verbs() or Verbs(self._replica.settings.scheduler_name)

    def answer_webhook(self, pod: NewPod) -> LeaderAnswer:
        session = self._session if self._own_verbs() and self._replica.informers.is_current() else None
        if session is None or self._stopping.is_set() or self.why_unhealthy() or session.is_stalled():
            return LeaderAnswer(ready=False)
        return LeaderAnswer(ready=True, expected=session.awaits(pod))

    def why_unready(self) -> str | None:
        replica = self._replica
        if self._stopping.is_set():
            return "stopping"
        if unlisted := replica.informers.unlisted:
            return f"still listing {', '.join(unlisted)}"
        if not (self._was_ready or replica.solver.warm.is_set()) and time.monotonic() < replica.solver_wanted_until:
            return "the solver is starting"
        self._was_ready = True
        return None

    def why_unhealthy(self) -> str | None:
        if stuck := self._replica.informers.stuck:
            return f"the watch is stuck: {', '.join(stuck)}"
        if self._session and time.monotonic() - self._session.driver.moved_at > _CYCLE_STUCK_AFTER:
            return "the cycle is stuck"
        ages = [time.monotonic() - each for each in self._failed_at]
        if len(ages) == _MOST_FAILURES and ages[0] < _FAILURES_WITHIN and ages[-1] < _RECOVERED_AFTER:
            return "the leader keeps failing"
        return None

    async def refresh_metrics(self) -> None:
        """Only the leader reports on the cluster, so that a sum over replicas counts everything once."""
        metrics, cache, session = self._replica.metrics, self._replica.cache, self._session
        pending = cache.pending.values() if session else ()
        in_use, cost = cache.ranking.in_use() if session else (0, 0.0)
        metrics.leader.set(session is not None and self._lease.held())
        metrics.pending_pods.set(len(pending))
        metrics.pending_sets.set(len(set(map(cache.catalog.key_of, pending))))
        metrics.partial_sets.set(len(session.parts) if session else 0)
        metrics.webhook_down.set(bool(session and self.admission and not cache.webhook_works))
        metrics.nodes_in_use.set(in_use)
        metrics.node_cost.set(cost)
        await metrics.gpus.refresh(cache.state if session else None)
        for informer in sorted(self._replica.informers.all, key=lambda each: -each.heard_at):
            metrics.watch_age.labels(informer.kind.plural).set(time.monotonic() - informer.heard_at)

    def _own_verbs(self) -> Verbs | None:
        return self._session.verbs if self._session and self._session.serving and self._lease.held() else None

    async def _clean_up_unless_succeeded(self) -> None:
        """Nobody else would hand back a detached pod or lift a taint."""
        replica, lease = self._replica, self._lease
        if not has_marks(replica.cache.state.objects):
            return
        await asyncio.sleep(_SUCCESSOR_WITHIN)
        lease.tried.clear()
        contending = asyncio.create_task(lease.run())
        try:
            async with asyncio.timeout(_CLEAN_UP_WITHIN):
                await lease.tried.wait()
                if lease.held():
                    outcome = await clean_up(replica.api, replica.cache.state.objects)
                    log.info("No replica took over, so moves were undone", extra={"outcome": str(outcome)})
        except* (TimeoutError, FencedError):
            log.warning("Detached pods or taints may be left; `stowplan cleanup` removes them")
        finally:
            contending.cancel()
            await asyncio.wait([contending])
            await lease.release()

    async def _follow(self) -> None:
        await self._lease.tried.wait()
        self._led_from_the_start = self._lease.held()
        await self._replica.informers.run()

    async def _lead(self) -> None:
        await self._replica.informers.listed()
        while True:
            await self._lease.won.wait()
            tasks = [asyncio.create_task(each) for each in (self._serve_session(), self._lease.lost())]
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                self._lease.stand_down()
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
            log.warning("No longer leading")

    async def _serve_session(self) -> None:
        """An error ends the session and not the process. The next session starts afresh from the informers."""
        try:
            # Lists that began after the Lease was won already show all that a former leader did.
            if not self._led_from_the_start:
                await self._replica.informers.catch_up()
            self._session = LeaderSession(self._replica)
            log.info("Leading")
            await self._session.run()
        except* FencedError:
            pass
        except* Exception as errors:
            log.error("The leader session ended with an error", exc_info=errors)
            self._failed_at.append(time.monotonic())
        finally:
            self._session, self._led_from_the_start = None, False
