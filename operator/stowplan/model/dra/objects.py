"""The objects of resource.k8s.io, trimmed. Quantities are in billionths, so that their sums are exact."""

from typing import NamedTuple

from stowplan.model.frozen import EMPTY, FrozenMap, Resources, Value
from stowplan.model.objects import Node, Owner, Record, Versioned
from stowplan.model.selectors import NodeSelector, Taint, Toleration

FINALIZER = "resource.kubernetes.io/delete-protection"
EXTENDED_RESOURCE_CLAIM = "resource.kubernetes.io/extended-resource-claim"


class DeviceId(NamedTuple):
    driver: str
    pool: str
    name: str

    def __str__(self) -> str:
        return "/".join(self)


class Attribute(Value, frozen=True):
    name: str  # with its domain
    type: str  # int, bool, string or version; empty for a list
    value: int | bool | str = ""


class Capacity(Value, frozen=True):
    """One capacity of a device, with the policy for requests of it."""

    value: int
    default: int | None = None
    valid_values: tuple[int, ...] = ()
    minimum: int | None = None
    maximum: int | None = None
    step: int | None = None

    def consumed_by(self, asked: int | None) -> int | None:
        """A request rounded up as the policy says, or None if it allows no amount so large."""
        if asked is None:
            return self.value if self.default is None else self.default
        if self.valid_values:
            return min((each for each in self.valid_values if each >= asked), default=None)
        if self.minimum is not None:
            asked = max(asked, self.minimum)
            asked += (self.minimum - asked) % (self.step or 1)
        return asked if self.maximum is None or asked <= self.maximum else None


class Traits(Value, frozen=True):
    """All that a selector can see of a device."""

    driver: str
    attributes: tuple[Attribute, ...] = ()
    capacity: FrozenMap[Capacity] = EMPTY  # by the names that the slice gives them, which may lack the domain
    shareable: bool = False  # allowMultipleAllocations


class SliceDevice(Value, frozen=True):
    """`unmodelled` names what only kube-scheduler can check before the device is given out."""

    id: DeviceId
    traits: Traits
    node: str | None  # None if several nodes can reach it
    taints: tuple[Taint, ...] = ()
    counters: Resources = EMPTY  # what it takes of its pool's, each named `counter set/counter`
    unmodelled: str = ""


class ResourceSlice(Record, frozen=True):
    driver: str
    pool: str
    generation: int = 0
    slices_in_pool: int = 1
    devices: tuple[SliceDevice, ...] = ()
    counters: Resources = EMPTY


class DeviceTaintRule(Record, frozen=True):
    taint: Taint
    selects: tuple[str | None, str | None, str | None] | None  # driver, pool and device, where None is any

    def covers(self, device: DeviceId) -> bool:
        return bool(self.selects) and all(a in (None, b) for a, b in zip(self.selects or (), device, strict=True))


class DeviceClass(Record, frozen=True):
    selectors: tuple[str, ...] = ()
    config: bytes = b"[]"  # as JSON, since it is only copied to allocations
    extended_resource: str = ""
    created: float = 0.0


class ClaimRequest(Value, frozen=True):
    name: str  # `request/subrequest` for one of `firstAvailable`
    device_class: str
    count: int | None = 1  # None for all matching devices
    selectors: tuple[str, ...] = ()
    capacity: Resources = EMPTY
    tolerations: tuple[Toleration, ...] = ()
    matching: tuple[tuple[int, str], ...] = ()  # the position and attribute of each matchAttribute that covers it


class ClaimSpec(Value, frozen=True):
    """Each request is its alternatives, in order. `unmodelled` names a field that only kube-scheduler can satisfy."""

    requests: tuple[tuple[ClaimRequest, ...], ...] = ()
    unmodelled: str = ""


class ResourceClaimTemplate(Record, frozen=True):
    spec: ClaimSpec


class AllocatedDevice(Value, frozen=True):
    request: str
    id: DeviceId
    consumed: Resources | None = None  # None if it has the whole device


class AllocationResult(Value, frozen=True):
    """It leaves out devices with admin access, which stay free for others."""

    devices: tuple[AllocatedDevice, ...] = ()
    nodes: NodeSelector | None = None
    unmodelled: str = ""


class ResourceClaim(Versioned, frozen=True):
    spec: ClaimSpec
    allocation: AllocationResult | None = None
    reserved_for: tuple[str, ...] = ()  # UIDs
    owner: Owner | None = None
    protected: bool = False  # it has the finalizer, which says that a scheduler allocated it
    extended: bool = False  # a scheduler made it for its owner's extended resources

    def is_on(self, node: Node) -> bool:
        """Whether it is allocated, and a pod on this node can use its devices."""
        found = self.allocation
        return found is not None and (found.nodes is None or found.nodes.matches(node.key, node.labels))
