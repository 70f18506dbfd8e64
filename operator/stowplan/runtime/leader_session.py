"""Everything that decides and writes, for as long as this replica holds the Lease."""

import asyncio
import logging
import time
from collections.abc import Collection, Mapping, Sequence

from stowplan.actuator.allocator import Allocator
from stowplan.actuator.binder import Binder
from stowplan.actuator.direct import DirectBinding
from stowplan.actuator.events import Events
from stowplan.actuator.hooks import Operator
from stowplan.actuator.learner import Learner
from stowplan.actuator.partial_gangs import PartialGangs
from stowplan.actuator.provisioning_requests import ProvisioningRequests
from stowplan.actuator.reports import Reports
from stowplan.actuator.use_learner import UseLearner
from stowplan.extender.barrier import Barrier
from stowplan.extender.leading import Leading
from stowplan.extender.requeuer import Requeuer
from stowplan.groups.catalog import key_of_resource
from stowplan.migration import migrator
from stowplan.model.dra.objects import DeviceClass, DeviceTaintRule, ResourceClaim, ResourceSlice
from stowplan.model.objects import Pod, Record, Resource
from stowplan.runtime.driver import Driver
from stowplan.runtime.replica import Replica
from stowplan.scheduling import Arrivals, AssumedPod, GangBinding, Reservation
from stowplan.webhook.probe import probe_webhook

log = logging.getLogger(__name__)

_QUIET = 0.2
_FINISH_BINDINGS_WITHIN = 3.0
_STALLED_AFTER = 10.0


class LeaderSession:
    """Wires up scheduling, binding, status and migration. When it ends, its assumed pods and reservations go."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        api, cache, settings = replica.api, replica.cache, replica.settings
        self._cache, self._direct = cache, settings.binding == "direct"
        self._tasks = asyncio.TaskGroup()
        self._pod_seen = asyncio.Event()
        self._bound_at, self._began_at = 0.0, time.monotonic()
        self.serving = False
        self.arrivals = Arrivals(
            cache,
            time.monotonic,
            on_admitted=self._admitted,
            on_reason=self._reason_changed,
            match_reservations=self._match,
        )
        self.driver = Driver(self.arrivals, replica)
        self._events = Events(api, settings.scheduler_name, busy=lambda: time.monotonic() - self._bound_at < _QUIET)
        self._reports = Reports(api, self.arrivals, self._events)
        self._learner = Learner(api, cache, settings.prometheus)
        self._use_learner = UseLearner(api, cache, settings.prometheus)
        self.parts = PartialGangs(api, self.arrivals, self._events, timeout=settings.partial_set_seconds)
        self._allocator = Allocator(api, self.arrivals, self._events, self._tasks.create_task)
        self._binder = Binder(api, self.arrivals, self.parts, self._allocator, self._bound)
        self._barrier = Barrier(self._binder, self._tasks.create_task)
        self._requeuer = Requeuer(api, self.arrivals, self._barrier)
        self._binding = DirectBinding(self._binder) if self._direct else self._requeuer
        self.verbs = Leading(
            api,
            self.arrivals,
            self._barrier,
            self._requeuer,
            self.parts,
            self._allocator,
            next_change=self._next_pod,
            settled=self.driver.settled,
        )
        self._operator = Operator(
            api=api,
            cache=cache,
            arrivals=self.arrivals,
            events=self._events,
            registry=replica.metrics.registry,
            wake=self.driver.wake,
            is_current=replica.informers.is_current,
            background=replica.background,
            executor=settings.executor,
            record_plan=replica.metrics.record_plan,
            report_pause=self._reports.migration_paused,
        )
        self._migrator = migrator.Migrator(self._operator)
        self.awaits = self._migrator.awaits

    async def run(self) -> None:
        self._replica.informers.listener, self._cache.on_revoked = self._observe, self._revoked
        try:
            async with self._tasks:
                self.parts.recover()
                await self._migrator.recover()
                self.serving = True
                for part in (self.driver, self._binding, self._events, self._reports, self._migrator, self._learner):
                    self._tasks.create_task(part.run())
                self._tasks.create_task(self._use_learner.run())
                self._tasks.create_task(self._sweep_parts())
                self._tasks.create_task(ProvisioningRequests(self._operator).run())
                if self._replica.settings.adopt != "none":
                    self._tasks.create_task(probe_webhook(self._replica.api, self._cache))
                await self._keep_house()
        finally:
            self.serving = False
            self._replica.informers.listener = None
            self._barrier.close()
            self._allocator.close()
            self._cache.forget_assumed_pods()

    async def finish_bindings(self) -> None:
        """Starts no more bindings and waits for those under way, so that a handover leaves no gang partly bound."""
        self.serving, self._binder.closed = False, True
        deadline = time.monotonic() + _FINISH_BINDINGS_WITHIN
        while self._binder.in_flight and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    def is_stalled(self) -> bool:
        """Whether nothing is being bound, and a pod has long had no attention: kube-scheduler is down, most likely."""
        before, first_seen = time.monotonic() - _STALLED_AFTER, self._replica.informers.first_seen
        if max(self._bound_at, self._began_at) > before:
            return False
        return any(self._cache.is_unattended(key) for key, at in first_seen.items() if at < before)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._binder.tidy()
            if not self._direct:
                self._barrier.tidy()
                self._requeuer.tick()
            self.driver.wake()

    async def _sweep_parts(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            if self._replica.informers.is_current():
                await self.parts.sweep()
                await self._allocator.sweep()

    def _observe(self, record: Record, group_keys: Collection[str]) -> None:
        if isinstance(record, Pod):
            self._reports.pod_changed(record.key)
            self._migrator.on_pod_changed(record.key)
            self._pod_seen.set()
            self._note_bound(record)
        elif isinstance(record, ResourceClaim | ResourceSlice | DeviceClass | DeviceTaintRule):
            self._allocator.observe(record)
        elif isinstance(record, Resource):
            own_key = key_of_resource(record)
            self._reports.group_changed(own_key)
            if record.kind == "ElasticService":
                self._learner.service_changed(own_key)
        for key in group_keys:
            self._reports.group_changed(key)
        self._migrator.on_changed(group_keys)
        self.driver.wake()

    def _note_bound(self, pod: Pod) -> None:
        """A binding is counted when the informer shows it, and so only once however many requests it took."""
        if pod.node_name and (since := self._replica.informers.first_seen.get(pod.key)) is not None:
            self._replica.metrics.time_to_bind.observe(time.monotonic() - since)

    async def _next_pod(self) -> None:
        self._pod_seen.clear()
        await self._pod_seen.wait()

    def _match(self, pods: Sequence[Pod]) -> Mapping[str, Reservation]:
        return self._migrator.match_reservations(pods)

    def _admitted(self, gang: GangBinding) -> None:
        self._allocator.admitted(gang)
        self._binding.admitted(gang)

    def _revoked(self, gang: GangBinding) -> None:
        self.parts.note(gang)
        self._barrier.release(gang)
        self.driver.wake()

    def _reason_changed(self, pod_key: str) -> None:
        self._reports.pod_changed(pod_key)
        self._requeuer.reason_changed(pod_key)

    def _bound(self, assumed: AssumedPod) -> None:
        pod, self._bound_at = assumed.pod, time.monotonic()
        log.debug("Bound a pod", extra={"pod": pod.key, "node": assumed.node, "set": assumed.gang.group_key})
        if self._direct:
            self._events.about(pod, "Scheduled", f"Successfully assigned {pod.key} to {assumed.node}")
