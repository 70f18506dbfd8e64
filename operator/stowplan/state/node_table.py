"""Every node's price and room as arrays, so that thousands of nodes are searched in microseconds.

The arrays only propose nodes. `ClusterState.why_not` has the last word on each.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stowplan.groups import Catalog
from stowplan.groups.prices import node_price
from stowplan.model.frozen import Resources
from stowplan.model.objects import Node
from stowplan.model.placement_index import PlacementIndex
from stowplan.rules.base import PlacementRule
from stowplan.rules.soft import Topology

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
_MOST_CACHED = 4096
_UNKNOWN = ""  # the row for every resource that no node has


class NodeTable:
    """The capacity, free room and price of all nodes: a column for each of `names`, a row for each of `resources`.

    Nodes may come and go. A column with no node has no room, is not `paid`, and is in no `mask`.
    """

    def __init__(self, index: PlacementIndex, catalog: Catalog, rules: Sequence[PlacementRule]) -> None:
        self._index, self._catalog, self._rules = index, catalog, rules
        self.names: list[str] = []
        self.position: dict[str, int] = {}
        self.resources = {_UNKNOWN: 0}
        self.capacity: Floats = np.zeros((1, 0))
        self.free: Floats = np.zeros((1, 0))
        self.withheld: Floats = np.zeros((1, 0))  # how far the capacity is below what the node has allocatable
        self.price: Floats = np.zeros(0)
        self.paid: Mask = np.zeros(0, bool)  # whether it holds a pod that keeps it: no daemon, and not terminating
        self.stale: set[str] = set()  # the nodes whose pods have changed
        self.watchers: list[set[str]] = []  # each is given the nodes that are read again
        self._changed: set[str] = set()
        self._spare: list[int] = []
        self._masks: dict[frozenset[str], Mask] = {}
        self._vectors: dict[Resources, Floats] = {}
        self._domains: dict[str, tuple[dict[str | None, int], NDArray[np.intp]]] = {}

    def touch(self, nodes: Iterable[str]) -> None:
        """Note that these nodes' sizes or prices may have changed."""
        for name in nodes:
            for names in (self.stale, self._changed):
                (names.add if name in self._index.nodes or name in self.position else names.discard)(name)

    def capacity_of(self, node: Node) -> Mapping[str, int]:
        first, *others = [amounts for rule in self._rules if (amounts := rule.capacity(node))] or [{}]
        for more in others:
            first = {**first, **{name: min(amount, first.get(name, amount)) for name, amount in more.items()}}
        return first

    def vector(self, amounts: Resources) -> Floats:
        if (found := self._vectors.get(amounts)) is None:
            if len(self._vectors) >= _MOST_CACHED:
                self._vectors.clear()
            found = self._vectors[amounts] = np.zeros(len(self.resources))
            for name, amount in amounts.items():
                found[self.resources.get(name, 0)] += amount
        return found

    def mask(self, nodes: Iterable[str]) -> Mask:
        mask = np.zeros(len(self.names), bool)
        mask[[self.position[node] for node in nodes if node in self.position]] = True
        return mask

    def shared_mask(self, nodes: frozenset[str]) -> Mask:
        """As `mask`, but cached: do not change it."""
        if (mask := self._masks.get(nodes)) is None:
            if len(self._masks) >= _MOST_CACHED:
                self._masks.clear()
            mask = self._masks[nodes] = self.mask(nodes)
        return mask

    def domains(self, topology: Topology) -> tuple[dict[str | None, int], NDArray[np.intp]]:
        """A number for each domain, and each node's. It is 0 for a node that is in none."""
        if topology.name not in self._domains:
            numbers: dict[str | None, int] = {None: 0}
            nodes = (self._index.nodes.get(name) for name in self.names)
            columns = [numbers.setdefault(topology.domain(node) if node else None, len(numbers)) for node in nodes]
            self._domains[topology.name] = numbers, np.array(columns, np.intp)
        return self._domains[topology.name]

    def by_domain(self, topology: Topology, amounts: Mapping[str, float]) -> Floats:
        """For each node, the amount of its domain."""
        numbers, domains = self.domains(topology)
        values = np.zeros(len(numbers))
        values[[numbers.get(domain, 0) for domain in amounts]] = list(amounts.values())
        values[0] = 0
        return values[domains]

    def roomy(self, nodes: frozenset[str], demand: Resources, free: Floats | None = None) -> Mask:
        """Those of the nodes that have this much room."""
        mask = self.shared_mask(nodes).copy()
        for row, amount in zip(self.free if free is None else free, self.vector(demand).tolist(), strict=True):
            if amount:
                mask &= row >= amount
        return mask

    def refreshed(self) -> Self:
        if self.stale:
            if self._changed:
                self._read_nodes(sorted(self._changed))
            self._read_use(names := [name for name in self.stale if name in self.position])
            for watcher in self.watchers:
                watcher.update(names)
            self.stale.clear()
            self._changed.clear()
        return self

    def _read_nodes(self, names: Collection[str]) -> None:
        nodes = self._index.nodes
        self._domains.clear()
        capacities = {name: self.capacity_of(nodes[name]) for name in names if name in nodes}
        for resource in sorted({each for amounts in capacities.values() for each in amounts} - self.resources.keys()):
            self.resources[resource] = len(self.resources)
            self._vectors.clear()
        self._grow(len(capacities.keys() - self.position.keys()) - len(self._spare))
        for name in names:
            if (name in nodes) != (name in self.position):
                self._masks.clear()
            if name in nodes:
                column = self.position[name] = self.position[name] if name in self.position else self._spare.pop()
                self.names[column], self.price[column] = name, node_price(nodes[name], self._catalog.policy)
                self.capacity[:, column] = [capacities[name].get(resource, 0) for resource in self.resources]
                whole = [self._index.allocatable(nodes[name]).get(resource, 0) for resource in self.resources]
                self.withheld[:, column] = np.maximum(whole - self.capacity[:, column], 0)
            elif name in self.position:
                for watcher in self.watchers:
                    watcher.discard(name)
                self._spare.append(column := self.position.pop(name))
                self.capacity[:, column] = self.free[:, column] = self.paid[column] = False

    def _grow(self, lacking: int) -> None:
        rows, size = len(self.resources) - len(self.free), len(self.names)
        columns = max(lacking, size // 2) if lacking > 0 else 0
        if rows or columns:
            self._spare += reversed(range(size, size + columns))
            self.names += [""] * columns
            self.price, self.paid = np.pad(self.price, (0, columns)), np.pad(self.paid, (0, columns))
            grown = (np.pad(each, ((0, rows), (0, columns))) for each in (self.capacity, self.free, self.withheld))
            self.capacity, self.free, self.withheld = grown

    def _read_use(self, names: list[str]) -> None:
        for name in names:
            used: dict[str, int] = {}
            for rule in self._rules:
                used |= rule.used(name)
            column = self.position[name]
            self.free[:, column] = self.capacity[:, column] - [used.get(resource, 0) for resource in self.resources]
            self.paid[column] = self._index.pod_count(name) > 0
