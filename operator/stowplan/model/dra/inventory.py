"""The devices of each node, from the ResourceSlices and DeviceTaintRules."""

from collections.abc import Iterable

from msgspec.structs import replace

from stowplan.model.dra.objects import DeviceId, ResourceSlice, SliceDevice
from stowplan.model.dra.requests import DraDevice, DraRequest, counter_prefix, device_of, thousandths
from stowplan.model.frozen import Resources, share
from stowplan.model.indexes import Buckets
from stowplan.model.snapshot import Snapshot

Pool = tuple[str, str]  # the driver, and the pool's name
SEVERAL_NODES = ""  # stands for a node, to hold the devices that have none of their own
_MOST_REQUESTS = 1024


class Inventory:
    """As in kube-scheduler, a pool counts only in its newest generation, and only if that is complete and valid."""

    def __init__(self, objects: Snapshot) -> None:
        self._objects = objects
        self._slices: Buckets[Pool, str] = Buckets()
        self._usable: dict[Pool, dict[str, list[SliceDevice]]] = {}  # then by node
        self._counters: dict[Pool, Resources] = {}
        self._pools: dict[str, set[Pool]] = {}  # by node
        self._devices: dict[str, tuple[DraDevice, ...]] = {}
        self._obstacles: dict[DraRequest, tuple[set[str], dict[str, str]]] = {}  # nodes to look at, and those found
        self.node_of: dict[DeviceId, str] = {}

    @property
    def nodes(self) -> Iterable[str]:
        return self._pools.keys()

    def slice_changed(self, old: ResourceSlice | None, new: ResourceSlice | None) -> set[str]:
        """Returns the nodes whose devices may differ now."""
        if old:
            self._slices.discard((old.driver, old.pool), old.key)
        if new:
            self._slices.add((new.driver, new.pool), new.key)
        pools = {(each.driver, each.pool) for each in (old, new) if each}
        return self.forget({node for pool in pools for node in self._read(pool)})

    def forget(self, nodes: Iterable[str]) -> set[str]:
        """Have these nodes' devices worked out again."""
        nodes = set(nodes)
        for node in nodes:
            self._devices.pop(node, None)
        for unchecked, _ in self._obstacles.values():
            unchecked |= nodes
        return nodes

    def devices(self, node: str) -> tuple[DraDevice, ...]:
        """Last first: kube-scheduler takes the first that fits, so the two seldom want the same one."""
        if node not in self._pools:
            return ()
        if (found := self._devices.get(node)) is None:
            known, rules = self._objects.nodes.get(node), self._objects.device_taint_rules.values()
            listed = frozenset(name for name in known.allocatable if "/" in name) if known else frozenset()
            published = [each for pool in sorted(self._pools[node]) for each in self._usable[pool][node]]
            found = self._devices[node] = tuple(
                device_of(each, (*each.taints, *(rule.taint for rule in rules if rule.covers(each.id))), listed)
                for each in reversed(published)
            )
        return found

    def counters(self, node: str) -> Resources:
        return share({name: size for pool in self._pools.get(node, ()) for name, size in self._counters[pool].items()})

    def obstacle(self, request: DraRequest) -> str:
        """What keeps us from deciding the request, on any node."""
        if request not in self._obstacles:
            if len(self._obstacles) >= _MOST_REQUESTS:
                self._obstacles.clear()
            self._obstacles[request] = set(self._pools), {}
        unchecked, found = self._obstacles[request]
        while unchecked:
            found.pop(node := unchecked.pop(), None)
            if text := next(filter(None, map(request.obstacle, self.devices(node))), None):
                found[node] = text
        return min(found.values(), default="")

    def _read(self, pool: Pool) -> set[str]:
        before = self._usable.pop(pool, {})
        self._counters.pop(pool, None)
        for node, devices in before.items():
            self._pools[node].remove(pool)
            if not self._pools[node]:
                del self._pools[node]
            for each in devices:
                del self.node_of[each.id]
        slices = [self._objects.resource_slices[key] for key in sorted(self._slices.at(pool))]
        newest = max((each.generation for each in slices), default=0)
        slices = [each for each in slices if each.generation == newest]
        devices = [device for each in slices for device in each.devices]
        counters = {name: size for each in slices for name, size in each.counters.items()}
        valid = len({each.id for each in devices}) == len(devices)
        valid &= all(each.counters.keys() <= counters.keys() for each in devices)
        if devices and valid and len(slices) == slices[0].slices_in_pool:
            self._usable[pool], self._counters[pool] = {}, thousandths(counters, counter_prefix(*pool))
            for each in _with_spanning_marked(devices):
                node = self.node_of[each.id] = each.node or SEVERAL_NODES
                self._usable[pool].setdefault(node, []).append(each)
                self._pools.setdefault(node, set()).add(pool)
        return {*before, *self._usable.get(pool, ())}


def _with_spanning_marked(devices: list[SliceDevice]) -> Iterable[SliceDevice]:
    """Counters are kept for each node, which will not do for one that the devices of several nodes draw on."""
    nodes: dict[str, set[str | None]] = {}
    for each in devices:
        for name in each.counters:
            nodes.setdefault(name, set()).add(each.node)
    for each in devices:
        spans = any(len(nodes[name]) > 1 for name in each.counters)
        yield replace(each, unmodelled="a device whose counters span several nodes") if spans else each
