"""Devices, such as GPUs, in one form for every source: what a node has, what a pod asks for, and what it is given."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from stowplan.model.frozen import EMPTY, FrozenMap, Resources, Value

if TYPE_CHECKING:
    from stowplan.model.objects import Node, Pod, Record
    from stowplan.model.placement_index import PlacementIndex

SLOTS = "(slots)"  # a capacity that limits how many share a device, and says nothing of how full it is


class Device(Value, frozen=True):
    """One that is not `shareable` goes to one request, whatever that takes of it."""

    name: str  # unique on its node
    source: str  # the `name` of its DeviceSource
    capacity: Resources = EMPTY
    shareable: bool = False
    card: str = ""  # the physical GPU that it is, or is a partition of. Empty if it is no GPU.
    gpus: float = 1.0  # how much of that card it is
    counters: Resources = EMPTY  # what it takes of its node's `DeviceSource.counters` while it is in use
    attributes: FrozenMap[Hashable] = EMPTY
    defaults: Resources = EMPTY  # what a share takes of each capacity that it does not name

    def part(self, amounts: Mapping[str, int] | None) -> float:
        """How much of the device these amounts are, by the capacity of which they take most."""
        if amounts is None or not self.shareable:
            return 1.0
        parts = (amounts.get(name, 0) / whole for name, whole in self.capacity.items() if whole and name != SLOTS)
        return min(max(parts, default=0.0), 1.0)


class DeviceRequest(Value, frozen=True, kw_only=True):
    """Asks for `count` different devices of one node. A source subclasses it, to say which devices will do.

    Answers are cached by value, so a request holds all that they depend on, and nothing that tells replicas apart.
    """

    source: str
    name: str = ""
    count: int | None = 1  # None asks for every eligible device of the node, and at least one
    whole: bool = False  # it shares with nobody, even a device that is shareable
    resource: str = ""  # an extended resource that serves instead, on a node that has no device of this source
    matching: tuple[tuple[str, str], ...] = ()  # a constraint and an attribute, on which all its devices must agree
    otherwise: "DeviceRequest | None" = None  # what is asked for if this cannot be had

    def takes(self, device: Device) -> Resources | None:
        """What it would use of the capacity of one of its source's devices, or None if that is not eligible."""
        return device.capacity

    def defers(self, devices: tuple[Device, ...]) -> bool:
        """Whether its `resource` serves instead, although the node has devices of its source."""
        return False

    def at_least(self, device: Device) -> Resources:
        """No more than it `takes` of any shareable device with this capacity. Closer figures make searches quicker."""
        return EMPTY


class Allocation(Value, frozen=True):
    """A device, or a share of one, that is in use. Equal ones that name a `claim` count once, whoever reports them."""

    device: str
    amounts: Resources | None = None  # None for the whole device
    request: str = ""  # the `name` of the DeviceRequest
    claim: str = ""  # and the place among that claim's results


class GpuCounts(NamedTuple):
    """In physical cards. `stranded` is the part of `free` that none of the cluster's GPU pods could use."""

    total: float = 0.0
    allocated: float = 0.0
    free: float = 0.0
    stranded: float = 0.0


class DeviceSource:
    """Reads one way in which a cluster states its devices. The rule in rules/devices.py does all the counting."""

    name = ""

    def __init__(self, index: "PlacementIndex") -> None:
        self.index = index

    def tracks(self, pod: "Pod") -> bool:
        """Whether such a pod may have `requests` or be `shown` any device. It must be quick for one that has none."""
        return False

    def observe(self, old: "Record | None", new: "Record | None") -> Iterable[str]:
        """An object has changed, other than a pod that no source `tracks`.

        Returns the nodes for which any answer below may differ now. A changed Node or Pod need not name its own.
        """
        return ()

    def devices(self, node: "Node") -> tuple[Device, ...]:
        return ()

    def counters(self, node: "Node") -> Resources:
        """What the partitions of the node's devices draw on."""
        return EMPTY

    def resources(self, node: "Node") -> Resources:
        """The extended resources that its devices serve and the node does not list, each with the most that can fit."""
        return EMPTY

    def requests(self, pod: "Pod") -> tuple[DeviceRequest, ...]:
        """What the pod, or its replacement, must be given on a node where it is `shown` nothing."""
        return ()

    def shown(self, pod: "Pod", node: str) -> tuple[Allocation, ...] | None:
        """All that the cluster shows the pod to have on this node, or None. It is free again if the pod leaves."""
        return None

    def held(self, node: str) -> Iterable[Allocation]:
        """What is in use on the node whichever pods are placed there, such as a claim that is allocated to no pod."""
        return ()
