"""DRA's devices and requests, in the form that the rule for devices counts."""

import re
from collections.abc import Mapping
from functools import lru_cache

from stowplan.model.devices import Device, DeviceRequest
from stowplan.model.dra.cel import SelectorError, selects
from stowplan.model.dra.objects import ClaimRequest, SliceDevice, Traits
from stowplan.model.frozen import EMPTY, FrozenMap, Resources, share
from stowplan.model.selectors import Taint

SOURCE = "DRA"
_MIG_PROFILE = re.compile(r"([1-7])g\.")
_MIG_SLICES = 7
_MANY = 1024


def thousandths(billionths: Mapping[str, int], prefix: str = "") -> Resources:
    """The unit of a Device's amounts. In billionths, a GPU's memory would not fit the optimizer's integers."""
    return share({prefix + name: -(-amount // 10**6) for name, amount in billionths.items()})


def counter_prefix(driver: str, pool: str) -> str:
    return f"{driver}/{pool}/"


class DraDevice(Device, frozen=True, kw_only=True):
    """`taints` are those that keep requests away, from its slice and from DeviceTaintRules."""

    published: SliceDevice
    taints: tuple[Taint, ...] = ()
    plugin_resources: frozenset[str] = frozenset()  # the extended resources that its node lists itself


def device_of(published: SliceDevice, taints: tuple[Taint, ...], plugin_resources: frozenset[str]) -> DraDevice:
    traits = published.traits
    card, gpus = card_of(published)
    return DraDevice(
        name=str(published.id),
        source=SOURCE,
        capacity=thousandths({name: each.value for name, each in traits.capacity.items()}),
        shareable=traits.shareable,
        card=card,
        gpus=gpus,
        counters=thousandths(published.counters, counter_prefix(*published.id[:2])),
        attributes=FrozenMap({each.name: each for each in traits.attributes if each.type}),
        defaults=thousandths({name: each.consumed_by(None) or 0 for name, each in traits.capacity.items()}),
        published=published,
        taints=tuple(each for each in taints if each.effect in ("NoSchedule", "NoExecute")),
        plugin_resources=plugin_resources,
    )


def card_of(published: SliceDevice) -> tuple[str, float]:
    """The GPU drivers of NVIDIA, AMD and Intel are all named `gpu.VENDOR`. NVIDIA's names a partition's card."""
    if not (device := published.id).driver.startswith("gpu."):
        return "", 1.0
    attributes = {each.name.partition("/")[2]: each.value for each in published.traits.attributes}
    profile = _MIG_PROFILE.match(str(attributes.get("profile", "")))
    card = attributes.get("parentUUID") or attributes.get("uuid") or device
    return str(card), int(profile[1]) / _MIG_SLICES if profile else 1.0


@lru_cache(maxsize=16384)
def _known_amounts(request: DeviceRequest, traits: Traits, taints: tuple[Taint, ...]) -> list[Resources | None]:
    """A place for the one answer that holds for all such devices."""
    return []


class DraRequest(DeviceRequest, frozen=True, kw_only=True):
    asked: ClaimRequest
    selectors: tuple[str, ...]  # its class's, and then its own

    def takes(self, device: Device) -> Resources | None:
        if not isinstance(device, DraDevice):
            return None
        known = _known_amounts(self, device.published.traits, device.taints)
        if not known:
            known.append(self._takes(device))
        return known[0]

    def _takes(self, device: DraDevice) -> Resources | None:
        try:
            if self.selects(device) and self.tolerates(device):
                consumed = self.consumed(device)
                return None if consumed is None else thousandths(consumed)
        except SelectorError:  # `obstacle` reports it, and the pod is left to kube-scheduler.
            pass
        return None

    def defers(self, devices: tuple[Device, ...]) -> bool:
        return any(isinstance(each, DraDevice) and self.resource in each.plugin_resources for each in devices)

    def at_least(self, device: Device) -> Resources:
        return share(device.defaults | thousandths(self.asked.capacity))

    def most_on(self, device: DraDevice) -> int:
        """How many times it may fit. Where that is for kube-scheduler to say, the answer is generous."""
        if (amounts := EMPTY if self.obstacle(device) else self.takes(device)) is None:
            return 0
        copies = (device.capacity[name] // amount for name, amount in amounts.items() if amount)
        return min(copies, default=_MANY) if device.shareable else 1

    def selects(self, device: DraDevice) -> bool:
        return all(selects(each, device.published.traits) for each in self.selectors)

    def tolerates(self, device: DraDevice) -> bool:
        return all(any(each.tolerates(taint) for each in self.asked.tolerations) for taint in device.taints)

    def consumed(self, device: DraDevice) -> dict[str, int] | None:
        """In billionths, or None if the device is too small. Of a device that is not shared, a request is a minimum."""
        traits, asked = device.published.traits, self.asked.capacity
        if not asked.keys() <= traits.capacity.keys():
            return None
        found = {}
        for name, capacity in traits.capacity.items():
            if (amount := capacity.consumed_by(asked.get(name))) is None or amount > capacity.value:
                return None
            found[name] = amount
        return found

    def obstacle(self, device: DraDevice) -> str:
        """What, about this device, keeps us from deciding the request."""
        try:
            if self.resource in device.plugin_resources or not self.selects(device):
                return ""
        except SelectorError as error:
            return str(error)
        if self.count is None and not self.tolerates(device):
            return "a claim for all matching devices, of which one is tainted"
        return device.published.unmodelled


@lru_cache(maxsize=4096)
def request_of(
    claim: str, alternatives: tuple[tuple[ClaimRequest, tuple[str, ...]], ...], resource: str = ""
) -> DraRequest:
    """`claim` is the pod's own name for the claim. Each alternative comes with the selectors of its class."""
    (asked, selectors), *others = alternatives
    return DraRequest(
        source=SOURCE,
        name=f"{claim}:{asked.name}",
        count=asked.count,
        resource=resource,
        matching=tuple((f"{claim}:{position}", attribute) for position, attribute in asked.matching),
        otherwise=request_of(claim, tuple(others)) if others else None,
        asked=asked,
        selectors=selectors + asked.selectors,
    )


def alternatives_of(request: DeviceRequest | None) -> list[DraRequest]:
    return [request, *alternatives_of(request.otherwise)] if isinstance(request, DraRequest) else []
