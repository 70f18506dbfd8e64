"""The devices of an instance as arrays, and the devices that a placement's copies get.

Shapes: M models (devices of one name and capacity), Z distinct shares, the largest first, and Q resources of a device.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from stowplan_optimizer.errors import InputError
from stowplan_optimizer.instance.arrays import NOWHERE, Bools, Floats, Ints, Lists, offsets, owners
from stowplan_optimizer.instance.device_packing import DEVICE, pack_host
from stowplan_optimizer.problem import Device, Host, Item, Share

Numbers = tuple[int, ...]  # the devices of one copy, in the order of its shares
Contents = tuple[tuple[int, int], ...]  # the items on a host, with their copies
# The last resource counts seats: a share takes one, and whoever takes a device whole takes them all.
_SEATS = 2.0**40
_TRIES = 200_000
_MOST_CELLS = 50_000_000


class DeviceTable:
    def __init__(self, hosts: Sequence[Host], items: Sequence[Item], host_type: Ints, home: Ints) -> None:
        self._host_type = host_type
        models = {_key(each): each for host in hosts for each in host.devices}
        shares = {each.model_dump_json(): each for item in items for each in item.devices}
        self.resources = sorted({name for each in models.values() for name in each.capacity})
        if len(models) * len(shares) * (len(self.resources) + 1) > _MOST_CELLS:
            raise InputError(f"too large: {len(models):,} kinds of device by {len(shares):,} kinds of share")
        width = len(self.resources) + 1
        capacity = [[*(each.capacity.get(name, 0) for name in self.resources), _SEATS] for each in models.values()]
        self.capacity: Floats = np.array(capacity, np.float64).reshape(-1, width)  # [M, Q]
        self.room: Floats = self.capacity + np.minimum(self.capacity * 1e-9, 0.25) / 2
        rows = [[self._need(share, model) for share in shares.values()] for model in models.values()]
        need = np.array(rows, np.float64).reshape(len(models), len(shares), width)
        need[(need > self.room[:, None]).any(axis=2)] = np.inf
        parts = (need / self.room[:, None].clip(1e-300)).max(axis=2).min(axis=0, initial=np.inf)
        order = np.argsort(-parts, kind="stable")
        self.need: Floats = np.ascontiguousarray(need[:, order])  # [M, Z, Q] infinite where the share may not lie
        self.count: Ints = np.array([each.count for each in shares.values()], np.int32)[order]  # [Z]
        number = dict(zip(np.array(list(shares), object)[order], range(len(shares)), strict=True))
        self.shares = Lists.of([[number[each.model_dump_json()] for each in item.devices] for item in items])  # [I]
        position = {key: k for k, key in enumerate(models)}
        self.models = Lists.of(  # [T] the model of each device
            [[position[_key(each)] for each in host.devices for _ in range(each.count)] for host in hosts]
        )
        self._copy_item = owners(starts := offsets([item.count for item in items]))
        self.pins: dict[tuple[int, int], list[Numbers]] = defaultdict(list)  # by item and home
        for index, item in enumerate(items):
            for copy, numbers in enumerate(item.current_devices, starts[index]):
                self.pins[index, int(home[copy])].append(tuple(numbers))
        self._pinned = {host for _, host in self.pins}
        self._packed = lru_cache(maxsize=100_000)(self._pack)

    def _need(self, share: Share, device: Device) -> list[float]:
        size = share.size_on(device)
        allowed = share.only is None or device.name in share.only
        if not allowed or any(amount and name not in self.resources for name, amount in (size or {}).items()):
            return [np.inf] * (len(self.resources) + 1)
        amounts = device.capacity if size is None else size
        return [*(amounts.get(name, 0) for name in self.resources), _SEATS if size is None else 1]

    @property
    def flat_need(self) -> Floats:
        """[M Z, Q]"""
        return self.need.reshape(-1, self.need.shape[2])

    @property
    def whole(self) -> Bools:
        """[M, Z]"""
        found: Bools = self.need[:, :, -1] == _SEATS
        return found

    def by_type(self, amounts: Floats) -> Floats:
        """[T] the sum, over a host's devices, of an amount for each model."""
        return np.bincount(owners(self.models.start), amounts[self.models.values], len(self.models.start) - 1).astype(
            np.float64
        )

    def by_item(self, amounts: Floats) -> Floats:
        """[I] the sum, over the devices that a copy takes, of an amount for each share."""
        each = (amounts * self.count)[self.shares.values]
        return np.bincount(owners(self.shares.start), each, len(self.shares.start) - 1).astype(np.float64)

    def suitable(self, shares: Numbers) -> Bools:
        """[H] the hosts that have enough devices on which each of these shares may lie."""
        enough = [self.by_type(np.isfinite(self.need[:, z, 0]) * 1.0) >= self.count[z] for z in shares]
        found: Bools = np.all(enough, axis=0)[self._host_type]
        return found

    def holds(self, placement: Ints) -> bool:
        return all(self.pack(host, contents) is not None for host, contents in self._contents(placement))

    def pack(self, host: int, contents: Contents) -> dict[int, list[Numbers]] | None:
        """For each item, the devices of its copies, first of those that stay. None if no way was found."""
        return self._packed(int(self._host_type[host]), host if host in self._pinned else NOWHERE, contents)

    def numbers(self, placement: Ints) -> dict[int, list[list[int]]]:
        """By item, the devices of each copy that a valid placement has placed."""
        packed = {host: self.pack(host, contents) or {} for host, contents in self._contents(placement)}
        left = {(item, host): iter(own) for host, found in packed.items() for item, own in found.items()}
        numbers = defaultdict(list)
        for pair in self._pairs(placement):
            numbers[pair[0]].append(list(next(left[pair])) if pair in left else [])
        return numbers

    def _pairs(self, placement: Ints) -> Iterator[tuple[int, int]]:
        using = (placement != NOWHERE) & (np.diff(self.shares.start) > 0)[self._copy_item]
        return zip(self._copy_item[using].tolist(), placement[using].tolist(), strict=True)

    def _contents(self, placement: Ints) -> Iterator[tuple[int, Contents]]:
        held = defaultdict(list)
        for (item, host), copies in Counter(self._pairs(placement)).items():
            held[host].append((item, copies))
        return ((host, tuple(contents)) for host, contents in held.items())

    def _pack(self, entry: int, host: int, contents: Contents) -> dict[int, list[Numbers]] | None:
        models = self.models.row(entry)
        free, given = self.room[models], {item: self.pins.get((item, host), [])[:copies] for item, copies in contents}
        units: list[tuple[int, int, int]] = []
        for item, copies in contents:
            own = [(z, k, NOWHERE) for z in self.shares.row(item).tolist() for k in range(self.count[z])]
            units += own * (copies - len(given[item]))
            for numbers in given[item]:
                for (share, _, _), device in zip(own, numbers, strict=True):
                    free[device] -= self.need[models[device], share]
        order = sorted(range(len(units)), key=lambda at: units[at][0])
        table = np.array([units[at] for at in order], np.int32).reshape(-1, 3)
        rows = (models * len(self.count)).astype(np.int32)
        if (free < 0).any() or not pack_host(free, rows, self.flat_need, table, _TRIES):
            return None
        chosen = iter(table[np.argsort(order), DEVICE].tolist())
        for item, copies in contents:
            width = int(self.count[self.shares.row(item)].sum())
            given[item] += [tuple(next(chosen) for _ in range(width)) for _ in range(copies - len(given[item]))]
        return given


def _key(device: Device) -> tuple[str, frozenset[tuple[str, float]]]:
    return device.name, frozenset(device.capacity.items())
