"""When each node will have drained by itself, and what it adds to the bill to keep one longer.

Expected ends only rank nodes. No room is promised on the strength of one, so a pod that overruns harms nothing.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from stowplan.groups import Catalog, PodGroup
from stowplan.groups.forecast import node_time
from stowplan.groups.forecast.lifetimes import Lifetimes, Run
from stowplan.groups.prices import node_price
from stowplan.model.objects import Node, Pod, Record, Resource, Workload
from stowplan.scheduling.reboots import Reboots
from stowplan.state.cluster_state import ClusterState

Floats = NDArray[np.float64]

# No estimate is finer than this, so nearer ends count as equal, and the tighter fit decides.
_SLACK = 300.0
_LOOK_AHEAD = 86_400.0


class NodeEndTimes:
    """`rows` are the rows of Room's arrays. `clock` gives seconds since the epoch, and is read at each `tick`."""

    def __init__(
        self, state: ClusterState, catalog: Catalog, rows: Mapping[str, int], clock: Callable[[], float]
    ) -> None:
        self._state, self._catalog, self._rows, self._clock = state, catalog, rows, clock
        self._lifetimes = Lifetimes()
        self._reboots = Reboots()
        self._now = clock()
        self._runs: list[Run] | None = None
        self._busy_until: Floats = np.zeros(0)
        self.stale: set[str] = set()
        """The nodes to read again."""

    def tick(self) -> None:
        self._now, self._runs = self._clock(), None

    def put(self, record: Record, old: Record | None) -> None:
        if isinstance(record, Pod):
            if record.node_name and record.node_name in self._rows:
                self.stale.add(record.node_name)
            return
        if isinstance(record, Node) and old is None:
            self._reboots.node_added(node_price(record, self._catalog.policy), self._clock())
        self._lifetimes.put(record)
        if isinstance(record, Workload) and record.kind == "Job" and _timing(record) != _timing(old):
            pods = self._state.pods_selected(record.namespace, record.selector)
            self.stale.update(node for pod in pods if (node := self._state.node_of(pod) or "") in self._rows)

    def remove(self, record: Record) -> None:
        if isinstance(record, Node) and all(pod.daemon for pod in self._state.pods_on(record.key)):
            self._reboots.node_removed(node_price(record, self._catalog.policy), self._clock())
        elif isinstance(record, Workload | Resource):
            self._lifetimes.remove(record)

    def end_of(self, pod: Pod) -> float:
        return self._lifetimes.end_of(pod, self._now)

    def added_cost(
        self, pod: Pod, rows: NDArray[np.intp], prices: Floats, could_hold: Callable[[Pod], NDArray[np.bool_]]
    ) -> Floats:
        """What the pod adds to the bill on the nodes in `rows`. `prices` and `could_hold` cover every row."""
        busy_until, end = self._read(len(prices)), self.end_of(pod)
        if self._runs is None:
            self._runs = self._lifetimes.next_runs(self._now, self._now + _LOOK_AHEAD)
        seen = slice(None) if self._runs else rows  # Whether a run needs a boot depends on the other nodes too.
        cost = node_time.added_cost(
            end,
            busy_until[seen] + _SLACK,
            prices[seen],
            now=self._now,
            boot_cost=self._catalog.policy.boot_cost,
            runs=self._runs,
            could_hold=could_hold,
        )
        cost = cost[rows] if self._runs else cost
        if self._reboots:
            idle, prices = np.isneginf(busy_until[rows]), prices[rows]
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
            busy_until = self._drained_at(node)
            if end > busy_until:
                price, idle = node_price(self._state.nodes[node], policy), busy_until == -math.inf
                hours = float(node_time.added_hours(end, busy_until + _SLACK, self._now))
                gain = self._gain_of_keeping(price, end) if idle else 0.0
                total += -gain if gain else hours * price + policy.boot_cost * idle
        return total

    def matters_to(self, pods: Iterable[Pod], size: int) -> bool:
        """Whether any of the pods, or any node in use, is expected to end. `size` is that of Room's arrays."""
        return any(self.end_of(pod) < math.inf for pod in pods) or bool(np.isfinite(self._read(size)).any())

    def aligned(self, pods: Sequence[tuple[Pod, PodGroup]], targets: Mapping[str, str]) -> dict[str, str]:
        """The same packing, in which pods that are alike have swapped places so that each node's end together."""
        kinds: dict[object, list[Pod]] = defaultdict(list)
        for pod, pod_group in pods:
            if pod.key in targets:
                kinds[self._kind(pod, pod_group)].append(pod)
        ends = {pod.key: self.end_of(pod) for alike in kinds.values() for pod in alike}
        busy_until = {node: self._drained_at(node) for node in set(targets.values())}
        aligned = dict(targets)
        for alike in sorted(kinds.values(), key=len):  # Rare kinds have little choice, so they set the pace.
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
        return constraints, pod.claims, self._state.curves.of(pod)

    def _drained_at(self, node: str) -> float:
        return self._lifetimes.busy_until(self._state.pods_on(node), self._now)

    def _read(self, size: int) -> Floats:
        if size > len(self._busy_until):
            self._busy_until = np.pad(self._busy_until, (0, size - len(self._busy_until)), constant_values=-np.inf)
        for node in self.stale:
            self._busy_until[self._rows[node]] = self._drained_at(node)
        self.stale.clear()
        return self._busy_until

    def forget(self, node: str) -> None:
        """The node is about to lose its row."""
        self.stale.discard(node)
        if (row := self._rows[node]) < len(self._busy_until):
            self._busy_until[row] = -np.inf


def _timing(job: Record | None) -> object:
    """All of a Job that bears on when its pods end."""
    if not isinstance(job, Workload):
        return None
    return job.started, job.active_deadline_seconds, job.annotations, job.labels
