"""The kinds of GPU pod that a cluster has, running or waiting. They stand for the pods that are still to come."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from stowplan.model.devices import DeviceRequest, GpuCounts
from stowplan.model.dra.requests import SOURCE as DRA
from stowplan.model.frozen import Resources
from stowplan.model.gpu_shares import GPU, KAI
from stowplan.model.indexes import bump
from stowplan.model.machines import gpu_units, is_gpu, physical_gpus
from stowplan.model.node_devices import NodeDevices
from stowplan.model.objects import Node, Pod

BESIDE = ("cpu", "memory")  # what a GPU is of no use without
_TINY = 1e-9


class GpuAsk(NamedTuple):
    """What a pod asks of a node's GPUs: extended resources, devices, or either."""

    resources: tuple[tuple[str, int], ...]
    devices: tuple[DeviceRequest, ...]

    def parts(self, node: Node, devices: NodeDevices, used: Mapping[str, int]) -> list[float]:
        """How much it would take of each card that it is given on the node. None, if there is no room."""
        if requests := devices.applying(self.devices):
            given = [(devices.devices[devices.position[each.device]], each) for each in devices.choose(requests) or ()]
            return [device.gpus * device.part(each.amounts) for device, each in given if device.card]
        if any(used.get(name, 0) + amount > node.allocatable.get(name, 0) for name, amount in self.resources):
            return []
        units = gpu_units(node)
        return [units[name] for name, amount in self.resources for _ in range(min(amount, 1024))]


@lru_cache(maxsize=8192)
def gpu_resources(requests: Resources) -> tuple[tuple[str, int], ...]:
    return tuple((name, amount) for name, amount in requests.items() if is_gpu(name))


class GpuKind(NamedTuple):
    ask: GpuAsk
    cpu: int
    memory: int
    nodes: object  # the pod's NodeFilter


class GpuDemand:
    """Counts the pods of each kind. Daemons, and pods that have ended or are ending, do not count."""

    def __init__(self) -> None:
        self.counts: dict[GpuKind, int] = {}
        self.samples: dict[GpuKind, Pod] = {}
        self.changes = 0  # of the counts, so that a reader can tell how stale its copy is
        self._kind_of: dict[str, GpuKind] = {}
        self._sizes: dict[GpuAsk, list[tuple[int, int]]] | None = None

    def __len__(self) -> int:
        return len(self._kind_of)

    def __contains__(self, key: str) -> bool:
        return key in self._kind_of

    def put(self, pod: Pod, requests: tuple[DeviceRequest, ...]) -> None:
        """`requests` are only those for GPUs."""
        ask = GpuAsk(gpu_resources(pod.requests), requests)
        if not any(ask) or pod.finished or not pod.keeps_node:
            self.remove(pod.key)
            return
        kind = GpuKind(ask, pod.requests.get("cpu", 0), pod.requests.get("memory", 0), pod.constraints.nodes)
        if self._kind_of.get(pod.key) != kind:
            self.remove(pod.key)
            self._kind_of[pod.key] = kind
            self.changes += 1
            if bump(self.counts, kind, 1) == 1:
                self.samples[kind], self._sizes = pod, None

    def remove(self, key: str) -> None:
        if kind := self._kind_of.pop(key, None):
            self.changes += 1
            if not bump(self.counts, kind, -1):
                self._sizes = None
                del self.samples[kind]

    def count(self, node: Node, devices: NodeDevices, used: Mapping[str, int]) -> GpuCounts:
        """`used` are the summed requests of the node's pods."""
        total, allocated = allocated_gpus(node, devices, used)
        if (free := total - allocated) < _TINY or not self.counts:
            return GpuCounts(total, allocated, free)
        left = [max(node.allocatable.get(name, 0) - used.get(name, 0), 0) for name in BESIDE]
        fed, smallest = 0.0, 1.0  # the GPUs that the CPU and memory suffice for, and the least that a pod takes of one
        for ask, sizes in self._least_sizes().items():
            copies = max(
                min(room // need if need else 10**6 for room, need in zip(left, size, strict=True)) for size in sizes
            )
            if copies and (parts := ask.parts(node, devices, used)):
                fed, smallest = max(fed, copies * sum(parts)), min(smallest, *parts)
        scraps = sum(1 - part for part in devices.cards.values() if 1 - part < smallest - _TINY)
        return GpuCounts(total, allocated, free, round(max(free - fed, scraps, 0.0), 9))

    def _least_sizes(self) -> dict[GpuAsk, list[tuple[int, int]]]:
        """For each ask, the CPU and memory of its pods, without those that are larger than another in both."""
        if self._sizes is None:
            self._sizes = {}
            for kind in sorted(self.counts, key=lambda kind: (kind.cpu, kind.memory)):
                sizes = self._sizes.setdefault(kind.ask, [])
                if not sizes or kind.memory < sizes[-1][1]:
                    sizes.append((kind.cpu, kind.memory))
        return self._sizes


def allocated_gpus(node: Node, devices: NodeDevices, used: Mapping[str, int]) -> tuple[float, float]:
    """The node's physical GPUs, and how many of them are allocated."""
    cards = devices.cards
    if cards and KAI in devices.sources:  # Its cards are the device plugin's GPUs, which may be time slices.
        unit = gpu_units(node).get(GPU, 1.0)
        return round(len(cards) * unit, 9), round(sum(cards.values()) * unit, 9)
    # Beside DRA a device plugin may hand out the same cards. The other sources count its GPUs themselves.
    units = gpu_units(node) if not cards or (devices.sources == {DRA} and GPU in node.allocatable) else {}
    total = float(len(cards) or (physical_gpus(node) if units else 0))
    listed = sum(used.get(name, 0) * unit for name, unit in units.items())
    return total, round(min(sum(cards.values()) + listed, total), 9)
