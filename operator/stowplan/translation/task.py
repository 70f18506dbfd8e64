"""The question that is translated: which pods may go to which nodes, and what counts."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from stowplan.api import PlacementPolicySpec
from stowplan.groups import PodGroup
from stowplan.groups.prices import node_price
from stowplan.model.objects import Node, Pod

Value = Callable[[Pod, PodGroup], float]


@dataclass(frozen=True, slots=True)
class OptionalGroup:
    """Pods that may be left out. The `core` is placed whole or not at all, and each of `extras` only beside it."""

    core: tuple[Pod, ...]
    extras: tuple[Pod, ...]
    values: Mapping[str, float]  # by pod
    penalty: float = 0.0  # lost as well, if the core is left out

    @property
    def pods(self) -> tuple[Pod, ...]:
        return self.core + self.extras

    @property
    def priority(self) -> int:
        """A gang is as urgent as the least urgent pod that it needs, so it never takes room from a higher pod."""
        return min(pod.priority for pod in self.core)

    @property
    def worth(self) -> float:
        return self.penalty + sum(self.values[pod.key] for pod in self.core)

    def scaled(self, factor: float) -> "OptionalGroup":
        values = {pod.key: self.values[pod.key] * factor for pod in self.pods}
        return replace(self, values=values, penalty=self.penalty * factor)


@dataclass(frozen=True, kw_only=True)
class Task:
    """Pods that are not named here stay where the state has them.

    Where the state has the named pods is the start: the Problem tolerates the rules that it breaks, and no others.
    If any of them is on a node, `nodes` must be all of the cluster's.
    """

    nodes: Sequence[str]
    prices: Mapping[str, float] = field(default_factory=dict)  # a node that is not listed is free
    required: Sequence[Pod] = ()
    optional: Sequence[OptionalGroup] = ()
    homes: Mapping[str, str] = field(default_factory=dict)  # where each running pod can be without a move
    unmovable: Collection[str] = ()  # optional pods that stay at home or are left out
    move_cost: float = 0.0
    max_moves: int | None = None
    relaxed: bool = False
    """Keep only what holds after any valid steps, so that the Problem's bound holds for every plan."""
    after_loss: bool = False
    """With `relaxed`: it must also hold once a node is lost, and its pods are placed on the others."""


def optional_groups_of(pod_group: PodGroup, value: Value) -> list[OptionalGroup]:
    """A gang's waiting pods. Each extra that depends on no other waiting pod is a group of its own."""
    core = pod_group.required + pod_group.future
    values = {pod.key: value(pod, pod_group) for pod in core + pod_group.extras}
    if core and not pod_group.started:
        return [OptionalGroup(core, pod_group.extras, values, pod_group.penalty)]
    alone = [OptionalGroup((pod,), (), values) for pod in pod_group.extras]
    return [OptionalGroup(core, (), values, pod_group.penalty), *alone] if core else alone


def arrivals_task(
    known: Mapping[str, Node], policy: PlacementPolicySpec, value: Value, groups: Sequence[PodGroup], nodes: list[str]
) -> Task:
    """Place waiting groups of one priority on these nodes, moving nothing: the most value, then the least cost."""
    prices = {name: node_price(known[name], policy) for name in nodes}
    optional = [each for group in groups for each in optional_groups_of(group, value)]
    least = min((each.values[pod.key] for each in optional for pod in each.pods), default=1.0)
    factor = 2 * (max(prices.values(), default=0.0) or 1.0) / least
    return Task(nodes=nodes, prices=prices, optional=[each.scaled(factor) for each in optional])
