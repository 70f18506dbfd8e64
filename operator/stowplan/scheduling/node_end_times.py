"""When each node's last pod is expected to end, and what it adds to the bill to keep the node longer.

Expected ends only rank nodes. No pod is placed on room that is yet to come free, so an overrun does no harm.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from stowplan.groups import PodGroup
from stowplan.groups.forecast import node_time
from stowplan.groups.forecast.lifetimes import Lifetimes, Run
from stowplan.groups.prices import node_price
from stowplan.model.objects import Node, Pod, Record, Resource, Workload
from stowplan.scheduling.reboots import Reboots
from stowplan.state.cluster_state import ClusterState
from stowplan.state.node_table import Floats

# No estimate is finer than this, so nearer ends count as equal, and the tighter fit decides.
_SLACK = 300.0
_LOOK_AHEAD = 86_400.0


class NodeColumns:
    """Further rows for the NodeTable, which are worked out for a node only when needed after it has changed."""

    def __init__(self, state: ClusterState, value_of: Callable[[str], Floats | float], blank: float = 0.0) -> None:
        self._state, self._value_of, self._blank = state, value_of, blank
        self._values: Floats = np.zeros((0, 0))
        self.stale: set[str] = set()
        state.table.watchers.append(self.stale)

    def read(self, rows: int) -> Floats:
        table = self._state.table
        if self._values.shape != (rows, len(table.names)):
            self._values = np.full((rows, len(table.names)), self._blank)
            self.stale.update(table.position)
        for name in self.stale & table.position.keys():
            self._values[:, table.position[name]] = self._value_of(name)
        self.stale.clear()
        return self._values


class NodeEndTimes:
    """Prices a placement by how much longer it keeps a node in use. `clock` is the wall clock, read at each `tick`."""

    def __init__(self, state: ClusterState, clock: Callable[[], float]) -> None:
        self._state, self._catalog, self._clock = state, state.catalog, clock
        self._lifetimes = Lifetimes()
        self._reboots = Reboots()
        self._now = clock()
        self._runs: list[Run] | None = None
        self._busy_until = NodeColumns(state, self._empty_at, blank=-np.inf)

    def tick(self) -> None:
        self._now, self._runs = self._clock(), None

    def put(self, record: Record, old: Record | None) -> None:
        if isinstance(record, Node) and old is None:
            self._reboots.node_added(node_price(record, self._catalog.policy), self._clock())
        self._lifetimes.put(record)
        if isinstance(record, Workload) and record.kind == "Job" and _timing(record) != _timing(old):
            pods = self._state.pods_selected(record.namespace, record.selector)
            self._busy_until.stale.update(filter(None, map(self._state.node_of, pods)))

    def remove(self, record: Record) -> None:
        if isinstance(record, Node) and all(pod.daemon for pod in self._state.pods_on(record.key)):
            self._reboots.node_removed(node_price(record, self._catalog.policy), self._clock())
        elif isinstance(record, Workload | Resource):
            self._lifetimes.remove(record)

    def end_of(self, pod: Pod) -> float:
        return self._lifetimes.end_of(pod, self._now)

    def added_cost(self, pod: Pod, columns: NDArray[np.intp], could_hold: Callable[[Pod], NDArray[np.bool_]]) -> Floats:
        """What the pod adds to the bill on the nodes in `columns`. `could_hold` covers every node."""
        busy_until, end, prices = self._busy_until.read(1)[0], self.end_of(pod), self._state.table.price
        if self._runs is None:
            self._runs = self._lifetimes.next_runs(self._now, self._now + _LOOK_AHEAD)
        seen = slice(None) if self._runs else columns  # Whether a run needs a boot depends on the other nodes too.
        ends, boot_cost = busy_until[seen] + _SLACK, self._catalog.policy.boot_cost
        cost = node_time.added_cost(
            end, ends, prices[seen], now=self._now, boot_cost=boot_cost, runs=self._runs, could_hold=could_hold
        )
        cost = cost[columns] if self._runs else cost
        if self._reboots:
            idle, prices = np.isneginf(busy_until[columns]), prices[columns]
            for price in set(prices[idle].tolist()):
                if gain := self._gain_of_keeping(price, end):
                    cost[idle & (prices == price)] = -gain
        return cost

    def bill(self, placement: Iterable[tuple[Pod, str]]) -> float:
        """What these pods, which are not placed now, would add in all."""
        ends: dict[str, float] = defaultdict(lambda: -math.inf)
        for pod, node in placement:
            ends[node] = max(ends[node], self.end_of(pod))
        policy, total = self._catalog.policy, 0.0
        for node, end in ends.items():
            busy_until = self._empty_at(node)
            if end > busy_until:
                price, idle = node_price(self._state.nodes[node], policy), busy_until == -math.inf
                hours = float(node_time.added_hours(end, busy_until + _SLACK, self._now))
                gain = self._gain_of_keeping(price, end) if idle else 0.0
                total += -gain if gain else hours * price + policy.boot_cost * idle
        return total

    def matters_to(self, pods: Iterable[Pod]) -> bool:
        """Whether any of the pods, or any node in use, is expected to end."""
        ending = any(self.end_of(pod) < math.inf for pod in pods)
        return ending or bool(np.isfinite(self._busy_until.read(1)[0][self._state.table.paid]).any())

    def aligned(self, pods: Sequence[tuple[Pod, PodGroup]], targets: Mapping[str, str]) -> dict[str, str]:
        """The same packing, with interchangeable pods swapped so that the pods of each node end together."""
        kinds: dict[object, list[Pod]] = defaultdict(list)
        for pod, pod_group in pods:
            if pod.key in targets:
                kinds[self._kind(pod, pod_group)].append(pod)
        ends = {pod.key: self.end_of(pod) for alike in kinds.values() for pod in alike}
        busy_until = {node: self._empty_at(node) for node in set(targets.values())}
        aligned = dict(targets)
        for alike in sorted(kinds.values(), key=len):  # Rare kinds have little choice, so they go first.
            nodes = sorted((targets[pod.key] for pod in alike), key=lambda node: (-busy_until[node], node))
            for pod, node in zip(sorted(alike, key=lambda pod: -ends[pod.key]), nodes, strict=True):
                aligned[pod.key], busy_until[node] = node, max(busy_until[node], ends[pod.key])
        return aligned

    def _gain_of_keeping(self, price: float, end: float) -> float:
        hours = float(node_time.added_hours(end, self._now, self._now))
        return self._reboots.gain(price, hours, self._catalog.policy.boot_cost, self._now)

    def _kind(self, pod: Pod, pod_group: PodGroup) -> object:
        constraints = pod.constraints
        if pod_group.anti_collocation or constraints.affinity or constraints.anti_affinity or constraints.spread:
            return pod.shape, pod_group.key if pod_group.anti_collocation else None
        return constraints, pod.claims, self._state.demand(pod)

    def _empty_at(self, node: str) -> float:
        return self._lifetimes.busy_until(self._state.pods_on(node), self._now)


def _timing(job: Record | None) -> object:
    """All of a Job that bears on when its pods end."""
    return isinstance(job, Workload) and (job.started, job.active_deadline_seconds, job.annotations, job.labels)
