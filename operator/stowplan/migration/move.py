"""One move or eviction, from kept room to a Ready replacement.

Each round looks at the cluster afresh and does what is due, and every write is safe to repeat. So a successor needs
only the move's record to go on, whichever request its predecessor died in.
"""

import dataclasses
from collections.abc import Callable
from http import HTTPStatus

from msgspec.structs import replace

from stowplan.actuator.hooks import Operator
from stowplan.actuator.partial_gangs import evict
from stowplan.api.base import epoch
from stowplan.api.plan import MoveRecord, StepSpec
from stowplan.kube.client import ApiError
from stowplan.migration import surge
from stowplan.migration.checks import Checks
from stowplan.migration.eligibility import owner_name
from stowplan.model.objects import Owner, Pod, Workload, workload_key

# How long a refusal must last to count. A budget's status trails its pods by a moment.
PATIENCE = 10.0
_RETRY = 1.0


@dataclasses.dataclass(frozen=True, slots=True)
class StepOutcome:
    failure: str | None = None
    replacement: str | None = None
    called_off: bool = False


def room_key(plan_name: str, pod_key: str) -> str:
    """The key under which a plan keeps room on a pod's behalf. No real pod can have it."""
    return f"{pod_key} ({plan_name})"


def keep_room(operator: Operator, key: str, model: Pod, node: str) -> None:
    """Stand-ins have no resource version, which tells them from real pods."""
    operator.cache.keep(key, replace(model, resource_version=""), node)


def look_again(operator: Operator, pod: Pod) -> None:
    """Have the cycle ask once more who claims this pod."""
    operator.cache.changes.groups.add(operator.catalog.key_of(pod))
    operator.wake()


