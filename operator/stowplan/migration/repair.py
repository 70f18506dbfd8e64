"""Repairs a MigrationPlan in place when the cluster has changed under it, so that it keeps its name and approval."""

import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any, cast

from stowplan.actuator.hooks import Operator
from stowplan.api import API_VERSION
from stowplan.api.plan import MigrationPlanSpec, Scope
from stowplan.kube.client import ApiError
from stowplan.migration.execution import Execution
from stowplan.migration.proposals import Finding
from stowplan.migration.request import SearchRequest
from stowplan.migration.store import JSON_PATCH
from stowplan.plan.step import Move

log = logging.getLogger(__name__)

_RETRY = 2.0
# How long to wait for a workload of the plan that is starting pods: before going on without it, and before giving up.
_SHORT_WAIT, _LONGEST_WAIT = 10.0, 120.0


class Repairs:
    """A repair first looks for steps within the plan's scope. Only a plan that has not begun may get a wider one."""

    def __init__(self, operator: Operator, find: Callable[[SearchRequest], Awaitable[Finding | None]]) -> None:
        self._operator, self._find = operator, find
        self._tries: dict[Execution, tuple[float, float]] = {}  # the times of the first try and the next
        self._last: object = None

    def due(self, plans: list[Execution], now: float) -> Execution | None:
        waiting = [each for each in plans if each.awaits_repair and not each.actions]
        self._tries = {each: self._tries.get(each, (now, now)) for each in waiting}
        return next((each for each, (_, at) in self._tries.items() if at <= now), None)

    async def repair(self, execution: Execution, request: SearchRequest) -> None:
        """`request` is that of a search for a new plan of the same purpose."""
        progress, scope, since = execution.progress, execution.plan.spec.scope, self._tries[execution][0]
        if not scope or progress.makes_room != bool(request.waiting) or request.now > since + _LONGEST_WAIT:
            execution.beyond_repair = True
            return
        moves_left = scope.moves - sum(isinstance(progress.steps[index], Move) for index in progress.done)
        start = {progress.pod_key(step): step.target for _, step in progress.remaining() if isinstance(step, Move)}
        narrow = replace(request, workloads=frozenset(scope.workloads), max_moves=max(0, moves_left), start=start)
        # A plan that has begun buys no more, since a new launch might reuse the name of one that is done.
        narrow = replace(narrow, may_launch=not progress.done and bool(execution.launches.remaining))
        finding = await self._find(narrow)
        self._tries[execution] = since, time.time() + _RETRY
        if finding and finding.unsettled and not (finding.resource and time.time() > since + _SHORT_WAIT):
            return
        # With no person's approval at stake, a new plan does as well as a wider one.
        by_hand = self._operator.catalog.policy.migration.mode == "Propose" and execution.phase == "Proposed"
        if finding and not finding.resource and by_hand:
            finding = await self._find(replace(request, start=start))
        spec = MigrationPlanSpec.model_validate(finding.resource["spec"]) if finding and finding.resource else None
        attempt = execution.name, execution.stale, spec and spec.steps
        if spec is None or attempt == self._last:  # The same steps would fail in the same way again.
            execution.beyond_repair = True
        elif await self.revise(execution, spec):
            self._last = attempt

    async def revise(self, execution: Execution, new: MigrationPlanSpec) -> bool:
        """Write `new` in place of the steps that are not done. The Store sees it through the informer."""
        plan, progress = execution.plan, execution.progress
        old = plan.spec
        steps = [old.steps[index] for index in sorted(progress.done)] + new.steps
        cost = new.cost.model_copy(update={"before": old.cost.before}) if progress.done else new.cost
        changes = {"revision": old.revision + 1, "steps": [step.to_json() for step in steps], "cost": cost.to_json()}
        buys_more = any(step.action == "launch" and step not in old.steps for step in new.steps)
        if wider := buys_more or not _holds(old.scope, new, moves=sum(step.action == "move" for step in steps)):
            changes |= {"scope": new.scope and new.scope.to_json(), "approved": new.approved}
        # The status must be as we know it, since its count of done steps is carried over.
        expected = {"metadata/uid": plan.metadata.uid, "spec/revision": old.revision, "status/phase": execution.phase}
        expected |= {"status/done": progress.done_as_text()} if progress.done else {}
        operations = [{"op": "test", "path": f"/{path}", "value": value} for path, value in expected.items()]
        operations += [{"op": "add", "path": f"/spec/{name}", "value": value} for name, value in changes.items()]
        try:
            await self._operator.api.patch(plan.path, cast(Any, operations), JSON_PATCH)
        except ApiError as error:
            log.warning("A plan could not be repaired", extra={"plan": execution.name, "error": str(error)})
            return False
        self._tries[execution] = (now := time.time()), now + _SHORT_WAIT
        log.info("A plan is repaired", extra={"plan": execution.name, "cause": execution.stale, "wider": wider})
        if wider:
            subject = {"apiVersion": API_VERSION, "kind": "MigrationPlan", "name": plan.key, "uid": plan.metadata.uid}
            why = f"it now has other workloads, pods or new nodes, and any earlier approval is void: {execution.stale}"
            self._operator.events.record(subject, "PlanWidened", why)
        return True


def _holds(scope: Scope | None, new: MigrationPlanSpec, moves: int) -> bool:
    """Whether an approval of `scope` covers the new steps. It never covers a new choice of victims."""
    if scope is None or new.scope is None or any(step.action == "evict" for step in new.steps):
        return False
    return moves <= scope.moves and set(new.scope.workloads) <= set(scope.workloads)
