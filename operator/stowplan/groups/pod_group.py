"""A gang as placement sees it: which of its pods run, which must be bound together, and which have to wait."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from stowplan.api import AntiCollocation
from stowplan.model.constraints import HOSTNAME
from stowplan.model.objects import Node, Pod

GroupKey = str
"""`Kind/namespace/name`, where the kind is ElasticService, one in `kinds.py` or, for a pod in no group, Pod."""
FUTURE = " (future)"
"""Ends the key of the reservation for a pod that its gang is yet to get. No real pod can have such a key."""


def lone_key(pod: Pod) -> GroupKey:
    return f"Pod/{pod.key}"


def lone_pod(key: GroupKey) -> str | None:
    """The pod's key, if this is the group of one that a pod in no other group forms."""
    return key.removeprefix("Pod/") if key.startswith("Pod/") else None


@dataclass(frozen=True, slots=True)
class Hold:
    """Why a pod may not be bound, however much room there is. So no autoscaler should add a node for it.

    A message has no counts, since a scheduler retries a pod whenever its message changes.
    """

    reason: str
    message: str


AFTER_REPLACEMENTS = Hold("SetIncomplete", "its set replaces the pods that it has lost before it grows")


@dataclass(frozen=True)
class PodGroup:
    """The pods of one gang, sorted by what the scheduler may do with each. A pod in no gang is a group of one."""

    key: GroupKey
    required: tuple[Pod, ...] = ()
    """Waiting pods that are bound together or not at all."""
    future: tuple[Pod, ...] = ()
    """Placeholders for pods that a workload creates only after `required` run. They must fit beside `required`."""
    extras: tuple[Pod, ...] = ()
    """Waiting pods that are each bound if they fit: after `required`, or regardless once the gang has `started`."""
    held: Mapping[str, Hold] = field(default_factory=dict)
    """The other waiting pods, by key."""
    bound: tuple[Pod, ...] = ()
    """The pods that have a node and are neither finished nor terminating."""
    spare: tuple[Pod, ...] = ()
    """Those of `bound` without which the gang would still be whole."""
    terminating: tuple[Pod, ...] = ()
    outgoing: tuple[Pod, ...] = ()
    """Those of `bound` that a rolling update will remove once one of `extras` runs."""
    desired: int = 1
    """How many pods its workloads ask for, up to the maximum."""
    whole: bool = False
    """Whether every pod that the gang needs has a node."""
    available: bool = False
    """Whether every pod that the gang needs is Ready, allowing for a rolling update."""
    last_whole: tuple[tuple[str, int], ...] = ()
    """For a `Whole` service, how many pods each workload had when the gang was last whole."""
    intact: bool = False
    """Whether it is whole, or runs at the size that last was while a scale-up waits."""
    size_is_guessed: bool = False
    """Whether nothing states how many pods it will have."""
    future_is_guessed: bool = False
    """Whether `future` are copies of its leader, for want of a template."""
    anti_collocation: AntiCollocation | None = None
    price: float = 1.0
    """Its tier's price. `Catalog.value` gives each pod's worth."""
    penalty: float = 0.0
    """The service credit that is lost, beside its pods' value, if the gang is not whole."""

    @property
    def title(self) -> str:
        """As in `ElasticService shop/web`."""
        return self.key.replace("/", " ", 1)

    @property
    def started(self) -> bool:
        return bool(self.bound)

    @property
    def members(self) -> tuple[Pod, ...]:
        """The pods that hold room, or may be given some."""
        return self.bound + self.terminating + self.required + self.future + self.extras

    @cached_property
    def placeable(self) -> set[str]:
        return {pod.key for pod in self.required + self.extras}

    def domain_of(self, node: Node) -> str | None:
        """The node's anti-collocation domain. A node without one is closed to a gang with anti-collocation."""
        key = self.anti_collocation.topology_key if self.anti_collocation else HOSTNAME
        return node.name if key == HOSTNAME else node.labels.get(key)
