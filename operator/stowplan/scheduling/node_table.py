"""Every node's price and free room as arrays, so that thousands of nodes are ranked in microseconds.

The arrays only propose nodes. `ClusterState` has the last word on each.
"""

from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from stowplan.groups import Catalog
from stowplan.groups.prices import node_price
from stowplan.model.objects import Pod
from stowplan.scheduling.node_end_times import NodeEndTimes
from stowplan.state.cluster_state import ClusterState

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
Rows = NDArray[np.intp]

_LASTING_OWNERS = frozenset({"ReplicaSet", "ReplicationController", "StatefulSet", "DaemonSet"})
_MOST_MASKS = 256


def lasts(pod: Pod) -> bool:
    """Whether the pod is meant to run for ever, so that it is no use waiting for its room."""
    return not pod.terminating and (pod.mirror or (pod.owner is not None and pod.owner.kind in _LASTING_OWNERS))


class NodeTable:
    """`touch` a node whenever it or its pods change. It is read again when next needed."""

    def __init__(self, state: ClusterState, catalog: Catalog, wall_clock: Callable[[], float]) -> None:
        self._state = state
        self._catalog = catalog
        self.names: list[str] = []
        self._rows: dict[str, int] = {}
        self.end_times = NodeEndTimes(state, catalog, self._rows, wall_clock)
        self._spare_rows: list[int] = []
        self._stale: set[str] = set()
        self._stale_lasting: set[str] = set()
        self._stale_prices: set[str] = set()
        self._masks: dict[frozenset[str], Mask] = {}
        self._price: Floats = np.zeros(0)
        self._paid: Mask = np.zeros(0, bool)
        self._capacity: dict[str, Floats] = {}
        self._free: dict[str, Floats] = {}
        self._free_in_the_end: dict[str, Floats] = {}

    def touch(self, node: str) -> None:
        self._stale.add(node)

    def touch_all(self, nodes: Collection[str]) -> None:
        self._stale.update(nodes)

    def touch_node(self, node: str) -> None:
        """The node itself has changed, or what it costs."""
        self._stale.add(node)
        self._stale_prices.add(node)

    def in_use(self) -> tuple[int, float]:
        """How many nodes hold a pod that keeps them, and what they cost an hour."""
        self.refresh()
        return int(self._paid.sum()), float(self._price[self._paid].sum())

    def opening_cost(self, node: str) -> float:
        """What the next pod on this node adds to the bill."""
        self.refresh()
        row = self._rows[node]
        return 0.0 if self._paid[row] else float(self._price[row])

    def least_opening(self, pod: Pod, count: int, most_per_node: float) -> float:
        """No placement of so many such pods opens nodes that cost less than this."""
        copies = np.minimum(self.copies(pod), most_per_node)
        lacking, empty = count - copies[self._paid].sum(), ~self._paid & (copies > 0)
        if lacking <= 0 or not empty.any():
            return 0.0
        return float(np.ceil(lacking / copies[empty].max()) * self._price[empty].min())

    def mask(self, nodes: Collection[str]) -> Mask:
        self.refresh()
        mask = np.zeros(len(self._price), bool)
        mask[[self._rows[node] for node in nodes if node in self._rows]] = True
        return mask

    def fitting(self, pod: Pod) -> Mask:
        """The nodes that the pod may use and that have room for it now."""
        mask = self._eligible(pod).copy()
        for name, amount in pod.requests.items():
            mask &= self._free[name] >= amount if name in self._free else amount <= 0
        return mask

    def copies(self, pod: Pod, *, in_the_end: bool = False) -> Floats:
        """How many such pods each node has room for: now, or once the pods that end by themselves have ended."""
        copies: Floats = np.where(self._eligible(pod), np.inf, 0.0)
        free = self._lasting_room() if in_the_end else self._free
        for name, amount in pod.requests.items():
            if amount > 0:
                copies = np.minimum(copies, np.maximum(free.get(name, 0.0), 0) // amount)
        return copies

    def shortfall(self, pod: Pod) -> Floats:
        """For each node, the largest share of one of the pod's requests that it lacks now."""
        self.refresh()
        shares = [
            1 - self._free[name] / amount for name, amount in pod.requests.items() if name in self._free and amount
        ]
        largest: Floats = np.max([np.zeros(len(self._price)), *shares], axis=0)
        return largest

    def ends_matter_to(self, pods: Iterable[Pod]) -> bool:
        self.refresh()
        return self.end_times.matters_to(pods, len(self._price))

    def costs(
        self, pod: Pod, rows: Rows, copies_to_come: float = 1, *, over_time: bool = False
    ) -> tuple[Floats, Floats]:
        """Two keys by which to rank these nodes for the pod, least first.

        The first is the cost of opening the node, shared among the pods that could come to it. The second puts the
        tightest fit first among nodes in use, and the largest node first among the others. With `over_time`, the
        cost is that of the boot and the hours by which the pod would keep the node longer.
        """
        paid, left, holds = self._paid[rows], np.zeros(len(rows)), np.full(len(rows), np.inf)
        for name, capacity in self._capacity.items():
            amount = pod.requests.get(name, 0)
            if amount:
                holds = np.minimum(holds, self._free[name][rows] / amount)
            if name in ("cpu", "memory") or name.endswith("/gpu"):
                left += ((self._free[name][rows] - amount) / np.maximum(capacity[rows], 1)) ** 2
        if over_time:
            cost = self.end_times.added_cost(pod, rows, self._price, lambda run: self.copies(run, in_the_end=True) > 0)
        else:
            cost = np.where(paid, 0.0, self._price[rows])
        cost = cost / np.clip(holds, 1, max(copies_to_come, 1))
        return cost, np.where(paid, left, 1e6 + 1 / np.maximum(holds, 1))

    def refresh(self) -> None:
        for name in self._stale:
            if name in self._state.nodes:
                self._read(name)
            elif name in self._rows:
                self._drop(name)
        self._stale.clear()
        self._stale_prices.clear()

    def _eligible(self, pod: Pod) -> Mask:
        self.refresh()
        nodes = self._state.eligible_nodes(pod)
        if nodes not in self._masks:
            if len(self._masks) >= _MOST_MASKS:
                self._masks.clear()
            self._masks[nodes] = self.mask(nodes)
        return self._masks[nodes]

    def _read(self, name: str) -> None:
        node, used = self._state.nodes[name], self._state.used(name)
        row = self._rows[name] if name in self._rows else self._add(name)
        if name in self._stale_prices:
            self._price[row] = node_price(node, self._catalog.policy)
            for resource in node.allocatable.keys() - self._capacity.keys():
                for table in (self._capacity, self._free, self._free_in_the_end):
                    table[resource] = np.zeros(len(self._price))
            for resource, capacity in self._capacity.items():
                capacity[row] = node.allocatable.get(resource, 0)
        for resource, free in self._free.items():
            free[row] = node.allocatable.get(resource, 0) - used.get(resource, 0)
        self._paid[row] = any(not pod.daemon for pod in self._state.pods_on(name))
        self._stale_lasting.add(name)
        self.end_times.stale.add(name)

    def _lasting_room(self) -> Mapping[str, Floats]:
        for name in self._stale_lasting:
            row = self._rows[name]
            ending = [pod.requests for pod in self._state.pods_on(name) if not lasts(pod)]
            for resource, free in self._free_in_the_end.items():
                free[row] = self._free[resource][row] + sum(requests.get(resource, 0) for requests in ending)
        self._stale_lasting.clear()
        return self._free_in_the_end

    def _add(self, name: str) -> int:
        if not self._spare_rows:
            size, more = len(self._price), max(16, len(self._price) // 2)
            self._spare_rows = list(reversed(range(size, size + more)))
            self.names += [""] * more
            self._price, self._paid = np.pad(self._price, (0, more)), np.pad(self._paid, (0, more))
            for table in (self._capacity, self._free, self._free_in_the_end):
                table.update({resource: np.pad(column, (0, more)) for resource, column in table.items()})
        row = self._rows[name] = self._spare_rows.pop()
        self.names[row] = name
        self._stale_prices.add(name)
        self._masks.clear()
        return row

    def _drop(self, name: str) -> None:
        self.end_times.forget(name)
        row = self._rows.pop(name)
        self._spare_rows.append(row)
        self._paid[row] = False
        self._stale_lasting.discard(name)
        self._masks.clear()
