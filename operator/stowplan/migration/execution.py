"""One plan, from its proposal to its end. The Migrator calls `advance` several times a second, and saves the status."""

import asyncio
import logging
import time
from itertools import chain
from typing import assert_never

from stowplan.actuator.hooks import Operator
from stowplan.api import MigrationPlan, seconds
from stowplan.api.base import timestamp
from stowplan.api.plan import Failure, MoveRecord, Phase
from stowplan.groups.adoption import scheduler_asked_for
from stowplan.migration.actions.bind import PlanReservations
from stowplan.migration.actions.evict import PATIENCE, Conditions, EvictAction, StepOutcome
from stowplan.migration.actions.launch import Launches
from stowplan.migration.actions.move import MoveAction
from stowplan.migration.actions.release import Releases
from stowplan.migration.limits import MoveLog, why_no_launch, why_no_move
from stowplan.migration.metrics import MigrationMetrics
from stowplan.migration.min_age import why_scaled_lately
from stowplan.migration.node_claims import karpenter_goes_first
from stowplan.migration.progress import PlanProgress
from stowplan.migration.proposals import PURPOSE
from stowplan.migration.starting import Starter
from stowplan.migration.validation import LiveValidator
from stowplan.migration.workloads import NewPod, owner_name
from stowplan.model.objects import Pod
from stowplan.model.words import counted
from stowplan.plan.step import Bind, Evict, Launch, Move, Release, nodes_of, read_steps
from stowplan.scheduling import Reservation
from stowplan.state.surge import can_surge

log = logging.getLogger(__name__)

# A long plan is validated less often. Each step is also validated as it starts.
_STEPS_CHECKED_A_SECOND = 50
# After so many failed steps the whole plan is given up. This also bounds the size of its status.
_MOST_FAILURES = 20


