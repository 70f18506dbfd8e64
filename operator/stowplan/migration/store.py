"""MigrationPlans in the API server: following them, saving their progress, and clearing old ones away."""

import logging
import time
from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import Any, cast

from stowplan.api import MigrationPlan
from stowplan.api.base import Condition, timestamp
from stowplan.api.plan import MigrationPlanStatus
from stowplan.kube.client import PLANS, Api, ApiError, Json
from stowplan.migration.execution import Execution
from stowplan.migration.progress import expand
from stowplan.migration.writes import retried_later
from stowplan_optimizer.errors import InputError

log = logging.getLogger(__name__)

_ENDED_PLANS_KEPT = 10
_LONGEST_WATCH_LAG = 30.0
# The API server checks, stores and sends out the whole plan with each write, so the stages of a long one may trail.
_STAGE_DELAY_PER_STEP = 0.001
JSON_PATCH = "application/json-patch+json"


class Store:
    """The plans by UID. `open` has an Execution for each that has not ended, even if it was deleted meanwhile."""

    def __init__(self, api: Api, execute: Callable[[MigrationPlan], Execution]) -> None:
        self.open: dict[str, Execution] = {}
        self.ended: dict[str, MigrationPlan] = {}
        self._api, self._execute = api, execute
        self._saved: dict[str, tuple[MigrationPlanStatus, float]] = {}
        self._unwatched_until: dict[str, float] = {}
        self._passed_over: set[str] = set()

    async def load(self) -> None:
        """Ask the API server itself, since the watch may not yet show a predecessor's last write."""
        async for items, _ in self._api.pages(PLANS):
            for raw in items:
                self._adopt(raw)

    def follow(self, watched: Iterable[Json]) -> None:
        """Take in the plans that the informer has. One that it lacks was deleted, or has only just been created."""
        present = {raw["metadata"]["uid"]: raw for raw in watched if not raw["metadata"].get("deletionTimestamp")}
        for uid, raw in present.items():
            self._adopt(raw)
            if execution := self.open.get(uid):
                self._follow_spec(execution, raw)
        now = time.monotonic()
        self._unwatched_until = {
            uid: at for uid, at in self._unwatched_until.items() if uid not in present and at > now
        }
        for uid in {*self.open, *self.ended, *self._passed_over} - present.keys() - self._unwatched_until.keys():
            self._forget(uid)

    async def create(self, body: Json) -> None:
        self._adopt(await self._api.post(PLANS.path(), body))

    async def approve(self, execution: Execution) -> None:
        with retried_later("approval of a plan"):
            body = {"metadata": {"uid": execution.plan.metadata.uid}, "spec": {"approved": True}}
            await self._api.patch(execution.plan.path, body)

    async def save(self, execution: Execution, recent_moves: dict[str, int], now: float) -> None:
        uid, status = execution.plan.metadata.uid, _status(execution, recent_moves, now)
        if not execution.deleted and self._is_due(execution, status, now):
            operations = [
                {"op": "test", "path": "/metadata/uid", "value": uid},
                {"op": "add", "path": "/status", "value": status.to_json()},
            ]
            try:
                await self._api.patch(f"{execution.plan.path}/status", cast(Any, operations), JSON_PATCH)
            except ApiError as error:
                if error.status != HTTPStatus.NOT_FOUND:
                    raise
                execution.deleted = True
                return
            self._saved[uid] = status, now
        for move in execution.actions:
            move.saved = move.saved or not execution.deleted
        execution.launches.note_saved()
        if execution.ended:
            del self.open[uid]
            self._saved.pop(uid, None)
            self._passed_over.add(uid)
            if not execution.deleted:
                self.ended[uid] = execution.plan.model_copy(update={"status": status})

    async def prune(self, needed: Callable[[MigrationPlan], bool]) -> None:
        newest_first = sorted(self.ended.values(), key=lambda plan: plan.status.finished or "", reverse=True)
        for plan in newest_first[_ENDED_PLANS_KEPT:]:
            if not needed(plan):
                with retried_later("removal of an old plan"):
                    await self._api.delete(plan.path, uid=plan.metadata.uid)

    def _is_due(self, execution: Execution, status: MigrationPlanStatus, now: float) -> bool:
        if (last := self._saved.get(execution.plan.metadata.uid)) is None:
            return True
        saved, saved_at = last
        status = status.model_copy(update={"recent_moves": saved.recent_moves})  # Their ageing is not worth a write.
        if now < saved_at + _STAGE_DELAY_PER_STEP * len(execution.progress.steps):
            return _without_stages(status) != _without_stages(saved)
        return status != saved

    def _adopt(self, raw: Json) -> None:
        uid = raw["metadata"]["uid"]
        if uid in self.open or uid in self.ended or uid in self._passed_over:
            return
        self._unwatched_until[uid] = time.monotonic() + _LONGEST_WATCH_LAG
        try:
            plan = MigrationPlan.parse(raw, stored=True)
        except InputError as error:
            log.warning("A plan is invalid, and is passed over", extra={"error": str(error)})
            self._passed_over.add(uid)
            return
        if plan.status.phase in ("Proposed", "Running"):
            self.open[uid] = self._execute(_with_current_status(plan))
        else:
            self.ended[uid] = plan

    def _follow_spec(self, execution: Execution, raw: Json) -> None:
        revision, known = raw["spec"].get("revision", 0), execution.plan.spec.revision
        if revision == known:  # The approval of another revision may be for another scope.
            execution.approved = raw["spec"].get("approved") is True
        elif revision > known and (execution.actions or execution.at_work):
            execution.stale, execution.beyond_repair = "its steps were changed while it ran", True
        elif revision > known and not (execution.ended or execution.beyond_repair):
            del self.open[execution.plan.metadata.uid]
            self._adopt(raw)

    def _forget(self, uid: str) -> None:
        self.ended.pop(uid, None)
        self._passed_over.discard(uid)
        if execution := self.open.get(uid):
            execution.deleted = True


