"""Carries out an `evict` step, which is also the first half of a move.

Like a controller's reconcile, `advance` looks at the cluster afresh and does what is due, and every write is safe to
repeat. So a new leader needs only the step's record to go on, whichever request the old one died in.
"""

from http import HTTPStatus
from typing import NamedTuple

from stowplan.actuator.hooks import Operator
from stowplan.actuator.partial_gangs import evict
from stowplan.api.base import epoch
from stowplan.api.plan import MoveRecord
from stowplan.kube.client import ApiError
from stowplan.model.objects import Pod
from stowplan.plan.step import Evict, Move
from stowplan.state.movability import Movability

# Seconds that a refusal must last to fail a step. A PodDisruptionBudget's status trails its pods by a moment.
PATIENCE = 10.0
_RETRY = 1.0


class StepOutcome(NamedTuple):
    failure: str | None = None
    replacement: str | None = None
    called_off: bool = False


class EvictAction:
    """Evicts one pod through the Eviction API, and is done when that pod is gone."""

    def __init__(self, operator: Operator, step: Evict | Move, record: MoveRecord) -> None:
        self.step, self.record = step, record
        self.saved = False
        """Whether its record is in the plan's status. Nothing is evicted before that."""
        self._operator, self._state = operator, operator.state
        self._maybe_written, self._next_try = False, 0.0
        self._refused_since: float | None = None
        self._failure: str | None = None
        self.model = self.original
        """A pod with the same requests and constraints as the one that leaves."""

    def resume(self) -> None:
        self.saved = self._maybe_written = True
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

    def reserve(self) -> None:
        """Hold whatever room the step needs."""

    def unreserve(self) -> None:
        """Give that room back."""

    async def advance(self, now: float, *, timeout: float, stop: bool, others_begun: bool) -> StepOutcome | None:
        """Do what is due, and return the outcome, if any. With `stop`, a step that has not begun is called off."""
        self.reserve()
        if others_begun:
            self._refused_since = None  # Those other steps may be what spends the disruption budget.
        if self._failure is None:
            if outcome := self._success():
                return outcome
            self._failure = self._trouble(overdue=now >= epoch(self.record.started) + timeout)
        if stop and not self.begun and not self._failure:
            # A request that may have taken effect is given time to show.
            return StepOutcome(called_off=True) if now >= self._next_try else None
        if self._failure is None and self.saved and now >= self._next_try and (pod := self._due()):
            await self._act(pod, now)
        self.record = self.record.model_copy(update=self._stage())
        return await self._give_up() if self._failure else None

    def _success(self) -> StepOutcome | None:
        return None if self.original else StepOutcome()

    def _trouble(self, *, overdue: bool) -> str | None:
        if not (overdue and (pod := self.original)):
            return None
        return "it did not end in time" if pod.terminating else "it could not be replaced in time"

    def _due(self) -> Pod | None:
        """The pod, if a request about it is due."""
        return pod if (pod := self.original) and not pod.terminating else None

    async def _act(self, pod: Pod, now: float) -> None:
        self._failure = self._objection(pod, now)
        if self._failure:
            return
        self._next_try, self._maybe_written = now + _RETRY, True
        try:
            await self._send(pod)
        except ApiError as error:
            self._refused_since = self._refused_since or now
            passing = error.transient or error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT)
            if not passing or now - self._refused_since > PATIENCE:
                self._failure = f"its eviction was refused: {error.message[:300]}"

    def _objection(self, pod: Pod, now: float) -> str | None:
        """Checks the pod once more, just before the request that cannot be undone."""
        if isinstance(self.step, Evict) and self._operator.catalog.policy.preemption != "Allowed":
            return "it must stay: the policy does not allow preemption"
        pin = Movability(self._state, now, count_budgets=False).why_stay(pod)
        return f"it must stay: {pin.text}" if pin else None

    async def _send(self, pod: Pod) -> None:
        await evict(self._operator.api, pod)

    def _stage(self) -> dict[str, str | None]:
        return {"stage": "Replacing" if self.begun else "Reserved", "replacement": None}

    async def _give_up(self) -> StepOutcome | None:
        return StepOutcome(failure=self._failure)
