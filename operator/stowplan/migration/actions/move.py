"""Carries out a `move` step, from a reservation on the target to a Ready replacement there."""

import time
from collections.abc import Sequence

from msgspec.structs import replace

from stowplan.actuator.hooks import Operator
from stowplan.api.plan import MoveRecord
from stowplan.migration import surge
from stowplan.migration.actions.bind import PlanReservations, reservation_key
from stowplan.migration.actions.evict import LAG, EvictAction, StepOutcome
from stowplan.migration.workloads import NewPod, owner_name, why_not_spare
from stowplan.model.objects import Owner, Pod, Workload, workload_key
from stowplan.plan.step import Move
from stowplan.scheduling import Reservation
from stowplan.state.readiness import is_superseded


class MoveAction(EvictAction):
    """Reserves room on the target, evicts the pod, and hands the reservation to its controller's next pod.

    With `record.surge`, the pod is first detached from its ReplicaSet, and evicted once the replacement is Ready.
    If the move ends sooner, DetachedPods hands it back.
    """

    def __init__(self, operator: Operator, step: Move, record: MoveRecord, binds: PlanReservations) -> None:
        super().__init__(operator, step, record)
        self._target, self._binds, self._key = step.target, binds, reservation_key(binds.plan_name, record.pod)
        self._namespace, _, self._name = record.pod.partition("/")
        self._owner_kind, _, self._owner = record.owner.partition("/")
        self._matched: Pod | None = None
        self._held_back, self._hold_until = False, 0.0
        pod, workload = self.original, self._workload()
        self.model = self._state.as_replacement(self._as_owned(pod)) if pod else workload.template if workload else None

    @property
    def begun(self) -> bool:
        return (pod := self.original) is None or pod.terminating or surge.is_detached(pod)

    @property
    def successor(self) -> Pod | None:
        return self._placeholder() or self._replacement()

    @property
    def is_down(self) -> bool:
        return self.begun and not ((arrival := self._arrival()) and arrival.ready)

    def has_matched(self, pod: Pod) -> bool:
        return self._matched is not None and self._matched.uid == pod.uid and not self._failure

    def expects(self, pod: Pod) -> bool:
        """Whether this waiting pod can serve as the replacement."""
        if not (self.begun and self._is_sibling(pod)) or self._failure or self._replacement():
            return False
        return self._owner_kind != "StatefulSet" or pod.name == self._name

    def awaits(self, pod: NewPod) -> bool:
        """As `expects`, for the webhook. A controller can create the pod before we see that the original has left."""
        if (pod.namespace, pod.owner) != (self._namespace, self.record.owner) or self._failure or self._replacement():
            return False
        return (self.begun or self._requested) and (self._owner_kind != "StatefulSet" or pod.name == self._name)

    def match(self, pod: Pod) -> Reservation:
        """Gives the pod the reservation. It has no node while only terminating pods keep the pod off the target."""
        self._matched, state = pod, self._state
        near = (*state.pods_on(self._target), *state.catalog.group_of(pod).terminating, *filter(None, [self.original]))
        with state.without(*filter(None, [self._placeholder()]), *(shared := self._binds.placeholders)):
            refused = state.why_not(pod, self._target) is not None
            with state.without(*(each for each in near if refused and each.terminating)):
                blocked = refused and not state.why_not(pod, self._target)
        if blocked and self._operator.cache.scheduler_checks:  # kube-scheduler may see them go a moment after we do.
            self._hold_until = time.time() + LAG
        self._held_back = blocked or time.time() < self._hold_until
        return Reservation(self._key, None if self._held_back else self._target, tuple(each.key for each in shared))

    def reserve(self) -> None:
        """Hold the target's room, unless the replacement has it."""
        replacement = self._replacement()
        if self._failure or (replacement and self._state.node_of(replacement)):
            self._operator.cache.unreserve(self._key)
        elif self._placeholder() is None and (model := self.model or replacement):
            self._operator.cache.reserve(self._key, model, self._target)
        if replacement and self._held_back and self.match(replacement).node:
            self._operator.requeue(replacement)

    def unreserve(self) -> None:
        self._operator.cache.unreserve(self._key)
        if self._matched:
            self._operator.requeue(self._matched)

    def _success(self) -> StepOutcome | None:
        if self.original is not None:
            return None
        if (arrival := self._arrival()) is None:
            return StepOutcome() if self._needs_no_replacement() else None
        return StepOutcome(replacement=arrival.key) if arrival.ready or arrival.phase == "Succeeded" else None

    def _trouble(self, *, overdue: bool) -> str | None:
        target, matched = self._target, self._current(self._matched)
        if not ((node := self._state.nodes.get(target)) and node.ready):
            return f"the node {target} is {'not Ready' if node else 'gone'}"
        if matched and matched.node_name not in (None, target):
            return f"{target} could not take its replacement, which went to {matched.node_name}"
        if self.record.surge and not ((workload := self._workload()) and workload.replicas):
            return "its Deployment no longer wants it"
        # Its Deployment does not count a detached pod as available, and would soon scale its ReplicaSet to zero.
        if (
            self.record.surge
            and (pod := self._live_original())
            and is_superseded(self._state.objects, self._as_owned(pod))
        ):
            return "its Deployment's template has changed"
        if not overdue:
            return None
        if (arrival := self._arrival()) and not arrival.ready:
            return f"its replacement {arrival.name} did not become Ready in time"
        late = "its replacement was not bound in time" if matched else "no replacement came in time"
        return super()._trouble(overdue=True) or late

    def _due(self) -> Pod | None:
        pod, arrival = super()._due(), self._arrival()
        return None if pod and surge.is_detached(pod) and not (arrival and arrival.ready) else pod

    def _objection(self, pod: Pod, now: float, others: Sequence[EvictAction]) -> str | None:
        if reason := super()._objection(self._as_owned(pod), now, others):
            return reason
        own = self.workload
        down = sum(each.is_down for each in others if each.workload == own)
        if reason := why_not_spare(self._state, self._as_owned(pod), down=down):
            return f"it must stay: {reason}"
        if (placeholder := self._placeholder()) is None or self.begun:
            return None
        with self._state.without(placeholder, *self._binds.placeholders):
            refusal = self._state.why_not(pod, self._target)
        return f"{self._target} can no longer take it: {refusal.text}" if refusal else None

    async def _send(self, pod: Pod) -> None:
        if self.record.surge and not surge.is_detached(pod):
            await surge.detach(self._operator.api, pod, self._owner)
        else:
            await super()._send(pod)

    def _stage(self) -> dict[str, str | None]:
        return {"stage": "Starting", "replacement": arrival.key} if (arrival := self._arrival()) else super()._stage()

    def _placeholder(self) -> Pod | None:
        return self._operator.cache.reserved.get(self._key)

    def _replacement(self) -> Pod | None:
        return self._arrival() or self._current(self._matched)

    def _arrival(self) -> Pod | None:
        """The replacement, once it is bound to the target."""
        if not self.begun:
            return None
        if (matched := self._current(self._matched)) and matched.node_name == self._target:
            return matched
        newcomers = (pod for pod in self._state.pods_on(self._target) if pod.uid not in self.record.present)
        return next((pod for pod in newcomers if pod.node_name and not pod.terminating and self._is_sibling(pod)), None)

    def _needs_no_replacement(self) -> bool:
        """Whether its workload has gone or shrunk meanwhile."""
        if self._owner_kind not in ("ReplicaSet", "StatefulSet", "Job"):
            return False
        if (workload := self._workload()) is None:
            return True
        pods = self._state.pods_selected(self._namespace, workload.selector)
        settled = (pod for pod in pods if pod.ready and not pod.terminating and self._is_sibling(pod))
        return self._matched is None and sum(1 for _ in settled) >= workload.replicas

    def _as_owned(self, pod: Pod) -> Pod:
        """A detached pod has no owner, but is judged as if it still had its ReplicaSet."""
        return pod if pod.owner else replace(pod, owner=Owner(self._owner_kind, self._owner))

    def _is_sibling(self, pod: Pod) -> bool:
        return (pod.namespace, owner_name(pod)) == (self._namespace, self.record.owner) and pod.uid != self.record.uid

    def _current(self, pod: Pod | None) -> Pod | None:
        found = self._state.pods.get(pod.key) if pod else None
        alive = found and pod and found.uid == pod.uid and not found.terminating and found.phase != "Failed"
        return found if alive else None

    def _workload(self) -> Workload | None:
        return self._state.objects.workloads.get(workload_key(self._owner_kind, self._namespace, self._owner))
