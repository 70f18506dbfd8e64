"""The gangs that wait, and what their pods are told."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from stowplan.groups import PodGroup
from stowplan.model.objects import Pod

UNSCHEDULABLE = "Unschedulable"
"""The one reason on which autoscalers add nodes."""
RESERVED = "the room is reserved for "
"""Begins the clause of a message that names a reservation."""
SET_INCOMPLETE = "SetIncomplete"
"""The pod waits for other pods of its gang, and not for room."""


class WaitReason(NamedTuple):
    """Why a pod waits, as in its PodScheduled condition."""

    reason: str
    message: str


@dataclass(eq=False)
class Waiting:
    """A pod group with pods that may be placed. `pod_group` lists only those."""

    pod_group: PodGroup
    worth: float
    """The value of the pods that it needs together, or else of one of its optional pods."""
    since: float
    others: dict[str, WaitReason]
    """The gang's waiting pods that may not be placed."""
    told: bool = False
    """Whether its pods have been told why they found no room."""
    reserved: str = ""
    """Whose reservations kept it out then, as a clause for the message."""
    barred: bool = False
    """Whether it was then barred from the nodes that are reserved for a starved gang."""

    @property
    def key(self) -> str:
        return self.pod_group.key

    @cached_property
    def core(self) -> tuple[Pod, ...]:
        """The pods that must all fit, or none is bound."""
        return self.pod_group.required + self.pod_group.future

    @cached_property
    def pods(self) -> tuple[Pod, ...]:
        return self.core + self.pod_group.extras

    def starts_alone(self, pod: Pod) -> bool:
        """Whether room for this pod is enough to bind it."""
        if self.core and not (self.pod_group.started and pod.key not in {each.key for each in self.core}):
            return [each.key for each in self.core] == [pod.key]
        return pod.key in self.pod_group.placeable

    @cached_property
    def priority(self) -> int:
        return min(pod.priority for pod in self.core or self.pods)

    @cached_property
    def rank(self) -> tuple[object, ...]:
        """Its place in the queue, least first."""
        return -self.priority, -self.pod_group.price, -self.worth, self.since, self.pods[0].created or 0, self.key

    @cached_property
    def size(self) -> object | None:
        """Equal for gangs of equal pods that need the same room. None for any other gang."""
        kinds = {(pod.constraints, pod.claims) for pod in self.core}
        return (*kinds.pop(), len(self.core)) if len(kinds) == 1 and not self.pod_group.extras else None

    @cached_property
    def looks_at_neighbours(self) -> bool:
        return any(pod.constraints.affinity or pod.constraints.spread for pod in self.pods)