class Move:
    def __init__(self, operator: Operator, plan_name: str, step: StepSpec, record: MoveRecord) -> None:
        self.step, self.record = step, record
        self.saved = False
        """Whether its record is in the plan's status. Nothing is evicted before that."""
        self._operator, self._room_key = operator, room_key(plan_name, record.pod)
        self._holds_back = False
        self._namespace, _, self._name = record.pod.partition("/")
        self._owner_kind, _, self._owner = record.owner.partition("/")
        self._claimed: Pod | None = None
        self._maybe_written = False
        self._next_try = 0.0
        self._refused_since: float | None = None
        self._failure: str | None = None
        pod, workload = self.original, self._workload()
        self.model = self._as_owned(pod) if pod else workload.template if workload else None
        """A pod like the one that moves."""

    def resume(self) -> None:
        self.saved = self._maybe_written = True
        self.keep_room()

    @property
    def original(self) -> Pod | None:
        """The pod that leaves, for as long as it holds room."""
        pod = self._operator.state.pods.get(self.record.pod)
        return pod if pod and pod.uid == self.record.uid and not pod.finished else None

    @property
    def begun(self) -> bool:
        """Whether its controller will replace the pod."""
        pod = self.original
        return pod is None or pod.terminating or surge.is_detached(pod)

    @property
    def replacement(self) -> Pod | None:
        return self._arrival() or self._current(self._claimed)

    @property
    def placeholder(self) -> Pod | None:
        return self._operator.cache.kept.get(self._room_key)

    def has_claimed(self, pod: Pod) -> bool:
        return self._claimed is not None and self._claimed.uid == pod.uid and not self._failure

    def expects(self, pod: Pod) -> bool:
        """Whether this waiting pod can serve as the replacement."""
        if not (self.step.to and self.begun and self._is_sibling(pod)) or self._failure or self.replacement:
            return False
        return self._owner_kind != "StatefulSet" or pod.name == self._name

    def claim(self, pod: Pod) -> tuple[str, str]:
        """The room's key and node, or no node while the pod that it replaces, or another that ends, is in its way."""
        self._claimed, state, target = pod, self._operator.state, self.step.to or ""
        with state.without(*filter(None, [self.placeholder])):
            self._holds_back = bool((old := self.original) and old.terminating and state.why_not(pod, target))
        return self._room_key, "" if self._holds_back or self._is_crowded_for_now(pod, target) else target

    def keep_room(self) -> None:
        """Hold the target's room, unless the replacement has it."""
        replacement = self.replacement
        if self._failure or (replacement and self._operator.state.node_of(replacement)):
            self._operator.cache.drop(self._room_key)
        elif self.step.to and self.placeholder is None and (model := self.model or replacement):
            keep_room(self._operator, self._room_key, model, self.step.to)
        if replacement and self._holds_back and self.original is None:
            self._holds_back = False
            look_again(self._operator, replacement)

    def free_room(self) -> None:
        self._operator.cache.drop(self._room_key)
        if self._claimed:
            look_again(self._operator, self._claimed)

    async def advance(
        self, checks: Callable[[], Checks], now: float, *, timeout: float, stop: bool, others_begun: bool
    ) -> StepOutcome | None:
        """Do what is due, and return the outcome, if any. With `stop`, a move that has not begun is called off."""
        self.keep_room()
        if others_begun:
            self._refused_since = None  # They may be what spends the budget.
        if self._failure is None:
            if outcome := self._success():
                return outcome
            self._failure = self._trouble(checks(), now, timeout)
        if stop and not self.begun and not self._failure:
            # A request that may have taken effect is given time to show.
            return StepOutcome(called_off=True) if now >= self._next_try else None
        if self._failure is None and self.saved and now >= self._next_try:
            await self._act(checks(), now)
        self._note_stage()
        return await self._give_up() if self._failure else None

    def _is_crowded_for_now(self, pod: Pod, target: str) -> bool:
        """Whether anti-collocation closes the target only until some of the set's pods have ended."""
        cache, nodes = self._operator.cache, self._operator.state.nodes
        pod_group = cache.pod_group(cache.catalog.key_of(pod), ignoring=cache.kept)
        if pod_group.anti_collocation is None or target not in nodes:
            return False
        domain = pod_group.domain_of(nodes[target])
        now = pod_group.crowding(nodes, count_outgoing=False)[domain]
        later = dataclasses.replace(pod_group, terminating=()).crowding(nodes, count_outgoing=False)[domain]
        return later < pod_group.anti_collocation.max_per_domain <= now

    def _success(self) -> StepOutcome | None:
        if self.original is not None:
            return None
        if self.step.to is None or (not self._arrival() and self._needs_no_replacement()):
            return StepOutcome()
        arrival = self._arrival()
        return (
            StepOutcome(replacement=arrival.key)
            if arrival and (arrival.ready or arrival.phase == "Succeeded")
            else None
        )

    def _trouble(self, checks: Checks, now: float, timeout: float) -> str | None:
        target, claimed = self.step.to, self._current(self._claimed)
        if target and target not in checks.state.nodes:
            return f"the node {target} is gone"
        if target and not checks.state.nodes[target].ready:
            return f"the node {target} is not Ready"
        if claimed and claimed.node_name not in (None, target):
            return f"{target} could not take its replacement, which went to {claimed.node_name}"
        if self.record.surge and not ((workload := self._workload()) and workload.replicas):
            return "its Deployment no longer wants it"
        if now < epoch(self.record.started) + timeout:
            return None
        arrival = self._arrival()
        if arrival and not arrival.ready:
            return f"its replacement {arrival.name} did not become Ready in time"
        if self.original:
            return "it did not end in time" if self.original.terminating else "it could not be replaced in time"
        return "its replacement was not bound in time" if claimed else "no replacement came in time"

    async def _act(self, checks: Checks, now: float) -> None:
        pod, arrival = self.original, self._arrival()
        if pod is None or pod.terminating or (surge.is_detached(pod) and not (arrival and arrival.ready)):
            return
        if reason := self._objection(checks, pod):
            self._failure = reason
            return
        self._next_try, self._maybe_written = now + _RETRY, True
        try:
            if self.record.surge and not surge.is_detached(pod):
                await surge.detach(self._operator.api, pod, self._owner)
            else:
                await evict(self._operator.api, pod)
        except ApiError as error:
            self._refused(error, now)

    def _objection(self, checks: Checks, pod: Pod) -> str | None:
        """The last look before the step that cannot be undone."""
        if reason := checks.why_stay(self._as_owned(pod), self.step):
            return f"it must stay: {reason}"
        if (placeholder := self.placeholder) is None or self.step.to is None or self.begun:
            return None
        with checks.state.without(placeholder, *checks.bystanders):
            refusal = checks.state.why_not(pod, self.step.to)
        return f"{self.step.to} can no longer take it: {refusal.text}" if refusal else None

    def _refused(self, error: ApiError, now: float) -> None:
        self._refused_since = self._refused_since or now
        passing = error.transient or error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT)
        if not passing or now - self._refused_since > PATIENCE:
            self._failure = f"its eviction was refused: {error.message[:300]}"

    async def _give_up(self) -> StepOutcome | None:
        self.free_room()
        pod = self.original
        if self.record.surge and self._maybe_written and pod and not pod.terminating:
            try:
                await surge.reattach(self._operator.api, self._operator.state.objects, pod, self._owner)
            except ApiError as error:
                if error.transient:
                    return None
        return StepOutcome(failure=self._failure)

    def _note_stage(self) -> None:
        arrival = self._arrival()
        stage = "Starting" if arrival else "Replacing" if self.begun else "Reserved"
        self.record = self.record.model_copy(update={"stage": stage, "replacement": arrival.key if arrival else None})

    def _arrival(self) -> Pod | None:
        """The replacement, once it is bound to the target."""
        if self.step.to is None or not self.begun:
            return None
        if (claimed := self._current(self._claimed)) and claimed.node_name == self.step.to:
            return claimed
        newcomers = (pod for pod in self._operator.state.pods_on(self.step.to) if pod.uid not in self.record.present)
        return next((pod for pod in newcomers if pod.node_name and not pod.terminating and self._is_sibling(pod)), None)

    def _needs_no_replacement(self) -> bool:
        """Whether its workload has gone or shrunk meanwhile."""
        if self._owner_kind not in ("ReplicaSet", "StatefulSet", "Job"):
            return False
        if (workload := self._workload()) is None:
            return True
        pods = self._operator.state.pods_selected(self._namespace, workload.selector)
        settled = (pod for pod in pods if pod.ready and not pod.terminating and self._is_sibling(pod))
        return self._claimed is None and sum(1 for _ in settled) >= workload.replicas

    def _as_owned(self, pod: Pod) -> Pod:
        """A pod that a surge has detached is judged as it was before."""
        return pod if pod.owner else replace(pod, owner=Owner(self._owner_kind, self._owner))

    def _is_sibling(self, pod: Pod) -> bool:
        return (pod.namespace, owner_name(pod)) == (self._namespace, self.record.owner) and pod.uid != self.record.uid

    def _current(self, pod: Pod | None) -> Pod | None:
        found = self._operator.state.pods.get(pod.key) if pod else None
        return (
            found
            if found and pod and found.uid == pod.uid and not found.terminating and found.phase != "Failed"
            else None
        )

    def _workload(self) -> Workload | None:
        return self._operator.state.objects.workloads.get(workload_key(self._owner_kind, self._namespace, self._owner))
