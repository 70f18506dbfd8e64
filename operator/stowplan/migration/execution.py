"""One plan, from its proposal to its end. The Migrator calls `advance` once a round, and saves what it reports."""

import asyncio
import logging
import time

from stowplan.actuator.hooks import Operator
from stowplan.api import MigrationPlan, seconds
from stowplan.api.base import timestamp
from stowplan.api.plan import Failure, MoveRecord, Phase, StepSpec
from stowplan.groups.prices import node_price
from stowplan.migration import limits, starting
from stowplan.migration.checks import Checks
from stowplan.migration.eligibility import owner_name
from stowplan.migration.metrics import MigrationMetrics
from stowplan.migration.move import PATIENCE, Move, StepOutcome
from stowplan.migration.progress import PlanProgress
from stowplan.migration.reservations import PlanReservations
from stowplan.model.objects import Pod
from stowplan.state.movability import Movability

log = logging.getLogger(__name__)

# A long plan is checked less often. Each step is also checked as it starts.
_STEPS_CHECKED_A_SECOND = 200
# With so many, something is wrong that the plan cannot know of. It also bounds the status.
_MOST_FAILURES = 20


class Execution:
    def __init__(
        self, operator: Operator, plan: MigrationPlan, moves: limits.MoveLog, metrics: MigrationMetrics
    ) -> None:
        self.plan, self.name = plan, plan.metadata.name
        self.approved, self.deleted = plan.spec.approved, False
        self.phase: Phase = plan.status.phase
        self.message = plan.status.message
        self.progress = PlanProgress(plan.spec.steps, plan.status)
        self.room = PlanReservations(operator, self.name, self.progress)
        self.moves = [self._resumed(operator, record) for record in plan.status.moves if self._knows(record)]
        self.at_work = self.phase == "Running"
        """Whether it is taking steps, and so holds its cordons."""
        self.stale: str | None = None
        self._operator, self._log, self._metrics = operator, moves, metrics
        self._blocked_since: dict[int, float] = {}
        self._check_at = 0.0
        if self.at_work:
            self.room.keep()

    @property
    def ended(self) -> bool:
        return self.phase not in ("Proposed", "Running")

    def claim(self, pod: Pod) -> tuple[str, str] | None:
        if move := next((move for move in self.moves if move.has_claimed(pod)), None):
            return move.claim(pod)
        if move := next((move for move in self.moves if move.expects(pod)), None):
            return move.claim(pod)
        return self.room.claim(pod) if self.at_work else None

    async def advance(self, *, has_turn: bool) -> None:
        """Only the plan that has its turn starts steps. The others are just checked."""
        now = time.time()
        pause = self.why_paused() or (None if has_turn else "waiting for another plan to end")
        await self._advance_moves(now)
        self._release_nodes()
        self.room.note_bindings()
        begins = not pause and not self.at_work
        if not self.stale and (begins or now >= self._check_at):
            await self._check(now, at_once=begins or self.progress.makes_room)
        self.at_work = not pause and not self.stale and len(self.progress.failures) < _MOST_FAILURES
        self.message = pause or "taking steps"
        if self.at_work:
            self.phase = "Running"
            self.room.keep()
            self._start_steps(now)
        else:
            self.room.free()
        if not self.moves:
            self._end_if_over()

    def why_paused(self) -> str | None:
        if self.deleted:
            return "the plan was deleted"
        if not self.approved:
            return f"{'paused' if self.phase == 'Running' else 'waiting'} until approved: stowplan approve {self.name}"
        if not any(step.action == "move" for _, step in self.progress.remaining()):
            return None  # The limits are on moves. Preemption has a switch of its own.
        return limits.why_no_move(self._operator.catalog.policy.migration, self._log, time.time())

    def _checks(self) -> Checks:
        operator = self._operator
        movability = Movability(operator.state, time.time())
        in_transit = frozenset(pod.key for move in self.moves for pod in (move.placeholder, move.replacement) if pod)
        bystanders = self.room.placeholders
        return Checks(
            operator.state, operator.catalog, operator.cache.scheduler_name, movability, in_transit, bystanders
        )

    async def _check(self, now: float, *, at_once: bool) -> None:
        self._check_at = now + max(1.0, len(self.progress.steps) / _STEPS_CHECKED_A_SECOND)
        checks, under_way, running = self._checks(), [move.record.step for move in self.moves], self.phase == "Running"
        if not at_once:
            fault = await checks.why_stale_at_leisure(self.progress, under_way=under_way, running=running)
            self.stale = fault or self.stale
            return
        self.stale = checks.why_stale(self.progress, under_way=under_way, running=running)
        # No pod is evicted for a set unless all of that set is sure of a place.
        if self.progress.makes_room and not self.at_work and not self.moves:
            self.stale = self.stale or checks.why_invalid(self.progress)

    async def _advance_moves(self, now: float) -> None:
        policy = self._operator.catalog.policy.migration
        begun = [move for move in self.moves if move.begun]

        async def advance(move: Move) -> None:
            stop = self.deleted or not self.approved or (policy.mode == "Disabled" and move.step.action == "move")
            timeout, others = seconds(policy.move_timeout), any(other is not move for other in begun)
            if outcome := await move.advance(self._checks, now, timeout=timeout, stop=stop, others_begun=others):
                self._conclude(move, outcome)

        async with asyncio.TaskGroup() as group:
            for move in list(self.moves):
                group.create_task(advance(move))

    def _conclude(self, move: Move, outcome: StepOutcome) -> None:
        move.free_room()
        self.moves.remove(move)
        self._operator.wake()
        record = move.record
        if outcome.failure:
            self._fail(Failure(step=record.step, pod=record.pod, owner=record.owner, message=outcome.failure))
        elif not outcome.called_off:
            self.progress.finish(record.step, outcome.replacement)
            self._metrics.steps.labels(move.step.action, "succeeded").inc()
            log.info("A step is done", extra={"plan": self.name, "pod": record.pod, "to": move.step.to})

    def _fail(self, failure: Failure) -> None:
        self.progress.fail(failure)
        self._metrics.steps.labels(self.progress.steps[failure.step].action, "failed").inc()
        log.warning("A step failed", extra={"plan": self.name, "pod": failure.pod, "cause": failure.message})

    def _release_nodes(self) -> None:
        state = self._operator.state
        for index, name in self.progress.due_releases() if self.phase == "Running" else ():
            if all(pod.daemon or pod.terminating for pod in state.pods_on(name)):
                self.progress.finish(index)
                if node := state.nodes.get(name):
                    self._metrics.saved.inc(node_price(node, self._operator.catalog.policy))

    def _start_steps(self, now: float) -> None:
        policy = self._operator.catalog.policy.migration
        if self.room.is_made and self.progress.remaining():
            self._await_bindings(now, seconds(policy.move_timeout))
        if len(self.moves) >= policy.max_parallel:
            return
        blocked_since, self._blocked_since = self._blocked_since, {}
        checks = self._checks()
        for verdict in starting.verdicts(checks, self.progress, self.moves):
            index, pod, step = verdict.index, verdict.pod, self.progress.steps[verdict.index]
            if pod is None:
                self.progress.finish(index)
            elif verdict.obstacle:
                self._blocked_since[index] = now if self.moves else blocked_since.get(index, now)
                self.message = self.message if self.moves else f"{pod.key} waits: {verdict.obstacle}"
                if now - self._blocked_since[index] > (seconds(policy.move_timeout) if verdict.slow else PATIENCE):
                    self._fail(Failure(step=index, pod=pod.key, owner=owner_name(pod), message=verdict.obstacle))
                    return
            elif len(self.moves) >= policy.max_parallel or (step.to and limits.why_no_move(policy, self._log, now)):
                return
            else:
                self.stale = checks.why_spoilt(self.progress, pod, step)
                if self.stale:
                    return
                self._start(index, step, pod, verdict.surge, now)

    def _start(self, index: int, step: StepSpec, pod: Pod, surge: bool, now: float) -> None:
        there = self._operator.state.pods_on(step.to or "")
        present = [other.uid for other in there if other.owner == pod.owner and other.resource_version]
        record = MoveRecord(
            step=index,
            pod=pod.key,
            uid=pod.uid,
            owner=owner_name(pod),
            surge=surge,
            present=present,
            started=timestamp(now),
        )
        self.moves.append(move := Move(self._operator, self.name, step, record))
        move.keep_room()
        if step.to:
            self._log.note(now)

    def _await_bindings(self, now: float, timeout: float) -> None:
        self.message = "the room is made, and its pods are being bound"
        if self.room.made_at is None:
            self.room.made_at = now
            self.room.offer()
        if now > self.room.made_at + min(timeout, 6 * PATIENCE):
            index, step = self.progress.remaining()[0]
            pod = self._operator.state.pods.get(step.pod or "")
            owner = owner_name(pod) if pod else ""
            self._fail(Failure(step=index, pod=step.pod or "", owner=owner, message="it was not bound to its room"))

    def _end_if_over(self) -> None:
        failures, remaining = self.progress.failures, self.progress.remaining()
        if failures and (not remaining or self.stale or len(failures) >= _MOST_FAILURES):
            self.phase, self.message = "Failed", f"{failures[0].pod}: {failures[0].message}"
        elif remaining and (self.stale or self.deleted):
            self.phase, self.message = "Stale", self.stale or self.message
        elif not remaining and (self.phase == "Running" or self.deleted):
            self.phase, self.message = "Succeeded", "every step is done"
        else:
            return
        self.at_work = False
        self.room.free()
        self._metrics.plans.labels(self.phase).inc()
        log.info("A plan has ended", extra={"plan": self.name, "phase": self.phase, "cause": self.message})

    def _knows(self, record: MoveRecord) -> bool:
        return record.step < len(self.progress.steps)

    def _resumed(self, operator: Operator, record: MoveRecord) -> Move:
        move = Move(operator, self.name, self.progress.steps[record.step], record)
        move.resume()
        return move
