"""Reserves nodes for a large gang, which smaller and later arrivals would otherwise overtake for ever.

That leaves room idle, so it needs evidence that it will pay: it starts when a pod has ended by itself while the gang
waited, and only on nodes where the ending of such pods would make enough room. If nothing ends there for a while, the
nodes are opened again, and the next attempt is twice as patient.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from math import inf

import numpy as np

from stowplan.model.objects import Pod
from stowplan.rules.gang_topology import GangTopologyRule
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.fitting import Fitter, NodeLimits
from stowplan.scheduling.waiting import Waiting
from stowplan.state.node_table import Floats

FIRST_PATIENCE = 60.0
_MOST_SETS_CONSIDERED = 8


class StarvationGuard:
    """Nodes are reserved for one gang at a time: the one of highest priority that has waited longest."""

    def __init__(self, cache: SchedulerCache) -> None:
        self._cache = cache
        self.starved: Waiting | None = None
        self.nodes: frozenset[str] = frozenset()
        self._last_ending = -inf
        self._progress_at = -inf
        self._lapses: dict[str, tuple[float, int]] = {}
        self._served: tuple[Waiting, frozenset[str]] | None = None  # The last starved gang to be placed, and its nodes.

    def note_endings(self, nodes: Collection[str], now: float) -> None:
        if nodes:
            self._last_ending = now
        if not self.nodes.isdisjoint(nodes):
            self._progress_at = now

    def bars(self, other: Waiting) -> bool:
        """Whether `other` must keep off the reserved nodes. A gang that is older, more urgent or dearer need not."""
        return self.starved is not None and _outranks(self.starved, other)

    def choose(self, parked: Iterable[Waiting], contenders: Collection[Waiting], now: float) -> None:
        """Reserve nodes, if one of `contenders` is about to overtake a parked gang."""
        overtaken = (each for each in parked if self._last_ending > self._lapses.get(each.key, (each.since, 0))[0])
        in_line = sorted((each for each in overtaken if each.core), key=lambda each: (-each.priority, each.since))
        for each in in_line[:_MOST_SETS_CONSIDERED]:
            if self.starved and each.priority <= self.starved.priority:
                return
            if any(_outranks(each, other) for other in contenders) and (nodes := self._nodes_for(each)):
                self.starved, self.nodes, self._progress_at = each, nodes, now
                return

    def follow(self, key: str, successor: Waiting | None) -> None:
        """The gang has changed, or no longer waits."""
        if successor is None:
            self._lapses.pop(key, None)
        if self.starved and self.starved.key == key:
            if successor and len(successor.core) == len(self.starved.core):
                self.starved = successor
            else:
                if self.starved.core[0].key in self._cache.assumed_pods:
                    self._served = self.starved, self.nodes
                self._stop()
        elif successor and self._served and self._served[0].key == key:
            (served, nodes), self._served = self._served, None
            if not self.starved and {pod.uid for pod in successor.core} == {pod.uid for pod in served.core}:
                # Its placement was revoked. As a newcomer it would lose the room to the pods that were kept out of it.
                successor.since = served.since
                self.starved, self.nodes = successor, nodes

    def tick(self, now: float) -> None:
        if self.starved is None:
            return
        lapses = self._lapses.get(self.starved.key, (0.0, 0))[1]
        if now - self._progress_at > FIRST_PATIENCE * 2**lapses:
            self._lapses[self.starved.key] = now, lapses + 1
            self._stop()
        elif not all((node := self._cache.state.nodes.get(name)) and node.open for name in self.nodes):
            self._stop()

    def _stop(self) -> None:
        self.starved, self.nodes = None, frozenset()
        self._cache.changes.room = True

    def _nodes_for(self, waiting: Waiting) -> frozenset[str]:
        """The nodes nearest to holding the gang; none if it may fit already, or would not fit even in the end."""
        state, room, pod_group = self._cache.state, self._cache.ranking, waiting.pod_group
        most = pod_group.anti_collocation.max_per_domain if pod_group.anti_collocation else inf
        if any(pod.key in self._cache.reserved for pod in waiting.core) or self._fits_now(waiting):
            return frozenset()
        places = [state.node_of(pod) or "" for pod in pod_group.members]
        crowd = Counter(pod_group.domain_of(node) for node in filter(None, map(state.nodes.get, places)))
        taken: Counter[int] = Counter()  # The share of each node's room, in millionths.
        alike = Counter(pod.constraints for pod in waiting.core)
        for pod in sorted({pod.constraints: pod for pod in waiting.core}.values(), key=self._cache.state.value)[::-1]:
            copies, lacking = room.copies(pod, in_the_end=True), alike[pod.constraints]
            copies = self._in_one_domain(pod, copies, lacking, list(taken))
            rows = np.flatnonzero(copies)
            for row in rows[np.lexsort((-copies[rows], room.shortfall(pod)[rows]))].tolist():
                domain = pod_group.domain_of(state.nodes[state.table.names[row]])
                count = int(min(lacking, copies[row] * (1 - taken[row] / 1e6) + 1e-6, most - crowd[domain]))
                if count > 0 and domain is not None:
                    taken[row] += int(1e6 * count / copies[row])
                    crowd[domain] += count
                    lacking -= count
                if not lacking:
                    break
            else:
                return frozenset()
        return frozenset(state.table.names[row] for row in taken)

    def _in_one_domain(self, pod: Pod, copies: Floats, count: int, taken: list[int]) -> Floats:
        """For a gang that needs one domain: its own, or else the one with most room now, of those that will hold it."""
        state = self._cache.state
        rule = state.rule(GangTopologyRule)
        for together in (each for each in rule.constraints_of(pod) if each.required and not each.subgroup):
            numbers, of_node = state.table.domains(rule.topology(together.level))
            own = [numbers[each] for each in rule.occupied(together)] or of_node[taken].tolist()
            now = np.bincount(of_node, np.minimum(self._cache.ranking.copies(pod), copies), len(numbers))
            enough = np.bincount(of_node, copies, len(numbers)) >= count
            enough[0] = False
            best = own or [int(np.where(enough, now, -1).argmax())]
            copies = np.where(np.isin(of_node, best) & (of_node > 0), copies, 0)
        return copies

    def _fits_now(self, waiting: Waiting) -> bool:
        fitter = Fitter(self._cache, NodeLimits())
        if not fitter.room_for(waiting.core):
            return False
        placed = fitter.place_all(waiting.core, {})
        fitter.lift(placed or [])
        return placed is not None


def _outranks(starved: Waiting, other: Waiting) -> bool:
    if other.key == starved.key or other.priority != starved.priority:
        return other.priority < starved.priority
    cheaper = other.pod_group.price <= starved.pod_group.price and other.worth < starved.worth
    return cheaper and other.since >= starved.since
