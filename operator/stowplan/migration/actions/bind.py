"""Carries out `bind` steps: room is reserved for waiting pods at a plan's first step, and is theirs after its last."""

from stowplan.actuator.hooks import Operator
from stowplan.migration.progress import PlanProgress
from stowplan.model.objects import Pod
from stowplan.plan.step import Bind
from stowplan.scheduling import Reservation


def reservation_key(plan_name: str, pod_key: str) -> str:
    """The key of the placeholder that holds room for a pod. No real pod can have it."""
    return f"{pod_key} ({plan_name})"


class PlanReservations:
    """The room that one plan reserves for the pending pods that it will bind."""

    def __init__(self, operator: Operator, plan_name: str, progress: PlanProgress) -> None:
        self._operator, self.plan_name, self._progress = operator, plan_name, progress
        self.targets = {step.pod: step.target for step in progress.steps if isinstance(step, Bind)}
        self.made_at: float | None = None
        self._keys = {pod: reservation_key(plan_name, pod) for pod in self.targets}

    @property
    def placeholders(self) -> list[Pod]:
        reserved = self._operator.cache.reserved
        return [reserved[key] for key in self._keys.values() if key in reserved]

    @property
    def is_made(self) -> bool:
        """Whether the room is clear, so that only binds remain."""
        return bool(self.targets) and all(isinstance(step, Bind) for _, step in self._progress.remaining())

    def keep(self) -> None:
        cache = self._operator.cache
        for pod in self.pods():
            if cache.state.node_of(pod):
                cache.unreserve(self._keys[pod.key])
            elif self._keys[pod.key] not in cache.reserved:
                cache.reserve(self._keys[pod.key], pod, self.targets[pod.key])

    def match(self, pod: Pod) -> Reservation | None:
        due = pod.key in self.targets and self.is_made
        return Reservation(self._keys[pod.key], self.targets[pod.key]) if due else None

    def note_bindings(self) -> None:
        """A pod that is bound before the room is made has found other room, which makes the plan stale instead."""
        bound = {pod.key for pod in self.pods() if pod.node_name}
        for index, step in self._progress.remaining() if bound and self.is_made else ():
            if isinstance(step, Bind) and step.pod in bound:
                self._progress.finish(index)

    def free(self) -> None:
        for key in self._keys.values():
            self._operator.cache.unreserve(key)

    def pods(self) -> list[Pod]:
        pods = self._operator.state.pods
        return [pods[key] for key in self.targets if key in pods]
