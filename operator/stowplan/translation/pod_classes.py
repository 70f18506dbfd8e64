"""A task's pods sorted into groups, and the pods that stay. This is the part of a translation that reads every pod."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import NamedTuple

from stowplan.model.objects import Pod
from stowplan.state.cluster_state import ClusterState
from stowplan.translation.task import Task, by_member


class Role(NamedTuple):
    """How pods count in the objective. Required pods have the default role."""

    group: int | None = None  # an index into the task's offers; None also for an offer of a single pod
    optional: bool = False
    extra: bool = False
    value: float = 0.0


@dataclass(eq=False, slots=True)
class AlikePods:
    """Pods that every rule treats alike."""

    role: Role
    pods: list[Pod] = field(default_factory=list)
    homes: list[str] = field(default_factory=list)  # of each pod, if they are running
    places: list[str] = field(default_factory=list)  # where the state has each pod, if they are placed


class PodClasses:
    """It serves any task that it `suits`, for as long as the state does not change."""

    def __init__(self, state: ClusterState, task: Task) -> None:
        self._task = task
        self.group_of: dict[str, AlikePods] = {}
        self.kept_apart: dict[str, list[AlikePods]] = defaultdict(list)
        """The groups of each set with anti-collocation, by the set's key."""
        self.groups = self._sort_into_groups(state, task)
        self.fixed = self._find_fixed(state, task)
        """The pods that stay on the offered nodes, each with its node."""
        self.paid_anyway = {node for pod, node in self.fixed if not pod.daemon}

    def suits(self, task: Task) -> bool:
        own = self._task
        same_setting = task.nodes is own.nodes and task.homes is own.homes and task.groups is own.groups
        return (
            same_setting and task.required == own.required and list(task.optional_groups) == list(own.optional_groups)
        )

    def _sort_into_groups(self, state: ClusterState, task: Task) -> list[AlikePods]:
        group_of = by_member(task.groups) if task.group_of is None else task.group_of
        groups: dict[Hashable, AlikePods] = {}
        last, group = None, AlikePods(Role())
        for pod, role in _roles(task):
            home, place, pod_group = task.homes.get(pod.key), state.node_of(pod), group_of.get(pod.key)
            kept_apart = pod_group.key if pod_group and pod_group.anti_collocation else None
            alike = (
                pod.namespace,
                pod.labels,
                pod.constraints,
                pod.claims,
                role,
                home is None,
                place is None,
                kept_apart,
            )
            if alike != last:  # Replicas mostly come in a row, and comparing them costs less than hashing.
                if alike not in groups:
                    groups[alike] = AlikePods(role)
                    if kept_apart:
                        self.kept_apart[kept_apart].append(groups[alike])
                last, group = alike, groups[alike]
            group.pods.append(pod)
            if home is not None:
                group.homes.append(home)
            if place is not None:
                group.places.append(place)
            self.group_of[pod.key] = group
        return list(groups.values())

    def _find_fixed(self, state: ClusterState, task: Task) -> list[tuple[Pod, str]]:
        named, offered = self.group_of, dict.fromkeys(task.nodes)
        if len(offered) < len(state.nodes):
            return [(pod, node) for node in offered for pod in state.pods_on(node) if pod.key not in named]
        # Node by node, a large cluster's pods would be read from all over memory, which takes several times as long.
        places = ((pod, state.node_of(pod)) for key, pod in state.pods.items() if key not in named)
        return [(pod, node) for pod, node in places if node in offered]


def _roles(task: Task) -> Iterator[tuple[Pod, Role]]:
    yield from zip(task.required, repeat(Role()))
    for number, group in enumerate(task.optional_groups):
        index = number if len(group.pods) > 1 or group.penalty else None
        yield from ((pod, Role(index, True, False, group.values[pod.key])) for pod in group.core)
        yield from ((pod, Role(index, True, True, group.values[pod.key])) for pod in group.extras)
