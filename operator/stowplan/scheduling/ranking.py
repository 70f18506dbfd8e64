"""Ranks the nodes for an arriving pod by what it would add to the bill, and counts how many such pods fit."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stowplan.model.objects import Pod
from stowplan.scheduling.node_end_times import NodeColumns, NodeEndTimes
from stowplan.state.cluster_state import ClusterState
from stowplan.state.fragmentation import Fragmentation
from stowplan.state.node_table import Floats

_LASTING_OWNERS = frozenset({"ReplicaSet", "ReplicationController", "StatefulSet", "DaemonSet"})
# A GPU node may be opened only to fragment less, while no more than this share of the GPUs in use is then idle.
_MOST_IDLE = 0.2
_OPENING = 0.05  # the GPUs that it must save by that
_STRANDING = 1e12  # more than any price


def lasts(pod: Pod) -> bool:
    """Whether the pod is meant to run for ever, so that it is no use waiting for its room."""
    return not pod.terminating and (pod.mirror or (pod.owner is not None and pod.owner.kind in _LASTING_OWNERS))


class NodeRanking:
    def __init__(self, state: ClusterState, wall_clock: Callable[[], float]) -> None:
        self._state = state
        self.end_times = NodeEndTimes(state, wall_clock)
        self._fragmentation = Fragmentation(state)
        self._ending = NodeColumns(state, self._ending_on)

    def in_use(self) -> tuple[int, float]:
        """How many nodes hold a pod other than DaemonSet and mirror pods, and what they cost an hour."""
        table = self._state.table
        return int(table.paid.sum()), float(table.price[table.paid].sum())

    def opening_cost(self, node: str) -> float:
        """What the next pod on this node adds to the bill."""
        table = self._state.table
        return 0.0 if self._state.pod_count(node) else float(table.price[table.position[node]])

    def least_opening(self, pod: Pod, count: int, most_per_node: float) -> float:
        """No placement of so many such pods opens nodes that cost less than this."""
        table, copies = self._state.table, np.minimum(self.copies(pod), most_per_node)
        lacking, empty = count - copies[table.paid].sum(), ~table.paid & (copies > 0)
        if lacking <= 0 or not empty.any():
            return 0.0
        return float(np.ceil(lacking / copies[empty].max()) * table.price[empty].min())

    def copies(self, pod: Pod, *, in_the_end: bool = False) -> Floats:
        """How many such pods each node has room for: now, or once the pods that end by themselves have ended."""
        table = self._state.table
        copies: Floats = np.where(table.shared_mask(self._state.eligible_nodes(pod)), np.inf, 0.0)
        free = table.free + self._ending.read(len(table.resources)) if in_the_end else table.free
        for row, amount in zip(free, table.vector(self._state.demand(pod)).tolist(), strict=True):
            if amount:
                copies = np.minimum(copies, np.maximum(row, 0) // amount)
        return copies

    def shortfall(self, pod: Pod) -> Floats:
        """For each node, the largest share of one of the pod's requests that it lacks now."""
        size = self._state.table.vector(pod.requests)
        largest: Floats = (1 - self._state.table.free[size > 0] / size[size > 0, None]).max(axis=0, initial=0)
        return largest

    def costs(
        self, pod: Pod, columns: NDArray[np.intp], copies_to_come: float = 1, *, over_time: bool = False
    ) -> tuple[Floats, Floats]:
        """Two keys by which to rank these nodes for the pod, least first.

        The first is the cost of opening the node, shared among the pods that could come to it. The second puts the
        tightest fit first among nodes in use, and the largest node first among the others. With `over_time`, the
        cost is that of the boot and the hours by which the pod would keep the node longer.
        """
        table = self._state.table
        paid, left, holds = table.paid[columns], np.zeros(len(columns)), np.full(len(columns), np.inf)
        for name, row in table.resources.items():
            if amount := pod.requests.get(name, 0):
                holds = np.minimum(holds, table.free[row][columns] / amount)
            if name in ("cpu", "memory") or name.endswith("/gpu"):
                left += ((table.free[row][columns] - amount) / np.maximum(table.capacity[row][columns], 1)) ** 2
        if over_time:
            cost = self.end_times.added_cost(pod, columns, lambda run: self.copies(run, in_the_end=True) > 0)
        else:
            cost = np.where(paid, 0.0, table.price[columns])
        cost = cost / np.clip(holds, 1, max(copies_to_come, 1))
        fit = np.where(paid, left, 1e6 + 1 / np.maximum(holds, 1))
        return self._for_gpus(pod, columns, cost, fit) if self._state.devices.gpu_demand.counts else (cost, fit)

    def _for_gpus(self, pod: Pod, columns: NDArray[np.intp], cost: Floats, fit: Floats) -> tuple[Floats, Floats]:
        """Where GPUs are wanted, the best fit is the one that leaves least of them unusable."""
        paid, fragmentation = self._state.table.paid, self._fragmentation
        fit = fragmentation.growth(pod, columns) + np.where(paid[columns], 1e-9 * fit, _OPENING + 1e-9 * (fit - 1e6))
        total, idle = fragmentation.gpus()
        in_use, added = total @ paid, total[columns]
        soon_needed = ~paid[columns] & (added > 0) & (idle @ paid + added <= _MOST_IDLE * (in_use + added))
        if soon_needed.any():  # Of those, the cheapest for each GPU.
            fit = fit + soon_needed * 1e-4 * self._state.table.price[columns] / added.clip(1)
        cost = np.where(soon_needed, 0.0, cost)
        if not self._state.devices.uses_gpus(pod):
            cost += _STRANDING * fragmentation.strands(pod, columns)
        return cost, fit

    def _ending_on(self, node: str) -> Floats | float:
        state = self._state
        return sum((state.table.vector(state.demand(pod)) for pod in state.pods_on(node) if not lasts(pod)), 0.0)