def _with_current_status(plan: MigrationPlan) -> MigrationPlan:
    """A repair puts the steps that are done first. It cannot write the status in the same request."""
    if plan.status.revision == plan.spec.revision:
        return plan
    count = len(set(expand(plan.status.done)))
    changes: dict[str, Any] = {"done": f"0-{count - 1}" if count else "", "moves": [], "renamed": {}}
    changes["launches"] = [each for each in plan.status.launches if each.node_name]
    return plan.model_copy(update={"status": plan.status.model_copy(update=changes)})


def _without_stages(status: MigrationPlanStatus) -> MigrationPlanStatus:
    """The next leader does not need the moves' stages: it sees from the pods how far each has come."""
    moves = [move.model_copy(update={"stage": "Reserved", "replacement": None}) for move in status.moves]
    return status.model_copy(update={"moves": moves})


def _status(execution: Execution, recent_moves: dict[str, int], now: float) -> MigrationPlanStatus:
    progress = execution.progress
    finished = Condition(
        type="Finished",
        status="True",
        reason=execution.phase,
        message=execution.message,
        last_transition_time=timestamp(now),
    )
    return MigrationPlanStatus(
        phase=execution.phase,
        message=execution.message,
        saving=execution.plan.spec.cost.saving,
        nodes_freed=len(progress.released),
        adoption=execution.adoption,
        revision=execution.plan.spec.revision,
        progress=f"{len(progress.done)}/{len(progress.steps)}",
        done=progress.done_as_text(),
        moves=[move.record for move in execution.actions],
        launches=list(execution.launches.records.values()),
        failures=list(progress.failures),
        renamed=dict(progress.renamed),
        recent_moves=recent_moves,
        finished=timestamp(now) if execution.ended else None,
        conditions=[finished] if execution.ended else [],
    )
