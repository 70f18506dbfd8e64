"""Migration's part in the leader: it searches for plans, takes their steps, and tidies up after them.

Everything runs on the operator's event loop. `match_reservations` is called only while `_reconcile` awaits, so a
reservation passes from a move to its replacement with no gap.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from itertools import count

from stowplan.actuator.hooks import Operator
from stowplan.api import API_VERSION, GROUP, POLICY_NAME, MigrationPlan, seconds
from stowplan.api.base import epoch
from stowplan.kube.client import ApiError, FencedError
from stowplan.migration import deletion_cost, limits, surge
from stowplan.migration.actions.evict import PATIENCE
from stowplan.migration.availability import Availability
from stowplan.migration.breaker import breaker
from stowplan.migration.competition import CompetitionWarnings
from stowplan.migration.execution import Execution
from stowplan.migration.keeper import NodeKeeper
from stowplan.migration.metrics import MigrationMetrics
from stowplan.migration.node_claims import ClaimSweeper
from stowplan.migration.proposals import PURPOSE
from stowplan.migration.search import Search
from stowplan.migration.store import Store
from stowplan.migration.workloads import NewPod
from stowplan.migration.writes import pause_after, retried_later
from stowplan.model.objects import Pod
from stowplan.scheduling import Reservation

log = logging.getLogger(__name__)

_BUSY_PAUSE, _IDLE_PAUSE = 0.05, 0.25
_TIDY_EVERY = 30.0
# A plan's end is announced once its taints are lifted, or else after so many seconds.
_LIFT_MARKS_WITHIN = 30.0
_FAILURES_REMEMBERED = 24 * 3600
# Watches of different kinds are not ordered, so a person's plan can show up before the policy or pods that it needs.
_GRACE_FOR_WATCHES = 3.0


class Migrator:
    """Runs migration's periodic jobs, and tells the scheduling cycle which pods have reservations."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._move_log = limits.MoveLog()
        self._availability = Availability(operator)
        self._metrics = MigrationMetrics(self._availability.accounts)
        self._store = Store(operator.api, self._execute)
        self._keeper = NodeKeeper(operator, self._store)
        self._search = Search(operator, self._store, self._metrics, self._keeper.headroom)
        self._detached = surge.DetachedPods(operator)
        self._sweeper = ClaimSweeper(operator)
        self._marked_at = time.time()

    async def recover(self) -> None:
        """Reserve again the room of the moves under way. No pod may be placed before this has returned."""
        for tries in count(1):
            with retried_later("list of plans"):
                await self._store.load()
                break
            await asyncio.sleep(pause_after(tries))
        for plan in (*self._store.ended.values(), *(each.plan for each in self._store.open.values())):
            self._move_log.merge(plan.status.recent_moves)
        moved = (
            plan.status for plan in self._store.ended.values() if any(each.action == "move" for each in plan.spec.steps)
        )
        ends = [epoch(status.finished) for status in moved if status.phase == "Succeeded" and status.finished]
        self._move_log.last_success = max(ends, default=0.0)
        self._update_breaker()
        self._keeper.recover()

    async def run(self) -> None:
        self._operator.registry.register(self._metrics)
        try:
            async with asyncio.TaskGroup() as group:
                for job in (
                    self._reconcile,
                    self._search.round,
                    self._availability.reconcile,
                    self._tidy,
                    self._set_costs,
                    CompetitionWarnings(self._operator, self._metrics).round,
                ):
                    group.create_task(_repeat(job))
        finally:
            self._operator.registry.unregister(self._metrics)

    def match_reservations(self, waiting: Sequence[Pod]) -> dict[str, Reservation]:
        """The reservations, by UID, that plans hold for any of these pods."""
        executions = [each for each in self._store.open.values() if each.actions or each.at_work]
        return {pod.uid: found for each in executions for pod in waiting if (found := each.match(pod))}

    def awaits(self, pod: NewPod) -> bool:
        """Whether the pod may be the replacement of one that is being moved."""
        return any(each.awaits(pod) for each in self._store.open.values())

    def on_changed(self, keys: Collection[str]) -> None:
        self._availability.note(keys)

    def on_pod_changed(self, key: str) -> None:
        self._detached.pods.note(key)
        self._keeper.pod_changed(key)

    def _execute(self, plan: MigrationPlan) -> Execution:
        grace = 0 if PURPOSE in plan.metadata.labels else _GRACE_FOR_WATCHES
        return Execution(self._operator, plan, self._move_log, self._metrics, grace=grace)

    async def _reconcile(self) -> float:
        store = self._store
        # While an informer lists again, we may miss a do-not-disrupt annotation, or a pod that has taken the room.
        if not self._operator.is_current():
            return _IDLE_PAUSE
        store.follow(each.raw for each in self._operator.catalog.plans.values())
        self._update_breaker()
        executions = sorted(store.open.values(), key=_seniority)
        turn = next((each for each in executions if each.actions or not (each.ended or each.why_paused())), None)
        automatic = self._operator.catalog.policy.migration.mode == "Automatic"
        for execution in executions:
            if not execution.ended:
                await execution.advance(has_turn=execution is turn)
            ours = PURPOSE in execution.plan.metadata.labels
            if automatic and ours and execution.phase == "Proposed" and not execution.approved:
                await store.approve(execution)
        await self._detached.reconcile({action.record.uid for each in executions for action in each.actions})
        going = (each for each in executions if not (each.ended or each.deleted))
        await self._sweeper.sweep(
            {name for each in going for name in each.launches.claims_needed(going_on=not each.stale)}
        )
        marked = await self._keeper.update()
        if marked or not any(each.ended for each in executions):
            self._marked_at = time.time()
        for execution in executions:
            if marked or not execution.ended or time.time() > self._marked_at + _LIFT_MARKS_WITHIN:
                await store.save(execution, self._move_log.recent(time.time()), time.time())
        self._metrics.under_way.set(sum(len(each.actions) for each in executions))
        savings = (each.plan.spec.cost.saving for each in executions if each.phase == "Proposed")
        self._metrics.proposed.set(max(savings, default=0))
        return _BUSY_PAUSE if any(each.actions or each.at_work for each in executions) else _IDLE_PAUSE

    def _update_breaker(self) -> None:
        moves, store, operator = self._move_log, self._store, self._operator
        failures = [failure for plan in store.ended.values() for failure in plan.status.failures]
        failures += [failure for each in store.open.values() for failure in each.progress.failures]
        before, moves.breaker = moves.breaker.why_open, breaker(failures, moves.last_success, time.time())
        if (why := moves.breaker.why_open) == before:
            return
        self._metrics.paused.set(bool(why))
        operator.report_pause(why)
        log.warning("Migration is paused" if why else "Migration goes on", extra={"cause": why})
        subject = {"apiVersion": API_VERSION, "kind": "PlacementPolicy", "name": POLICY_NAME}
        if policy := operator.state.objects.resources.get(f"{GROUP}/PlacementPolicy//{POLICY_NAME}"):
            subject["uid"] = policy.raw["metadata"].get("uid")
        reason = "MigrationPaused" if why else "MigrationResumed"
        operator.events.record(subject, reason, why or "moves may start again", warning=bool(why))

    async def _tidy(self) -> float:
        """Mend what a crash or a lost reply has left, and remove old plans."""
        self._keeper.survey()
        await self._store.prune(lambda plan: _failed_lately(plan) or self._keeper.keeps_nodes_for(plan))
        return _TIDY_EVERY

    async def _set_costs(self) -> float:
        catalog = self._operator.catalog
        policy = catalog.policy.migration
        if await deletion_cost.sweep(self._operator, enabled=policy.deletion_cost) and not policy.deletion_cost:
            due = math.inf  # The annotations are gone, and only a change of the policy brings work.
        else:
            due = time.time() + min(_TIDY_EVERY, seconds(policy.interval))
        while time.time() < due and catalog.policy.migration == policy:
            await asyncio.sleep(_IDLE_PAUSE)
        return 0


def _failed_lately(plan: MigrationPlan) -> bool:
    """The back-off is worked out from such plans, so they are kept."""
    finished = plan.status.finished
    return bool(plan.status.failures and finished and time.time() - epoch(finished) < _FAILURES_REMEMBERED)


def _seniority(each: Execution) -> tuple[bool, bool, bool, str, str]:
    """Moves under way are finished first. Then pods that wait for room come before savings."""
    created = str(each.plan.metadata.creation_timestamp)
    return not each.actions, not each.progress.makes_room, each.phase != "Running", created, each.name


async def _repeat(job: Callable[[], Awaitable[float]]) -> None:
    """Each run says how long to wait for the next. A fault in one job stops neither it nor the scheduling of pods."""
    faults = 0
    while True:
        faults += 1
        pause = min(PATIENCE, pause_after(faults + 1))
        try:
            pause, faults = await job(), 0
        except* FencedError:
            pass  # The Lease is lost, and this task is about to be cancelled.
        except* ApiError as errors:
            log.warning("Migration cannot reach the API server", extra={"error": str(errors.exceptions[0])})
        except* Exception:
            log.exception("Migration met a fault")
        await asyncio.sleep(pause)
