"""Carries out an `evict` step, which is also the first half of a move.

Like a controller's reconcile, `advance` looks at the cluster afresh and does what is due, and every write is safe to
repeat. So a new leader needs only the step's record to go on, whichever request the old one died in.
"""

import time
from collections.abc import Sequence
from http import HTTPStatus
from typing import NamedTuple

from stowplan.actuator.hooks import Operator
from stowplan.actuator.partial_gangs import evict
from stowplan.api.base import epoch
from stowplan.api.plan import MoveRecord
from stowplan.kube.client import ApiError
from stowplan.migration.workloads import workload_id
from stowplan.migration.writes import pause_after
from stowplan.model.objects import Pod
from stowplan.plan.step import Evict, Move
from stowplan.state.movability import Movability

# Seconds that a refusal must last to fail a step. A PodDisruptionBudget's status trails its pods by a moment.
PATIENCE = 10.0
# Seconds that a request is given to show in the informers.
LAG = 1.0
_LONGEST_RETRY = 8.0


class StepOutcome(NamedTuple):
    failure: str | None = None
    replacement: str | None = None
    called_off: bool = False


class Conditions(NamedTuple):
    """What a step must know of its plan. `others` are the plan's other steps under way."""

    timeout: float
    others: Sequence["EvictAction"] = ()
    stop: bool = False  # call the step off, unless it has begun
    undo: bool = False  # call it off even then, if its pod can still be handed back


class EvictAction:
    """Evicts one pod through the Eviction API, and is done when that pod is gone."""

    def __init__(self, operator: Operator, step: Evict | Move, record: MoveRecord) -> None:
        self.step, self.record = step, record
        self.saved = False
        """Whether its record is in the plan's status. Nothing is evicted before that."""
        self._operator, self._state = operator, operator.state
        self._sent_at, self._next_try, self._refusals = 0.0, 0.0, 0
        self._refused_since: float | None = None
        self._failure: str | None = None
        self._requested = False  # A request may have taken effect, although the informers do not show that yet.
        self.model = self.original
        """A pod with the same requests and constraints as the one that leaves."""

    def resume(self) -> None:
        self.saved = True
        self.reserve()

    @property
    def original(self) -> Pod | None:
        """The pod that leaves, for as long as it holds room."""
        pod = self._state.pods.get(self.record.pod)
        return pod if pod and pod.uid == self.record.uid and not pod.finished else None

    @property
    def successor(self) -> Pod | None:
        """The placeholder or the replacement that holds room on the target."""
        return None

    @property
    def begun(self) -> bool:
        """Whether the pod is evicted or detached, so that its controller will replace it."""
        return (pod := self.original) is None or pod.terminating

    @property
    def is_down(self) -> bool:
        """Whether its workload lacks a Ready pod because of this step."""
        return self.begun

    @property
    def workload(self) -> str | None:
        return workload_id(self._state.objects, self.model) if self.model else None

    def reserve(self) -> None:
        """Hold whatever room the step needs."""

    def unreserve(self) -> None:
        """Give that room back."""

    async def advance(self, now: float, conditions: Conditions) -> StepOutcome | None:
        """Do what is due, and return the outcome, if any."""
        self.reserve()
        if any(other.begun for other in conditions.others):
            self._refused_since = None  # Those other steps may be what spends the disruption budget.
        if outcome := self._success():
            return outcome
        self._failure = self._trouble(overdue=now >= epoch(self.record.started) + conditions.timeout)
        stopped = (conditions.stop and not self.begun) or (conditions.undo and self._live_original())
        if stopped and not self._failure:
            return StepOutcome(called_off=True) if now >= self._sent_at + LAG else None
        if self._failure is None and self.saved and now >= self._next_try and (pod := self._due()):
            self._failure = self._objection(pod, now, conditions.others) or await self._request(pod, now)
        self.record = self.record.model_copy(update=self._stage())
        return StepOutcome(failure=self._failure) if self._failure else None

    def _success(self) -> StepOutcome | None:
        return None if self.original else StepOutcome()

    def _trouble(self, *, overdue: bool) -> str | None:
        if not (overdue and (pod := self.original)):
            return None
        return "it did not end in time" if pod.terminating else "it could not be replaced in time"

    def _live_original(self) -> Pod | None:
        return pod if (pod := self.original) and not pod.terminating else None

    def _due(self) -> Pod | None:
        """The pod, if a request about it is due."""
        return self._live_original()

    async def _request(self, pod: Pod, now: float) -> str | None:
        """Returns why the step fails, if it does."""
        self._sent_at, self._next_try = now, now + LAG
        self._requested = True
        try:
            await self._send(pod)
        except ApiError as error:
            self._requested = error.transient and error.status != HTTPStatus.TOO_MANY_REQUESTS
            self._refused_since, self._refusals = self._refused_since or now, self._refusals + 1
            self._next_try = now + min(_LONGEST_RETRY, LAG + pause_after(self._refusals))
            passing = error.transient or error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT)
            if not passing or now - self._refused_since > PATIENCE:
                return f"its eviction was refused: {error.message[:300]}"
        return None

    def _objection(self, pod: Pod, now: float, others: Sequence["EvictAction"]) -> str | None:
        """Checks the pod once more, just before the request that cannot be undone."""
        if isinstance(self.step, Evict) and self._operator.catalog.policy.preemption != "Allowed":
            return "it must stay: the policy does not allow preemption"
        pin = Movability(self._state, now, count_budgets=False).why_stay(pod)
        return f"it must stay: {pin.text}" if pin else None

    async def _send(self, pod: Pod) -> None:
        await evict(self._operator.api, pod)
        self._next_try = time.time() + PATIENCE  # It was accepted, so only the watch is still to show it.

    def _stage(self) -> dict[str, str | None]:
        return {"stage": "Replacing" if self.begun else "Reserved", "replacement": None}
