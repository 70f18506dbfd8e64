"""Finds nodes for arriving pods one after another, by the exact rules. It also verifies what the optimizer proposes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from stowplan.model.objects import Pod
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.waiting import RESERVED
from stowplan.state.gathering import Gatherer, has_topology
from stowplan.state.node_table import Mask
from stowplan.state.placer import Placer, place_in_turn
from stowplan.state.reasons import NO_NODES, Reasons
from stowplan.state.soft_scores import soft_scores

Placement = list[tuple[Pod, str]]
Rank = tuple[float, ...]
_MOST_TIES_COMPARED = 512
_MOST_NODES_EXPLAINED = 100


@dataclass
class NodeLimits:
    """What narrows the choice of nodes beyond the rules."""

    barred: Collection[str] = ()
    offered: Mapping[str, Collection[str]] = field(default_factory=dict)
    """For a pod that kube-scheduler refused on our choice: the nodes that it would accept."""
    just_freed: Collection[str] = ()
    barred_for: str = ""
    """The gang for which the `barred` nodes are reserved."""


class Fitter(Placer):
    """Ranks nodes by what a pod adds to the bill. Assume the pods that it places, or lift them, before yielding."""

    def __init__(self, cache: SchedulerCache, limits: NodeLimits, *, demand: float = 0.0) -> None:
        super().__init__(cache.state)
        self._ranking, self.limits = cache.ranking, limits
        self.demand = demand
        """The size of all the pods still to be placed, which says whether a large node will be filled."""
        self.respreads = False
        """Whether a wanted node is passed over if another suits the soft rules better."""
        self.opened = 0.0
        """The price of the nodes that it has brought into use."""
        self._within: Mask | None = None  # the domains that are being tried for a gang

    def room_for(self, pods: Sequence[Pod], enough: int | None = None) -> float:
        """A quick upper bound on how many times these pods fit. Counting may stop at `enough`."""
        if enough == len(pods) == 1:
            return float(self.open_to(pods[0]).any())
        alike: dict[object, list[Pod]] = {}
        for pod in pods:
            alike.setdefault((pod.constraints, pod.claims, self.state.demand(pod)), []).append(pod)
        copies = (self._ranking.copies(same[0])[self.open_to(same[0])].sum() // len(same) for same in alike.values())
        return float(min(copies))

    def open_to(self, pod: Pod) -> Mask:
        mask, limits = self.roomy(pod), self.limits
        if limits.barred or limits.just_freed:
            mask &= ~self.state.table.mask([*limits.barred, *limits.just_freed])
        if self._within is not None:
            mask &= self._within
        if pod.key in limits.offered:
            mask &= self.state.table.mask(limits.offered[pod.key])
        return mask

    def place_all(self, pods: Sequence[Pod], wanted: Mapping[str, str]) -> Placement | None:
        """Place all of the pods or none, on the `wanted` nodes as far as the rules allow."""
        placed = self._place_all(pods, wanted)
        if placed is None and len(pods) > 1 and any(pod.key in wanted for pod in pods):
            placed = self._place_all(pods, {})
        if placed is None and len(pods) > 1 and self.state.keeps_spread:
            with self.state.hard_rules_only():
                placed = self._place_all(pods, {})
        return placed

    def lift(self, placed: Placement) -> None:
        for pod, _ in reversed(placed):
            (self.state.remove if pod.placeholder else self.state.unplace)(pod)

    def choose(self, pod: Pod) -> str | None:
        """The best node for the soft rules, then for the bill, then for spread; then the tightest."""
        ranked, costs = self.ranked(pod), dict[str, Rank]()

        def nodes() -> Iterator[str]:
            for node, cost in ranked:
                costs[node] = cost
                yield node

        best = self.best(pod, self.accepting(pod, nodes()))
        if best is None or (pod.constraints.preferences is None and not self.state.nodes[best].taints):
            return best
        ties = [best, *(node for node, cost in islice(ranked, _MOST_TIES_COMPARED) if cost == costs[best])]
        ties.sort(key=lambda node: -self.state.preference(pod, node))
        return self.best(pod, self.accepting(pod, ties))

    def ranked(self, pod: Pod) -> Iterator[tuple[str, Rank]]:
        """The nodes with room for the pod, best first, each with its rank."""
        if not len(columns := np.flatnonzero(self.open_to(pod))):
            return
        cost, fit = self._ranking.costs(pod, columns, self.demand / self.state.value(pod), over_time=True)
        scores, names, best = soft_scores(self.state, pod), self.state.table.names, np.arange(len(columns))
        keys = (scores.breach[columns], cost, scores.crowding[columns]) if scores else (cost,)
        for key in (*keys, fit):
            best = best[(values := key[best]) == values.min()]
        yield names[columns[best[0]]], tuple(key[best[0]] for key in keys)
        for index in np.lexsort((fit, *reversed(keys)))[1:]:  # Seldom needed, so sorted only now.
            yield names[columns[index]], tuple(key[index] for key in keys)

    def spreads_as_well(self, pod: Pod, node: str) -> bool:
        """Whether no node with room suits the pod's soft rules better than this one."""
        if (scores := soft_scores(self.state, pod)) is None:
            return True
        breach = scores.breach[self.state.table.position[node]]
        return not (breach and (scores.breach[self.open_to(pod)] < breach).any())

    def explain(self, pod: Pod) -> str:
        """Why no node takes the pod, from a sample of nodes. The text has no counts, so it seldom changes."""
        if refusal := self.state.why_nowhere(pod):
            return refusal.text
        names, reasons, limits = list(self.state.nodes), Reasons(self.state), self.limits
        roomy = (node for node, _ in islice(self.ranked(pod), _MOST_NODES_EXPLAINED))
        sample = {*names[:: len(names) // _MOST_NODES_EXPLAINED + 1], *roomy, *islice(limits.barred, 1)}
        saved = sample.intersection(limits.barred)
        refused = {node for node in sample - saved if node not in limits.offered.get(pod.key, sample)}
        parts = {f"{RESERVED}{limits.barred_for}, which has waited longer": saved}
        parts |= {"kube-scheduler refuses the node": refused, "": sample - saved - refused}
        counts = {limit: reasons.count(pod, self.state.table.mask(nodes)) for limit, nodes in parts.items() if nodes}
        causes = {text or limit for limit, found in counts.items() for text in found}
        return "" if "" in causes else "; ".join(sorted(causes)[:4]) or NO_NODES

    def _place_all(self, pods: Sequence[Pod], wanted: Mapping[str, str]) -> Placement | None:
        if not has_topology(self.state, pods) or any(pod.key in wanted for pod in pods):
            return self._place_each(pods, wanted)
        return Gatherer(self.state, self._place_within, self._take_back).place(pods)

    def _place_within(self, pods: Sequence[Pod], nodes: Mask) -> Placement | None:
        self._within = nodes
        try:
            return self._place_each(pods, {})
        finally:
            self._within = None

    def _take_back(self, placed: Placement) -> None:
        for pod, node in reversed(placed):
            self.lift([(pod, node)])
            self.opened -= self._ranking.opening_cost(node)
            self.demand += self.state.value(pod)

    def _place_each(self, pods: Sequence[Pod], wanted: Mapping[str, str]) -> Placement | None:
        placed: Placement = []
        before, state, limits = (self.opened, self.demand), self.state, self.limits
        values = {pod.key: state.value(pod) for pod in pods}

        def put(pod: Pod, node: str | None) -> str | None:
            if node:
                self.opened += self._ranking.opening_cost(node)
                self.demand -= values[pod.key]
                state.place(pod, node)
                placed.append((pod, node))
            return node

        def as_wanted(pod: Pod) -> str | None:
            node = wanted.get(pod.key)
            if node is None or node in limits.barred or node not in limits.offered.get(pod.key, [node]):
                return None
            if state.why_not(pod, node) or state.is_last_resort(pod, node):
                return None
            return put(pod, node) if not self.respreads or self.spreads_as_well(pod, node) else None

        left = sorted(pods, key=lambda pod: (pod.key not in limits.offered, -values[pod.key]))
        left = place_in_turn(left, as_wanted) if wanted else left
        if left and place_in_turn(left, lambda pod: as_wanted(pod) or put(pod, self.choose(pod))):
            self.lift(placed)
            self.opened, self.demand = before
            return None
        return placed
