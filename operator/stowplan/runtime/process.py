"""The operator's life: it follows the cluster from the start, and leads for as long as it holds the Lease."""

import asyncio
import contextlib
import logging
import signal
import time

import aiohttp

from stowplan.actuator.worker import Worker
from stowplan.cluster.api import Api, FencedError
from stowplan.cluster.credentials import Credentials
from stowplan.extender.protocol import Verbs
from stowplan.extender.standby import Leaderless, Standby
from stowplan.planner.arrivals import Ledger
from stowplan.planner.arrivals.optimise import warm_up
from stowplan.runtime import servers
from stowplan.runtime.feed import Feed
from stowplan.runtime.lease import Lease
from stowplan.runtime.memory import collect_garbage
from stowplan.runtime.metrics import Metrics
from stowplan.runtime.replica import Replica
from stowplan.runtime.settings import Settings
from stowplan.runtime.term import Term

log = logging.getLogger(__name__)

_SOLVER_START = 20.0
_CYCLE_STUCK_AFTER = 60.0


async def operate(settings: Settings, credentials: Credentials) -> None:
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
        ledger = Ledger(scheduler_name=settings.scheduler_name, scheduler_checks=settings.binding == "extender")
        replica = Replica(
            settings=settings,
            api=api,
            ledger=ledger,
            feed=Feed(api, credentials, ledger),
            metrics=metrics,
            solver=Worker(warm_up, on_failure=metrics.solve_failures.labels("arrivals").inc),
            background=Worker(warm_up, background=True, on_failure=metrics.solve_failures.labels("full").inc),
            solver_wanted_until=time.monotonic() + _SOLVER_START,
        )
        peers = await stack.enter_async_context(aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)))
        process = Process(replica, lease, peers)
        await stack.enter_async_context(servers.serving(process, settings, metrics, lease.own.token))
        await process.run()


class Process:
    def __init__(self, replica: Replica, lease: Lease, peers: aiohttp.ClientSession) -> None:
        self._replica = replica
        self._lease = lease
        self._term: Term | None = None
        self._stopping = asyncio.Event()
        self._was_ready = self._led_from_the_start = False
        name = replica.settings.scheduler_name
        self._leaderless = Leaderless(name)
        self._standby = Standby(name, peers, local=self._own_verbs, leader=lambda: lease.other)

    async def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stopping.set)
        log.info("Starting", extra={"identity": self._lease.identity, "binding": self._replica.settings.binding})
        try:
            async with asyncio.TaskGroup() as group:
                jobs = self._follow(), self._replica.solver.keep_warm(), collect_garbage(self._replica.feed.listed)
                lasting = [group.create_task(each) for each in jobs]
                leading = [group.create_task(each) for each in (self._lead(), self._lease.run())]
                await self._stopping.wait()
                if self._term:
                    await self._term.finish_bindings()
                for task in leading:
                    task.cancel()
                await asyncio.wait(leading)
                await self._lease.release()
                for task in lasting:
                    task.cancel()
        finally:
            self._replica.background.stop()
        log.info("Stopped")

    def verbs(self) -> Verbs:
        """For the scheduler beside us."""
        return self._own_verbs() or self._standby

    def peer_verbs(self) -> Verbs:
        """For other replicas, whose calls are never passed on again."""
        return self._own_verbs() or self._leaderless

    def why_unready(self) -> str | None:
        replica = self._replica
        if self._stopping.is_set():
            return "stopping"
        if unlisted := replica.feed.unlisted:
            return f"still listing {', '.join(unlisted)}"
        if not (self._was_ready or replica.solver.warm.is_set()) and time.monotonic() < replica.solver_wanted_until:
            return "the solver is starting"
        self._was_ready = True
        return None

    def why_unhealthy(self) -> str | None:
        if stuck := self._replica.feed.stuck:
            return f"the watch is stuck: {', '.join(stuck)}"
        if self._term and time.monotonic() - self._term.driver.moved_at > _CYCLE_STUCK_AFTER:
            return "the cycle is stuck"
        return None

    def refresh_metrics(self) -> None:
        """Only the leader reports on the cluster, so that a sum over replicas counts everything once."""
        metrics, ledger, term = self._replica.metrics, self._replica.ledger, self._term
        pending = ledger.pending.values() if term else ()
        in_use, cost = ledger.room.in_use() if term else (0, 0.0)
        metrics.leader.set(term is not None and self._lease.held())
        metrics.pending_pods.set(len(pending))
        metrics.pending_sets.set(len(set(map(ledger.catalog.key_of, pending))))
        metrics.partial_sets.set(len(term.parts) if term else 0)
        metrics.nodes_in_use.set(in_use)
        metrics.node_cost.set(cost)
        for watch in sorted(self._replica.feed.watches, key=lambda watch: -watch.heard_at):
            metrics.watch_age.labels(watch.kind.plural).set(time.monotonic() - watch.heard_at)

    def _own_verbs(self) -> Verbs | None:
        return self._term.verbs if self._term and self._term.serving and self._lease.held() else None

    async def _follow(self) -> None:
        await self._lease.tried.wait()
        self._led_from_the_start = self._lease.held()
        await self._replica.feed.run()

    async def _lead(self) -> None:
        await self._replica.feed.listed()
        while True:
            await self._lease.won.wait()
            term = asyncio.create_task(self._serve_term())
            lost = asyncio.create_task(self._lease.lost())
            try:
                await asyncio.wait([term, lost], return_when=asyncio.FIRST_COMPLETED)
            finally:
                self._lease.stand_down()
                for task in (term, lost):
                    task.cancel()
                await asyncio.wait([term, lost])
            log.warning("No longer leading")

    async def _serve_term(self) -> None:
        """A fault ends the term and not the process: the next term starts afresh from what the watches show."""
        try:
            # Lists that began after the Lease was won already show all that a former leader did.
            if not self._led_from_the_start:
                await self._replica.feed.catch_up()
            self._term = Term(self._replica)
            log.info("Leading")
            await self._term.run()
        except* FencedError:
            pass
        except* Exception as errors:
            log.error("The term ended with a fault", exc_info=errors)
        finally:
            self._term, self._led_from_the_start = None, False
