"""One term as leader: all that decides and writes. When the term ends, so does every promise made in it."""

import asyncio
import logging
import time
from collections.abc import Collection, Mapping, Sequence

from stowplan.actuator.binder import Binder
from stowplan.actuator.direct import DirectBinding
from stowplan.actuator.events import Events
from stowplan.actuator.hooks import Migrator, Operator
from stowplan.actuator.learner import Learner
from stowplan.actuator.parts import Parts
from stowplan.actuator.reports import Reports
from stowplan.cluster.objects import Pod, Record, Resource
from stowplan.extender.barrier import Barrier
from stowplan.extender.herding import Herding
from stowplan.extender.leading import Leading
from stowplan.migration import migrator
from stowplan.planner.arrivals import Admission, Arrivals, Promise
from stowplan.runtime.driver import Driver
from stowplan.runtime.replica import Replica
from stowplan.services.sets.catalog import key_of_resource

log = logging.getLogger(__name__)

_QUIET = 0.2
_LONGEST_FAREWELL = 3.0


class Term:
    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        api, ledger, settings = replica.api, replica.ledger, replica.settings
        self._ledger, self._direct = ledger, settings.binding == "direct"
        self._tasks = asyncio.TaskGroup()
        self._pod_seen = asyncio.Event()
        self._bound_at = 0.0
        self.serving = False
        self.arrivals = Arrivals(
            ledger, time.monotonic, on_admitted=self._admitted, on_verdict=self._verdict_changed, claim=self._claim
        )
        self.driver = Driver(
            self.arrivals,
            replica.solver,
            replica.metrics,
            solver_wanted_until=replica.solver_wanted_until,
            feed=replica.feed,
        )
        self._events = Events(api, settings.scheduler_name, busy=lambda: time.monotonic() - self._bound_at < _QUIET)
        self._reports = Reports(api, self.arrivals, self._events)
        self._learner = Learner(api, ledger, settings.prometheus)
        self.parts = Parts(api, ledger, self._events, timeout=settings.partial_set_seconds)
        self._binder = Binder(api, self.arrivals, self.parts, self._bound)
        self._barrier = Barrier(self._binder, self._tasks.create_task)
        self._herding = Herding(api, self.arrivals, self._barrier)
        self._binding = DirectBinding(self._binder) if self._direct else self._herding
        self.verbs = Leading(
            api, self.arrivals, self._barrier, self._herding, next_change=self._next_pod, settled=self.driver.settled
        )
        self._operator = Operator(
            api=api,
            ledger=ledger,
            arrivals=self.arrivals,
            events=self._events,
            registry=replica.metrics.registry,
            wake=self.driver.wake,
            is_current=replica.feed.is_current,
            background=replica.background,
            executor=settings.executor,
            record_plan=replica.metrics.record_plan,
        )
        self._migrator: Migrator = migrator.Migrator(self._operator)

    async def run(self) -> None:
        self._replica.feed.listener, self._ledger.on_revoked = self._observe, self._revoked
        try:
            async with self._tasks:
                self.parts.recover()
                await self._migrator.recover()
                self.serving = True
                for part in (self.driver, self._binding, self._events, self._reports, self._migrator):
                    self._tasks.create_task(part.run())
                self._tasks.create_task(self._learner.run())
                self._tasks.create_task(self._sweep_parts())
                await self._keep_house()
        finally:
            self.serving = False
            self._replica.feed.listener = None
            self._barrier.close()
            self._ledger.forget_promises()

    async def finish_bindings(self) -> None:
        """Start no more, and let those under way end, so that a handover leaves no set in part."""
        self.serving, self._binder.closed = False, True
        deadline = time.monotonic() + _LONGEST_FAREWELL
        while self._binder.in_flight and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._binder.tidy()
            if not self._direct:
                self._barrier.tidy()
                self._herding.tick()
            self.driver.wake()

    async def _sweep_parts(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            if self._replica.feed.is_current():
                await self.parts.sweep()

    def _observe(self, record: Record, set_keys: Collection[str]) -> None:
        if isinstance(record, Pod):
            self._reports.pod_changed(record.key)
            self._migrator.on_pod_changed(record.key)
            self._pod_seen.set()
            self._note_bound(record)
        elif isinstance(record, Resource):
            own_key = key_of_resource(record)
            self._reports.set_changed(own_key)
            if record.kind == "ElasticService":
                self._learner.service_changed(own_key)
        for key in set_keys:
            self._reports.set_changed(key)
        self._migrator.on_changed(set_keys)
        self.driver.wake()

    def _note_bound(self, pod: Pod) -> None:
        """Counted when the watch shows it, and so once, however many requests it took."""
        if pod.node_name and (since := self._replica.feed.first_seen.get(pod.key)) is not None:
            self._replica.metrics.time_to_bind.observe(time.monotonic() - since)

    async def _next_pod(self) -> None:
        self._pod_seen.clear()
        await self._pod_seen.wait()

    def _claim(self, pods: Sequence[Pod]) -> Mapping[str, tuple[str, str]]:
        return self._migrator.claim(pods)

    def _admitted(self, admission: Admission) -> None:
        self._binding.admitted(admission)

    def _revoked(self, admission: Admission) -> None:
        self.parts.note(admission)
        self._barrier.release(admission)
        self.driver.wake()

    def _verdict_changed(self, pod_key: str) -> None:
        self._reports.pod_changed(pod_key)
        self._herding.verdict_changed(pod_key)

    def _bound(self, promise: Promise) -> None:
        pod, self._bound_at = promise.pod, time.monotonic()
        log.debug("Bound a pod", extra={"pod": pod.key, "node": promise.node, "set": promise.admission.set_key})
        if self._direct:
            self._events.about(pod, "Scheduled", f"Successfully assigned {pod.key} to {promise.node}")
