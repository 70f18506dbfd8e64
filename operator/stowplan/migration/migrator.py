"""Migration's part in the leader: it searches for plans, takes their steps, and tidies up after them.

Everything runs on the operator's event loop. `match_reservations` is called only between the awaits of a round, so a
reservation passes from a move to its replacement with no gap.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Sequence

from stowplan.actuator.hooks import Operator
from stowplan.api import MigrationPlan, seconds
from stowplan.api.base import epoch
from stowplan.api.plan import DETACHED_FROM
from stowplan.kube.client import ApiError, FencedError
from stowplan.migration import deletion_cost, limits, surge
from stowplan.migration.availability import Availability
from stowplan.migration.execution import Execution
from stowplan.migration.keeper import NodeKeeper
from stowplan.migration.metrics import MigrationMetrics
from stowplan.migration.proposals import PURPOSE
from stowplan.migration.search import Search
from stowplan.migration.shortlist import Shortlist
from stowplan.migration.store import Store
from stowplan.migration.writes import retried_later
from stowplan.model.objects import Pod
from stowplan.scheduling import Reservation

log = logging.getLogger(__name__)

_BUSY_ROUND = 0.05
_IDLE_ROUND = 0.25
_TIDY_EVERY = 30.0
_FAILURES_REMEMBERED = 24 * 3600


class Migrator:
    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._move_log = limits.MoveLog()
        self._availability = Availability(operator)
        self._metrics = MigrationMetrics(self._availability.accounts)
        self._store = Store(operator.api, lambda plan: Execution(operator, plan, self._move_log, self._metrics))
        self._keeper = NodeKeeper(operator, self._store)
        self._search = Search(operator, self._store, self._metrics)
        self._detached = Shortlist(operator.state.pods, surge.is_detached)

    async def recover(self) -> None:
        """Keep again the room of the moves under way. No pod may be placed before this has returned."""
        while True:
            with retried_later("list of plans"):
                await self._store.load()
                break
            await asyncio.sleep(1)
        for plan in (*self._store.ended.values(), *(each.plan for each in self._store.open.values())):
            self._move_log.merge(plan.status.recent_moves)
        self._keeper.survey()

    async def run(self) -> None:
        self._operator.registry.register(self._metrics)
        try:
            async with asyncio.TaskGroup() as group:
                for job in (self._round, self._search.round, self._availability.round, self._tidy, self._set_costs):
                    group.create_task(_repeat(job))
        finally:
            self._operator.registry.unregister(self._metrics)

    def match_reservations(self, waiting: Sequence[Pod]) -> dict[str, Reservation]:
        """The reservations, by UID, that plans hold for any of these pods."""
        executions = [each for each in self._store.open.values() if each.actions or each.at_work]
        return {pod.uid: found for each in executions for pod in waiting if (found := each.match(pod))}

    def on_changed(self, keys: Collection[str]) -> None:
        self._availability.note(keys)

    def on_pod_changed(self, key: str) -> None:
        self._detached.note(key)
        self._keeper.pod_changed(key)

    async def _round(self) -> float:
        store = self._store
        # Between two lists, the watches may miss a pin, or a pod that has taken the room.
        if not self._operator.is_current():
            return _IDLE_ROUND
        store.follow(each.raw for each in self._operator.catalog.plans.values())
        executions = sorted(store.open.values(), key=_seniority)
        turn = next((each for each in executions if each.actions or not (each.ended or each.why_paused())), None)
        for execution in executions:
            if not execution.ended:
                await execution.advance(has_turn=execution is turn)
            if self._approves_itself(execution):
                await store.approve(execution)
        marked = await self._keeper.update()
        for execution in executions:
            # An end is announced once its cordons are lifted.
            if marked or not execution.ended:
                now = time.time()
                await store.save(execution, self._move_log.recent(now), now)
        self._report(executions)
        return _BUSY_ROUND if any(each.actions or each.at_work for each in executions) else _IDLE_ROUND

    def _approves_itself(self, execution: Execution) -> bool:
        automatic = self._operator.catalog.policy.migration.mode == "Automatic"
        ours = PURPOSE in execution.plan.metadata.labels
        return automatic and ours and execution.phase == "Proposed" and not execution.approved

    def _report(self, executions: list[Execution]) -> None:
        self._metrics.under_way.set(sum(len(each.actions) for each in executions))
        savings = (each.plan.spec.cost.saving for each in executions if each.phase == "Proposed")
        self._metrics.on_offer.set(max(savings, default=0))

    async def _tidy(self) -> float:
        """Mend what a crash or a lost reply has left, and remove old plans."""
        state, now = self._operator.state, time.time()
        self._keeper.survey()
        for key in [pod.key for pod in self._detached.pods()]:
            moving = {move.record.uid for each in self._store.open.values() for move in each.actions}
            pod = self._detached.get(key)
            if pod and not (pod.placeholder or pod.terminating or pod.uid in moving):
                with retried_later("return of a pod to its ReplicaSet"):
                    await surge.reattach(self._operator.api, state.objects, pod, pod.annotations[DETACHED_FROM])

        def is_needed(plan: MigrationPlan) -> bool:
            recent = now - epoch(plan.status.finished) < _FAILURES_REMEMBERED if plan.status.finished else False
            return (recent and bool(plan.status.failures)) or self._keeper.keeps_nodes_for(plan)

        await self._store.prune(is_needed)
        return _TIDY_EVERY

    async def _set_costs(self) -> float:
        operator = self._operator
        policy = operator.catalog.policy.migration
        name, now = operator.cache.scheduler_name, time.time()
        in_order = await deletion_cost.sweep(
            operator.api, operator.state, scheduler_name=name, enabled=policy.deletion_cost, now=now
        )
        if in_order and not policy.deletion_cost:  # They are gone, and only switching them on brings work.
            while not operator.catalog.policy.migration.deletion_cost:
                await asyncio.sleep(_IDLE_ROUND)
            return 0
        due = time.time() + min(_TIDY_EVERY, seconds(policy.interval))
        while time.time() < due and operator.catalog.policy.migration == policy:
            await asyncio.sleep(_IDLE_ROUND)
        return 0


def _seniority(execution: Execution) -> tuple[bool, bool, bool, str, str]:
    """Moves under way are finished first. Then pods that wait for room come before savings."""
    created = str(execution.plan.metadata.creation_timestamp)
    return (
        not execution.actions,
        not execution.progress.makes_room,
        execution.phase != "Running",
        created,
        execution.name,
    )


async def _repeat(job: Callable[[], Awaitable[float]]) -> None:
    """Each run says how long to wait for the next. A fault in one job stops neither it nor the scheduling of pods."""
    while True:
        pause = 1.0
        try:
            pause = await job()
        except* FencedError:
            pass  # The term is over, and this task is about to be cancelled.
        except* ApiError as errors:
            log.warning("Migration cannot reach the API server", extra={"error": str(errors.exceptions[0])})
        except* Exception:
            log.exception("Migration met a fault")
        await asyncio.sleep(pause)
