"""Chooses the domains in which a gang with a topology starts, for the planner and for arrivals."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from stowplan.model.objects import Pod
from stowplan.rules.gang_topology import GangTopologyRule, Together
from stowplan.state.cluster_state import ClusterState
from stowplan.state.node_table import Floats, Mask

_Step = TypeVar("_Step")


class DomainRoom(NamedTuple):
    """For each domain of one level. Domain 0 holds the nodes that are in none."""

    times: Floats  # at most how many times the pods fit
    price: Floats  # of its empty nodes that could take one of them
    leaving: Floats  # how many such nodes are going away


def has_topology(state: ClusterState, pods: Iterable[Pod]) -> bool:
    return any(map(state.rule(GangTopologyRule).constraints_of, pods))


def copies_on_nodes(state: ClusterState, pod: Pod, within: Mask) -> Floats:
    """At most how many such pods each node has room for."""
    table = state.table
    size = table.vector(state.demand(pod))
    copies = (np.maximum(table.free[size > 0], 0) // size[size > 0, None]).min(axis=0, initial=1e9)
    return np.where(within & table.shared_mask(state.eligible_nodes(pod)), copies, 0.0)


def room_by_domain(state: ClusterState, together: Together, pods: Sequence[Pod], within: Mask) -> DomainRoom:
    table = state.table
    numbers, of_node = table.domains(state.rule(GangTopologyRule).topology(together.level))
    samples = {(pod.constraints, pod.claims): pod for pod in pods}
    times, useful = np.full(len(numbers), np.inf), table.mask(())
    for alike, count in Counter((pod.constraints, pod.claims) for pod in pods).items():
        copies = copies_on_nodes(state, samples[alike], within)
        times = np.minimum(times, np.bincount(of_node, copies, len(numbers)) / count)
        useful |= copies > 0
    closed = [column for column in np.flatnonzero(useful) if not state.nodes[table.names[column]].open]
    price = np.bincount(of_node, table.price * (useful & ~table.paid), len(numbers)).astype(float)
    return DomainRoom(times, price, np.bincount(of_node[closed], None, len(numbers)).astype(float))


class Gatherer(Generic[_Step]):
    """`attempt` places all the pods on some of the nodes, or none of them. `undo` takes its result back."""

    def __init__(
        self,
        state: ClusterState,
        attempt: Callable[[Sequence[Pod], Mask], list[_Step] | None],
        undo: Callable[[list[_Step]], None],
    ) -> None:
        self._state, self._attempt, self._undo = state, attempt, undo
        self._rule = state.rule(GangTopologyRule)

    def place(self, pods: Sequence[Pod]) -> list[_Step] | None:
        """All of the pods or none. Their preferences are given up one by one, the narrowest first."""
        preferences = max(sum(not each.required for each in self._rule.constraints_of(pod)) for pod in pods)
        everywhere = np.ones(len(self._state.table.names), bool)
        for kept in range(preferences, -1, -1):
            if (steps := self._place(pods, everywhere, frozenset(), kept)) is not None:
                return steps
        return None

    def _place(self, pods: Sequence[Pod], within: Mask, met: frozenset[Together], kept: int) -> list[_Step] | None:
        """Each set of pods that shares its next constraint in turn, the largest first, and then the other pods."""
        sets: dict[Together | None, list[Pod]] = {}
        for pod in pods:
            left = (each for each in self._rule.constraints_of(pod) if each not in met)
            sets.setdefault(next(left, None), []).append(pod)
        steps: list[_Step] = []
        for together, members in sorted(sets.items(), key=lambda pair: (pair[0] is None, -len(pair[1]))):
            found = (
                self._in_a_domain(together, members, within, met, kept) if together else self._attempt(members, within)
            )
            if found is None:
                self._undo(steps)
                return None
            steps += found
        return steps

    def _in_a_domain(
        self, together: Together, pods: Sequence[Pod], within: Mask, met: frozenset[Together], kept: int
    ) -> list[_Step] | None:
        insists = together.required or sum(not each.required for each in met) < kept
        for nodes in self._choices(together, pods, within, insists=insists):
            if (steps := self._place(pods, nodes, met | {together}, kept)) is not None:
                return steps
        return None

    def _choices(self, together: Together, pods: Sequence[Pod], within: Mask, *, insists: bool) -> Iterator[Mask]:
        """The gang's own domain, or else each that may hold the pods. Unless it insists, then ever more domains."""
        numbers, of_node = self._state.table.domains(self._rule.topology(together.level))
        occupied = [numbers[each] for each in self._rule.occupied(together, pods) if each in numbers]
        if insists and occupied:
            yield within & np.isin(of_node, occupied)
            return
        room = room_by_domain(self._state, together, pods, within)
        if insists:
            yield from (within & (of_node == each) for each in self._tightest_first(together, pods, within, room))
        else:
            others = [each for each in np.argsort(-room.times, kind="stable").tolist() if each and each not in occupied]
            order = [*occupied, *others]
            count = max(1, len(occupied), int(np.searchsorted(np.cumsum(room.times[order]), 1 - 1e-9)) + 1)
            while count <= len(order):
                yield within & np.isin(of_node, order[:count])
                count += 1 + count // 4
            yield within

    def _tightest_first(self, together: Together, pods: Sequence[Pod], within: Mask, room: DomainRoom) -> list[int]:
        """The gang's other waiting pods must follow these. If no domain holds them all, the roomiest comes first."""
        others = (pod for pod in self._rule.members(together) if not (pod.node_name or pod.placeholder))
        everyone = list({pod.key: pod for pod in (*others, *pods)}.values())
        times = (
            room.times if len(everyone) == len(pods) else room_by_domain(self._state, together, everyone, within).times
        )
        order = np.lexsort((room.price, np.where(times >= 1, times, -times), times < 1, room.leaving > 0))
        return [each for each in order.tolist() if each and room.times[each] >= 1]