class Execution:
    """Validates a MigrationPlan, starts its steps as they fall due, and works out its phase and message.

    For its first `grace` seconds, a plan that fails validation waits instead of going stale.
    """

    def __init__(
        self, operator: Operator, plan: MigrationPlan, moves: MoveLog, metrics: MigrationMetrics, *, grace: float = 0
    ) -> None:
        self.plan, self.name = plan, plan.metadata.name
        self.approved, self.deleted = plan.spec.approved, False
        self.phase: Phase = plan.status.phase
        self.message = plan.status.message
        self._operator, self._log, self._metrics = operator, moves, metrics
        self.stale: str | None = None
        self.adoption = plan.status.adoption
        self.beyond_repair = plan.spec.scope is None
        try:
            steps = read_steps([step.to_json() for step in plan.spec.steps])
        except ValueError as error:
            steps, self.stale = [], str(error)
        self.progress = PlanProgress(steps, plan.status)
        self.launches = Launches(operator, plan, self.progress)
        self._releases = Releases(operator, self.progress)
        self.binds = PlanReservations(operator, self.name, self.progress)
        self.actions = [action for record in plan.status.moves if (action := self._action(record))]
        self.at_work = self.phase == "Running"
        """Whether it is taking steps, and so holds its marks on nodes."""
        self._validator = self._new_validator()
        self._has_margins = False
        self._blocked_since: dict[int, float] = {}
        self._proven: set[str] = set()
        self._check_at, self._active_at = 0.0, time.time()
        self._grace_until = time.time() + grace if grace else 0.0
        self._drop_steps_of_failed_workloads()
        for action in self.actions:
            action.resume()
        if self.at_work:
            self.binds.keep()

    @property
    def ended(self) -> bool:
        return self.phase not in ("Proposed", "Running")

    @property
    def awaits_repair(self) -> bool:
        """Whether it no longer holds, and may yet get new steps instead of ending."""
        half_cleared = self.progress.makes_room and self.phase == "Running"
        return bool(self.stale) and not (self.beyond_repair or self.deleted or self.progress.failures or half_cleared)

    def match(self, pod: Pod) -> Reservation | None:
        moves = [each for each in self.actions if isinstance(each, MoveAction)]
        matched = (each for each in moves if each.has_matched(pod))
        if move := next(chain(matched, (each for each in moves if each.expects(pod))), None):
            return move.match(pod)
        return self.binds.match(pod) if self.at_work else None

    def awaits(self, pod: NewPod) -> bool:
        return any(each.awaits(pod) for each in self.actions if isinstance(each, MoveAction))

    async def advance(self, *, has_turn: bool) -> None:
        """Only the plan that has its turn starts steps. The others are just validated."""
        now, running = time.time(), self.phase == "Running"
        if self.awaits_repair and not self.actions:
            self.at_work, self.message = False, f"being repaired: {self.stale}"
            return
        pause = self.why_paused() or (None if has_turn else "waiting for another plan to end")
        failures = len(self.progress.failures)
        await self._advance_actions(now)
        just_failed = len(self.progress.failures) > failures  # The breaker must hear of it before another step starts.
        if running:
            await self._release(now)
            self.binds.note_bindings()
        # A node that has come counts for all else before its step is done. So the plan is judged once all have come.
        if not (self.stale or self.launches.under_way) and (not (pause or self.at_work) or now >= self._check_at):
            self._check_at = now + max(1.0, len(self.progress.steps) / _STEPS_CHECKED_A_SECOND)
            self.stale = await self._validator.why_stale(running=running) or self.stale
            if not (self.stale or running or (pause and self._has_margins)):  # This takes long, so it is done twice.
                self.stale, self._has_margins = await self._validator.why_margins_lost() or self.stale, True
            if self.stale and not running and now < self._grace_until:
                pause = f"being checked again: {self.stale}"
                self.stale, self._has_margins, self._check_at = None, False, 0.0
        self.at_work = not pause and not self.stale and len(self.progress.failures) < _MOST_FAILURES
        self.message = pause or "taking steps"
        if self.at_work:
            self.phase = "Running"
            self.binds.keep()
            if not just_failed:
                self._start_steps(now)
        else:
            self.binds.free()
        await self._advance_launches(now)
        self._check_deadline(now)
        if not self.actions:
            self._end_if_over()

    def why_paused(self) -> str | None:
        if self.deleted:
            return "the plan was deleted"
        if not self.approved:
            return f"{'paused' if self.phase == 'Running' else 'waiting'} until approved: stowplan approve {self.name}"
        if not any(isinstance(step, Move) for _, step in self.progress.remaining()):
            return None  # The limits are on moves. Preemption has a switch of its own.
        if self._lacks_webhook():
            return "waiting for the webhook, which does not answer the API server"
        policy, now = self._operator.catalog.policy.migration, time.time()
        if self.launches.remaining and not self.launches.records:
            moves = sum(isinstance(step, Move) for _, step in self.progress.remaining())
            return why_no_move(policy, self._log, now) or why_no_launch(policy, self._log, moves, now)
        return why_no_move(policy, self._log, now)

    def _lacks_webhook(self) -> bool:
        cache, remaining = self._operator.cache, self.progress.remaining()
        if cache.webhook_works or not cache.catalog.adopted:
            return False
        pods = (cache.state.pods.get(self.progress.pod_key(step)) for _, step in remaining if isinstance(step, Move))
        return any(pod and scheduler_asked_for(pod) != cache.scheduler_name for pod in pods)

    def _action(self, record: MoveRecord) -> EvictAction | None:
        match step := self.progress.steps[record.step] if record.step < len(self.progress.steps) else None:
            case Move():
                return MoveAction(self._operator, step, record, self.binds)
            case Evict():
                return EvictAction(self._operator, step, record)
            case Bind() | Launch() | Release() | None:
                return None
            case _:
                assert_never(step)

    async def _advance_actions(self, now: float) -> None:
        policy, paused = self._operator.catalog.policy.migration, self.deleted or not self.approved

        async def advance(action: EvictAction) -> None:
            disabled = isinstance(action.step, Move) and (policy.mode == "Disabled" or self._log.breaker.why_open)
            stop = bool(paused or disabled) or not self.progress.is_remaining(action.record.step)
            others = [other for other in self.actions if other is not action]
            conditions = Conditions(seconds(policy.move_timeout), others, stop=stop, undo=self.deleted)
            if outcome := await action.advance(now, conditions):
                self._conclude(action, outcome)

        async with asyncio.TaskGroup() as group:
            for action in list(self.actions):
                group.create_task(advance(action))

    async def _advance_launches(self, now: float) -> None:
        may_buy = self.at_work and self._operator.catalog.policy.nodes.launches
        if self.launches.under_way and self.at_work and not may_buy:
            self.stale = self.launches.why_impossible()
        for index, failure in [] if self.stale else await self.launches.advance(now, may_buy=may_buy):
            if failure:
                self._fail(index, nodes_of(self.progress.steps[index])[0], "", failure)
                continue
            self.progress.finish(index)
            self._metrics.steps.labels("launch", "succeeded").inc()
            self.binds.follow_renaming()
            self._validator, self._check_at, self._active_at = self._new_validator(), 0.0, now
            if self.at_work:
                self.binds.keep()

    async def _release(self, now: float) -> None:
        may_delete = self.approved and not (self.deleted or self.stale)  # A stale plan's taints have been lifted.
        if prices := await self._releases.advance(now, may_delete=may_delete):
            self._metrics.saved.inc(sum(prices))
            self._active_at = now

    def _new_validator(self) -> LiveValidator:
        return LiveValidator(self._operator.state, self.progress, self.actions, self.binds, self.launches)

    def _start_launches(self, now: float) -> None:
        since = min((pod.created or now for pod in self.binds.pods()), default=None)
        if since and not self.launches.records and karpenter_goes_first(self._operator.state.objects, since, now):
            self.message = "waiting for the nodes that Karpenter is launching"
        else:
            self.launches.start()
            self.message = f"waiting for {counted(len(self.launches.remaining), 'new node')}"
        self._active_at = now

    def _conclude(self, action: EvictAction, outcome: StepOutcome) -> None:
        action.unreserve()
        self.actions.remove(action)
        self._operator.wake()
        record = action.record
        if outcome.failure:
            disrupted = isinstance(action.step, Move) and action.begun
            self._fail(record.step, record.pod, record.owner, outcome.failure, disrupted=disrupted)
        elif not outcome.called_off:
            if outcome.replacement:
                self._log.last_success = time.time()
                self._proven.add(action.workload or "")
            self.progress.finish(record.step, outcome.replacement)
            self._metrics.steps.labels(action.step.action, "succeeded").inc()
            log.info("A step is done", extra={"plan": self.name, "pod": record.pod, "to": action.step.target})

    def _fail(self, index: int, pod: str, owner: str, cause: str, *, disrupted: bool = False) -> None:
        self._active_at = time.time()
        when = timestamp(self._active_at) if disrupted else None
        self.progress.fail(Failure(step=index, pod=pod, owner=owner, message=cause, disrupted=when))
        self._drop_steps_of_failed_workloads()
        self._metrics.steps.labels(self.progress.steps[index].action, "failed").inc()
        log.warning("A step failed", extra={"plan": self.name, "pod": pod, "cause": cause})

    def _drop_steps_of_failed_workloads(self) -> None:
        """What went wrong with one pod would go wrong with its siblings."""
        if failed := {failure.controller for failure in self.progress.failures if failure.owner}:
            known, remaining = self._operator.state.pods, self.progress.remaining()
            pods = {
                at: known.get(self.progress.pod_key(step)) for at, step in remaining if isinstance(step, Move | Evict)
            }
            self.progress.drop(at for at, pod in pods.items() if pod and f"{pod.namespace}/{owner_name(pod)}" in failed)

    def _check_deadline(self, now: float) -> None:
        """Each step has a deadline of its own. This one ends a plan whose steps all wait for each other."""
        timeout = seconds(self._operator.catalog.policy.migration.move_timeout)
        if self.actions or not self.at_work:
            self._active_at = now
        elif now > self._active_at + timeout + 2 * PATIENCE:
            self.stale = self.stale or "none of its remaining steps could be started in time"

    def _start_steps(self, now: float) -> None:
        policy = self._operator.catalog.policy.migration
        if self.launches.remaining:
            self._start_launches(now)
            return
        self.message = self._releases.waiting or self.message
        if self.binds.is_made and self.progress.remaining():
            self._await_bindings(now, seconds(policy.move_timeout))
        most = 1 if self._log.breaker.wary else policy.max_parallel
        if len(self.actions) >= most:
            return
        blocked_since, self._blocked_since = self._blocked_since, {}
        starter = Starter(self._operator.state, self.actions, self.binds, self._proven, now)
        for index, step, pod in starter.due(self.progress):
            if pod is None:
                self.progress.finish(index)
            elif reason := self._why_scaled_lately(pod, now):
                self.stale = reason
                return
            elif obstacle := starter.obstacle(step, pod):
                self._blocked_since[index] = now if self.actions else blocked_since.get(index, now)
                self.message = self.message if self.actions else f"{pod.key} waits: {obstacle.text}"
                if now - self._blocked_since[index] > (seconds(policy.move_timeout) if obstacle.slow else PATIENCE):
                    self._fail(index, pod.key, owner_name(pod), obstacle.text)
                    return
            elif len(self.actions) >= most or (step.target and why_no_move(policy, self._log, now)):
                return
            elif reason := self._validator.why_invalid(self.progress.served_by(index), running=True):
                self.stale = reason
                return
            else:
                self._start(index, step, pod, now)

    def _why_scaled_lately(self, pod: Pod, now: float) -> str | None:
        """Only our own plans for savings heed minAge. A node cannot have become younger since the search."""
        if self.plan.metadata.labels.get(PURPOSE) != "savings":
            return None
        return why_scaled_lately(self._operator.state.objects, pod, self._operator.catalog.policy.migration, now)

    def _start(self, index: int, step: Move | Evict, pod: Pod, now: float) -> None:
        there = self._operator.state.pods_on(step.target or "")
        record = MoveRecord(
            step=index,
            pod=pod.key,
            uid=pod.uid,
            owner=owner_name(pod),
            surge=isinstance(step, Move) and can_surge(self._operator.state, pod),
            present=[other.uid for other in there if other.owner == pod.owner and not other.placeholder],
            started=timestamp(now),
        )
        if action := self._action(record):
            self.actions.append(action)
            action.reserve()
        if isinstance(step, Move):
            self._log.note(now)

    def _await_bindings(self, now: float, timeout: float) -> None:
        self.message = "the room is made, and its pods are being bound"
        if self.binds.made_at is None:
            self.binds.made_at = now
            for each in self.binds.pods():
                self._operator.requeue(each)
        index, step = self.progress.remaining()[0]
        if now > self.binds.made_at + min(timeout, 6 * PATIENCE) and isinstance(step, Bind):
            owner = owner_name(pod) if (pod := self._operator.state.pods.get(step.pod)) else ""
            self._fail(index, step.pod, owner, "it was not bound to its room")

    def _end_if_over(self) -> None:
        failures = self.progress.failures
        remaining = self.progress.remaining() or len(self.progress.steps) < len(self.plan.spec.steps)
        if failures and (not remaining or self.stale or len(failures) >= _MOST_FAILURES):
            self.phase, self.message = "Failed", f"{failures[0].pod}: {failures[0].message}"
        elif remaining and (self.stale or self.deleted) and not self.awaits_repair:
            self.phase, self.message = "Stale", self.stale or self.message
        elif not remaining and (self.phase == "Running" or self.deleted):
            self.phase, self.message = "Succeeded", "every step is done"
        else:
            return
        self.at_work = False
        self.binds.free()
        self._metrics.plans.labels(self.phase).inc()
        log.info("A plan has ended", extra={"plan": self.name, "phase": self.phase, "cause": self.message})
