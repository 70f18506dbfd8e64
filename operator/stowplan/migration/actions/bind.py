"""Carries out `bind` steps: room is reserved for waiting pods at a plan's first step, and is theirs after its last."""

from collections.abc import Iterator
from contextlib import contextmanager

from stowplan.actuator.hooks import Operator
from stowplan.migration.progress import PlanProgress
from stowplan.model.objects import Pod
from stowplan.plan.step import Bind
from stowplan.scheduling import Reservation


def reservation_key(plan_name: str, pod_key: str) -> str:
    """The key of the placeholder that holds room for a pod. No real pod can have it."""
    return f"{pod_key} ({plan_name})"


class PlanReservations:
    """The room that one plan reserves for the pods that it will bind, including those yet to be created.

    The plan's own moves may pass through that room, since the plan is valid without the reservations.
    """

    def __init__(self, operator: Operator, plan_name: str, progress: PlanProgress) -> None:
        self._operator, self.plan_name, self._progress = operator, plan_name, progress
        self.targets = self._planned()
        self.made_at: float | None = None
        self._keys = {pod: reservation_key(plan_name, pod) for pod in self.targets}

    def _planned(self) -> dict[str, str]:
        return {step.pod: step.target for step in self._progress.steps if isinstance(step, Bind)}

    def follow_renaming(self) -> None:
        self.free()
        self.targets = self._planned()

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
        for pod in self.pods() + self.future_pods() if self._progress.remaining() else ():
            if cache.state.node_of(pod):
                cache.unreserve(self._keys[pod.key])
            elif self._keys[pod.key] not in cache.reserved and self.targets[pod.key] in cache.state.nodes:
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
        if bound and self.is_made:
            self._hand_over_futures()

    def _hand_over_futures(self) -> None:
        """Once only future pods remain, the scheduler keeps their room, so that the plan need not wait for them."""
        remaining, future = self._progress.remaining(), {pod.key: pod for pod in self.future_pods()}
        # A Job's pods get other names than their placeholders, so one that has come leaves a step for no pod at all.
        if not all(isinstance(step, Bind) and step.pod not in self._operator.state.pods for _, step in remaining):
            return
        self.free()
        key_of = self._operator.catalog.key_of
        for gang in set(map(key_of, future.values())):
            placed = [(pod, self.targets[key]) for key, pod in future.items() if key_of(pod) == gang]
            self._operator.arrivals.reserve_futures(gang, placed)
        for index, _ in remaining:
            self._progress.finish(index)

    def free(self) -> None:
        for key in self._keys.values():
            self._operator.cache.unreserve(key)

    def pods(self) -> list[Pod]:
        pods = self._operator.state.pods
        return [pods[key] for key in self.targets if key in pods]

    def future_pods(self) -> list[Pod]:
        """Placeholders for the pods to bind that their workloads create only once the earlier ones run."""
        known = self._operator.state.pods
        missing = {key for key in self.targets if key not in known}  # Subtracting `known` would read all of it.
        gangs = set(map(self._operator.catalog.key_of, self.pods())) if missing else ()
        return [
            pod for key in sorted(gangs) for pod in self._operator.cache.pod_group(key).future if pod.key in missing
        ]

    @contextmanager
    def supposing_future_pods(self) -> Iterator[None]:
        """Have them in the state for a while, so that their binds can be validated."""
        state, pods = self._operator.state, self.future_pods()
        for pod in pods:
            state.add(pod)
        try:
            yield
        finally:
            for pod in pods:
                state.remove(pod)
