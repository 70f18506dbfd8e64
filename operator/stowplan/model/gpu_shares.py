"""The GPUs and shares of HAMi, KAI, Volcano and Koordinator, as devices. Stowplan plans with these, and binds none."""

from functools import lru_cache

import msgspec

from stowplan.model import quantity
from stowplan.model.devices import SLOTS, Allocation, Device, DeviceRequest
from stowplan.model.frozen import Labels, Resources, share
from stowplan_optimizer.errors import InputError

GPU = "nvidia.com/gpu"
HAMI, KAI, VOLCANO, KOORDINATOR = "HAMi", "KAI", "Volcano", "Koordinator"
MIB = 2**20
_OF_UNKNOWN_SIZE = "millionths"  # stands for the memory of a card whose size the node does not state
_MOST_CARDS = 128
Cards = tuple[Device, ...]


class GpuShare(DeviceRequest, frozen=True, kw_only=True):
    """Of each card: `memory` bytes, or else a `fraction` of its memory; and a percentage of its `cores`."""

    memory: int = 0
    fraction: float = 0.0
    cores: int = 0
    only: tuple[tuple[str, tuple[str, ...]], ...] = ()  # an attribute, and texts of which it must contain one
    never: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def takes(self, device: Device) -> Resources | None:
        def has(attribute: str, texts: tuple[str, ...]) -> bool:
            value = str(device.attributes.get(attribute, "")).upper()
            return value in texts if attribute == "uuid" else any(text in value for text in texts)

        if device.attributes.get("healthy") is False or (self.memory and "memory" not in device.capacity):
            return None
        if not all(has(*each) for each in self.only) or any(has(*each) for each in self.never):
            return None
        return self.at_least(device)

    def at_least(self, device: Device) -> Resources:
        capacity = device.capacity
        name = "memory" if "memory" in capacity else _OF_UNKNOWN_SIZE
        return _amounts(device, {name: self.memory or int(self.fraction * capacity[name] + 1e-6)}, self.cores)


def _amounts(device: Device, memory: dict[str, int], cores: int) -> Resources:
    """Whoever asks for all of a card's cores has the card alone."""
    amounts = memory | {"cores": cores, SLOTS: device.capacity.get(SLOTS, 0) if cores >= 100 else 1}
    return share({name: amount for name, amount in amounts.items() if amount and name in device.capacity})


def _card(source: str, name: str, memory: int, limits: dict[str, int], **attributes: str | bool) -> Device:
    capacity = share(({"memory": memory} if memory else {_OF_UNKNOWN_SIZE: 10**6}) | limits)
    return Device(name, source, capacity, shareable=True, card=name, attributes=share(attributes))


class _Registered(msgspec.Struct):
    id: str
    count: int = 10
    devmem: int = 0
    devcore: int = 100
    type: str = ""
    health: bool = False  # HAMi leaves it out where it is false
    mode: str = ""


def registered_cards(annotations: Labels) -> Cards:
    """The cards that HAMi's or Volcano's device plugin lists on a node. None, if the list cannot be read."""
    if text := annotations.get("hami.io/node-nvidia-register"):
        return _registered(HAMI, text)
    return _registered(VOLCANO, text) if (text := annotations.get("volcano.sh/node-vgpu-register")) else ()


@lru_cache(maxsize=8192)
def _registered(source: str, text: str) -> Cards:
    fields = ["id", "count", "devmem", "type", "health", "mode"]
    if source == HAMI:
        fields = ["id", "count", "devmem", "devcore", "type", "numa", "health", "index", "mode"]
    try:
        if text.lstrip().startswith("["):
            listed = msgspec.json.decode(text, type=list[_Registered])
        else:
            rows = [dict(zip(fields, row.split(","), strict=False)) for row in text.split(":") if row.strip()]
            listed = msgspec.convert(rows, list[_Registered], strict=False)
    except msgspec.DecodeError:
        return ()
    # A card in MIG mode is cut up by templates that only the scheduler's own configuration holds.
    return tuple(
        _card(
            source,
            each.id,
            max(each.devmem, 0) * MIB,
            {"cores": each.devcore, SLOTS: each.count},
            uuid=each.id,
            type=each.type,
            healthy=each.health and each.mode != "mig",
        )
        for each in listed[:_MOST_CARDS]
    )


@lru_cache(maxsize=1024)
def koordinator_cards(allocatable: Resources) -> Cards:
    """Koordinator lists 100 of `gpu-core` for each card, and numbers the cards from 0."""
    count = min(allocatable.get("koordinator.sh/gpu-core", 0) // 100, _MOST_CARDS)
    memory = allocatable.get("koordinator.sh/gpu-memory", 0) // max(count, 1)
    return tuple(_card(KOORDINATOR, str(number), memory, {"cores": 100}) for number in range(count))


@lru_cache(maxsize=1024)
def kai_cards(count: int, mebibytes: str) -> Cards:
    """KAI shares the device plugin's GPUs, whose size is the node's label nvidia.com/gpu.memory."""
    memory = int(mebibytes) * MIB if mebibytes.isdecimal() and len(mebibytes) < 13 else 0
    return tuple(_card(KAI, str(number), memory, {}) for number in range(min(count, _MOST_CARDS)))


class _Given(msgspec.Struct):
    minor: int = 0
    resources: dict[str, str | int] = {}


def written_allocations(annotations: Labels, cards: Cards) -> tuple[Allocation, ...] | None:
    """What HAMi, Volcano or Koordinator has written on a pod, if it can be read and names only these cards."""
    by_name, source = {card.name: card for card in cards}, cards[0].source
    try:
        if source == KOORDINATOR:
            text = annotations["scheduling.koordinator.sh/device-allocated"]
            listed = msgspec.json.decode(text, type=dict[str, list[_Given]])["gpu"]
            return tuple(_by_koordinator(by_name[str(each.minor)], each) for each in listed) or None
        text = annotations["hami.io/vgpu-devices-allocated" if source == HAMI else "volcano.sh/vgpu-ids-new"]
        rows = [row.split(",") for row in text.replace(";", ":").split(":") if row.strip(", ")]
        found = ((by_name[name.partition("[")[0]], int(memory), int(cores)) for name, _, memory, cores, *_ in rows)
        return (
            tuple(
                Allocation(card.name, _amounts(card, {"memory": max(memory, 0) * MIB}, max(cores, 0)))
                for card, memory, cores in found
            )
            or None
        )
    except (KeyError, ValueError, msgspec.DecodeError, InputError):
        return None


def _by_koordinator(card: Device, given: _Given) -> Allocation:
    amounts = {name.partition("/")[2]: quantity.parse_amount(name, each) for name, each in given.resources.items()}
    ratio, cores = amounts.get("gpu-memory-ratio", 0) / 100, amounts.get("gpu-core", 0)
    memory = amounts.get("gpu-memory", 0) if "memory" in card.capacity else 0
    return Allocation(card.name, GpuShare(source=KOORDINATOR, memory=memory, fraction=ratio, cores=cores).takes(card))
