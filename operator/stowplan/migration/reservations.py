"""The room that a plan makes for waiting pods: kept from its first step, and handed over after its last."""

from stowplan.actuator.hooks import Operator
from stowplan.migration.move import keep_room, look_again, room_key
from stowplan.migration.progress import PlanProgress
from stowplan.model.objects import Pod


class PlanReservations:
    def __init__(self, operator: Operator, plan_name: str, progress: PlanProgress) -> None:
        self._operator, self._progress = operator, progress
        self.targets = {step.pod: step.to for step in progress.steps if step.pod and step.to and not step.source}
        self.made_at: float | None = None
        self._keys = {pod: room_key(plan_name, pod) for pod in self.targets}

    @property
    def placeholders(self) -> tuple[Pod, ...]:
        kept = self._operator.cache.kept
        return tuple(kept[key] for key in self._keys.values() if key in kept)

    @property
    def is_made(self) -> bool:
        return bool(self.targets) and all(step.source is None for _, step in self._progress.remaining())

    def keep(self) -> None:
        cache = self._operator.cache
        for pod in self._pods():
            if cache.state.node_of(pod):
                cache.drop(self._keys[pod.key])
            elif self._keys[pod.key] not in cache.kept:
                keep_room(self._operator, self._keys[pod.key], pod, self.targets[pod.key])

    def offer(self) -> None:
        for pod in self._pods():
            look_again(self._operator, pod)

    def claim(self, pod: Pod) -> tuple[str, str] | None:
        return (self._keys[pod.key], self.targets[pod.key]) if pod.key in self.targets and self.is_made else None

    def note_bindings(self) -> None:
        """A pod that is bound before the room is made has found other room, which makes the plan stale instead."""
        bound = {pod.key for pod in self._pods() if pod.node_name}
        for index, step in self._progress.remaining() if bound and self.is_made else ():
            if step.pod in bound:
                self._progress.finish(index)

    def free(self) -> None:
        for key in self._keys.values():
            self._operator.cache.drop(key)

    def _pods(self) -> list[Pod]:
        pods = self._operator.state.pods
        return [pods[key] for key in self.targets if key in pods]
