"""Sorts a task's pods into classes of interchangeable ones. This is the part of a translation that reads every pod."""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from stowplan.model.objects import Pod
from stowplan.model.placement_index import PlacementIndex
from stowplan.translation.task import Task


class Role(NamedTuple):
    """How pods count in the objective. Required pods differ only in their `move_weight`."""

    group: int | None = None  # an index into the task's optional groups; None also for a group of one pod
    optional: bool = False
    extra: bool = False
    value: float = 0.0
    move_weight: int | None = 1  # None if it may not move


@dataclass(eq=False, slots=True)
class PodClass:
    """Pods that every rule treats alike, with what the rules ask of them.

    One without pods is a placeholder: it makes a rule count pods that stay, as if they were on the hosts `fixed_on`.
    """

    pods: list[Pod]
    role: Role = field(default_factory=Role)
    homes: list[str] = field(default_factory=list)  # of each pod, if they are running
    places: list[str] = field(default_factory=list)  # where the state has each pod, if they are placed
    fixed_on: list[str] = field(default_factory=list)
    size: dict[str, int] = field(default_factory=dict)  # in resources that only the Problem has
    shares: tuple[int, ...] = ()  # positions in `ProblemBuilder.shares`
    closed: set[tuple[str, str]] = field(default_factory=set)  # domains that it may not come to
    only: set[tuple[str, frozenset[str] | None]] = field(default_factory=set)  # labels that it needs, and their values
    marks: list[tuple[int, str]] = field(default_factory=list)  # its parts in the Problem's rules
    counts: dict[str, Counter[str]] = field(default_factory=dict)
    item: str = ""

    @property
    def sample(self) -> Pod:
        return self.pods[0]


class PodClasses:
    """The classes, and the pods that stay. They serve any task that they `suit`, until the state changes."""

    def __init__(self, index: PlacementIndex, task: Task) -> None:
        self._task = task
        self.number_of: dict[str, int] = {}
        self._classes: list[PodClass] = []
        self._sort(index, task)
        self.fixed = self._find_fixed(index, task)  # the pods that stay on the task's nodes, each with its node
        self.paid_anyway = {node for pod, node in self.fixed if pod.keeps_node}

    def suit(self, task: Task) -> bool:
        own = self._task
        same_pods = task.required == own.required and list(task.optional) == list(own.optional)
        return task.nodes is own.nodes and task.homes is own.homes and same_pods

    def unconstrained(self) -> list[PodClass]:
        return [PodClass(each.pods, each.role, each.homes, each.places) for each in self._classes]

    def _sort(self, index: PlacementIndex, task: Task) -> None:
        numbers: dict[Hashable, int] = {}
        last, number = None, 0
        for pod, role in _roles(task):
            home, place = task.homes.get(pod.key), index.node_of(pod)
            alike = (
                pod.namespace,
                pod.labels,
                pod.constraints,
                pod.claims,
                role,
                home is None,
                place is None,
                index.variant(pod),
                pod.owner,
            )
            if alike != last:  # Replicas mostly come in a row, and comparing them costs less than hashing.
                last, number = alike, numbers.setdefault(alike, len(numbers))
                if number == len(self._classes):
                    self._classes.append(PodClass([], role))
            found, self.number_of[pod.key] = self._classes[number], number
            found.pods.append(pod)
            if home is not None:
                found.homes.append(home)
            if place is not None:
                found.places.append(place)

    def _find_fixed(self, index: PlacementIndex, task: Task) -> list[tuple[Pod, str]]:
        named, nodes = self.number_of, dict.fromkeys(task.nodes)
        if len(nodes) < len(index.nodes):
            return [(pod, node) for node in nodes for pod in index.pods_on(node) if pod.key not in named]
        # Node by node, a large cluster's pods would be read from all over memory, which takes several times as long.
        places = ((pod, index.node_of(pod)) for key, pod in index.pods.items() if key not in named)
        return [(pod, node) for pod, node in places if node in nodes]


def _roles(task: Task) -> Iterator[tuple[Pod, Role]]:
    required = cache(lambda weight: Role(move_weight=weight))
    yield from ((pod, required(pod.move_weight)) for pod in task.required)
    for number, group in enumerate(task.optional):
        index = number if len(group.pods) > 1 or group.penalty else None
        for extra, pods in ((False, group.core), (True, group.extras)):
            for pod in pods:
                weight = None if pod.key in task.unmovable else pod.move_weight
                yield pod, Role(index, True, extra, group.values[pod.key], weight)
