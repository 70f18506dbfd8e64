"""The question that is translated: which pods may go to which nodes, and what counts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from stowplan.groups import Catalog, PodGroup
from stowplan.groups.prices import node_price
from stowplan.model.objects import Pod
from stowplan.state.cluster_state import ClusterState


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
        """A set is as urgent as the least urgent pod that it needs, so it never takes room from a higher pod."""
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
    optional_groups: Sequence[OptionalGroup] = ()
    homes: Mapping[str, str] = field(default_factory=dict)  # where each running pod can be without a move
    groups: Sequence[PodGroup] = ()  # for their anti-collocation
    group_of: Mapping[str, PodGroup] | None = None  # `by_member(sets)`, from a caller that has it already
    move_cost: float = 0.0
    max_moves: int | None = None
    relaxed: bool = False
    """Keep only what holds after any valid steps, so that the Problem's bound holds for every plan."""


def members_of(pod_group: PodGroup) -> tuple[Pod, ...]:
    """The pods that count towards its anti-collocation once they are on a node."""
    return pod_group.bound + pod_group.terminating + pod_group.required + pod_group.future + pod_group.extras


def by_member(groups: Iterable[PodGroup]) -> dict[str, PodGroup]:
    return {pod.key: each for each in groups for pod in members_of(each)}


def optional_groups_of(pod_group: PodGroup, catalog: Catalog) -> list[OptionalGroup]:
    """A set's waiting pods. Extras that depend on no other waiting pod are offers of their own."""
    core = pod_group.required + pod_group.future
    values = {pod.key: catalog.value(pod, pod_group) for pod in core + pod_group.extras}
    if core and not pod_group.started:
        return [OptionalGroup(core, pod_group.extras, values, pod_group.penalty)]
    alone = [OptionalGroup((pod,), (), values) for pod in pod_group.extras]
    return [OptionalGroup(core, (), values, pod_group.penalty), *alone] if core else alone


def arrivals_task(state: ClusterState, catalog: Catalog, groups: Sequence[PodGroup], nodes: Iterable[str]) -> Task:
    """Place waiting sets of one priority on these nodes, moving nothing: the most value, then the least cost."""
    prices = {name: node_price(state.nodes[name], catalog.policy) for name in nodes}
    optional_groups = [group for pod_group in groups for group in optional_groups_of(pod_group, catalog)]
    least = min((group.values[pod.key] for group in optional_groups for pod in group.pods), default=1.0)
    factor = 2 * (max(prices.values(), default=0.0) or 1.0) / least
    return Task(
        nodes=list(prices),
        prices=prices,
        optional_groups=[group.scaled(factor) for group in optional_groups],
        groups=groups,
    )
