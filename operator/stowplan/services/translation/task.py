"""The question that is translated: which pods may go to which nodes, and what counts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from stowplan.cluster.objects import Pod
from stowplan.cluster.state import ClusterState
from stowplan.services.prices import node_price
from stowplan.services.sets import Catalog, PodSet


@dataclass(frozen=True, slots=True)
class Offer:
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

    def scaled(self, factor: float) -> "Offer":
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
    offers: Sequence[Offer] = ()
    homes: Mapping[str, str] = field(default_factory=dict)  # where each running pod can be without a move
    sets: Sequence[PodSet] = ()  # for their anti-collocation
    set_of: Mapping[str, PodSet] | None = None  # `by_member(sets)`, from a caller that has it already
    move_cost: float = 0.0
    max_moves: int | None = None
    relaxed: bool = False
    """Keep only what holds after any valid steps, so that the Problem's bound holds for every plan."""


def members_of(pod_set: PodSet) -> tuple[Pod, ...]:
    """The pods that count towards its anti-collocation once they are on a node."""
    return pod_set.bound + pod_set.terminating + pod_set.required + pod_set.future + pod_set.extras


def by_member(sets: Iterable[PodSet]) -> dict[str, PodSet]:
    return {pod.key: each for each in sets for pod in members_of(each)}


def offers_of(pod_set: PodSet, catalog: Catalog) -> list[Offer]:
    """A set's waiting pods. Extras that depend on no other waiting pod are offers of their own."""
    core = pod_set.required + pod_set.future
    values = {pod.key: catalog.value(pod, pod_set) for pod in core + pod_set.extras}
    if core and not pod_set.started:
        return [Offer(core, pod_set.extras, values, pod_set.penalty)]
    alone = [Offer((pod,), (), values) for pod in pod_set.extras]
    return [Offer(core, (), values, pod_set.penalty), *alone] if core else alone


def arrivals_task(state: ClusterState, catalog: Catalog, sets: Sequence[PodSet], nodes: Iterable[str]) -> Task:
    """Place waiting sets of one priority on these nodes, moving nothing: the most value, then the least cost."""
    prices = {name: node_price(state.nodes[name], catalog.policy) for name in nodes}
    offers = [offer for pod_set in sets for offer in offers_of(pod_set, catalog)]
    least = min((offer.values[pod.key] for offer in offers for pod in offer.pods), default=1.0)
    factor = 2 * (max(prices.values(), default=0.0) or 1.0) / least
    return Task(nodes=list(prices), prices=prices, offers=[offer.scaled(factor) for offer in offers], sets=sets)
