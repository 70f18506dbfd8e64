"""What is free on one node's devices, and the choice of devices for a pod."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import combinations, islice

from stowplan.model.devices import Allocation, Device, DeviceRequest
from stowplan.model.frozen import EMPTY, Resources

Given = tuple[Allocation, ...]
Option = tuple[int, Resources | None]  # a device's position, and the amounts to take of it unless it is taken whole
_MOST_TRIALS = 2000  # of sets of devices for one pod on one node. Beyond that, the node counts as unsuitable.


@lru_cache(maxsize=65536)
def options(request: DeviceRequest, devices: tuple[Device, ...]) -> tuple[Option, ...]:
    """The devices that would serve the request if they were free."""
    found: list[Option] = []
    for position, device in enumerate(devices):
        if device.source == request.source and (amounts := request.takes(device)) is not None:
            if request.whole or not device.shareable:
                found.append((position, None))
            elif all(amount <= device.capacity.get(name, 0) for name, amount in amounts.items()):
                found.append((position, amounts))
    return tuple(found)


class NodeDevices:
    """A node's devices under some allocations. It does not change: `plus` makes another."""

    def __init__(
        self, devices: tuple[Device, ...] = (), counters: Resources = EMPTY, allocations: Iterable[Allocation] = ()
    ) -> None:
        self.devices, self.counters = devices, counters
        self.position = {device.name: position for position, device in enumerate(devices)}
        known = [each for each in allocations if each.device in self.position]
        self.allocations = [*(each for each in known if not each.claim), *{each: 0 for each in known if each.claim}]
        self.used: dict[int, dict[str, int] | None] = {}  # by position: the shares' sum, or None if it is taken whole
        for each in self.allocations:
            used = self.used.setdefault(position := self.position[each.device], {})
            if used is None or each.amounts is None or not devices[position].shareable:
                self.used[position] = None
            else:
                for name, amount in each.amounts.items():
                    used[name] = used.get(name, 0) + amount
        self._chosen: dict[tuple[DeviceRequest, ...], Given | None] = {}

    def plus(self, allocations: Iterable[Allocation]) -> "NodeDevices":
        return NodeDevices(self.devices, self.counters, [*self.allocations, *allocations])

    def emptied(self) -> "NodeDevices":
        return NodeDevices(self.devices, self.counters)

    @cached_property
    def sources(self) -> frozenset[str]:
        return frozenset(device.source for device in self.devices)

    @cached_property
    def parts(self) -> list[float]:
        """How much of each device is allocated, from 0 to 1."""
        return [each.part(self.used[at]) if at in self.used else 0.0 for at, each in enumerate(self.devices)]

    @cached_property
    def cards(self) -> dict[str, float]:
        """How much of each physical GPU is allocated."""
        cards = {device.card: 0.0 for device in self.devices if device.card}
        for device, part in zip(self.devices, self.parts, strict=True):
            if device.card:
                cards[device.card] = min(cards[device.card] + part * device.gpus, 1.0)
        return cards

    def applying(self, requests: tuple[DeviceRequest, ...]) -> tuple[DeviceRequest, ...]:
        """The requests for which no extended resource serves instead on this node."""
        return tuple([each for each in requests if not each.resource or self._serves(each)])

    def _serves(self, request: DeviceRequest) -> bool:
        return request.source in self.sources and not request.defers(self.devices)

    def has_room(self, position: int, amounts: Resources | None) -> bool:
        device = self.devices[position]
        if position not in self.used:
            return not device.counters or all(
                amount <= self._counters_left[name] for name, amount in device.counters.items()
            )
        if amounts is None or (used := self.used[position]) is None:
            return False
        return all(used.get(name, 0) + amount <= device.capacity.get(name, 0) for name, amount in amounts.items())

    def admits(self, allocations: Given) -> bool:
        """Whether these very devices and shares can be had."""
        state = self
        for number, each in enumerate(allocations, 1):
            if (position := self.position.get(each.device)) is None:
                return False
            if not (each.claim and each in state.allocations) and not state.has_room(position, each.amounts):
                return False
            state = state.plus([each]) if number < len(allocations) else state
        return True

    def choose(self, requests: tuple[DeviceRequest, ...]) -> Given | None:
        """Devices for all the requests, each on the fullest that has room, or None. It depends on nothing else."""
        if requests not in self._chosen:
            self._chosen[requests] = self._search(self.applying(requests), {}, iter(range(_MOST_TRIALS)))
        return self._chosen[requests]

    def force(self, requests: tuple[DeviceRequest, ...]) -> Given:
        """For a pod that is on the node whatever the rules say: what fits, or else the emptiest devices, overfilled."""
        if (given := self.choose(requests)) is not None:
            return given
        state, given = self, ()
        for request in self.applying(requests):
            own = [(at, None) for at, device in enumerate(self.devices) if device.source == request.source]
            emptiest = sorted(options(request, self.devices) or own, key=lambda option: state.parts[option[0]])
            given += state.choose((request,)) or self._allocations(request, emptiest[: request.count])
            state = self.plus(given)
        return given

    @cached_property
    def _counters_left(self) -> Counter[str]:
        left = Counter(self.counters)
        for position in self.used:
            left.subtract(self.devices[position].counters)
        return left

    def _search(
        self, requests: Sequence[DeviceRequest], agreed: dict[str, Hashable], trials: Iterator[int]
    ) -> Given | None:
        if not requests:
            return ()
        request: DeviceRequest | None = requests[0]
        while request:
            for (picked, values), _ in zip(self._sets(request, agreed), trials, strict=False):
                given = self._allocations(request, picked)
                if self.counters and not self.admits(given):
                    continue
                if len(requests) == 1:
                    return given
                if (rest := self.plus(given)._search(requests[1:], values, trials)) is not None:
                    return given + rest
            request = request.otherwise
        return None

    def _sets(
        self, request: DeviceRequest, agreed: dict[str, Hashable]
    ) -> Iterator[tuple[Sequence[Option], dict[str, Hashable]]]:
        """Each set of free devices that serves the request, with the values on which later devices must agree."""
        eligible = options(request, self.devices)
        count = len(eligible) if request.count is None else request.count
        free = sorted((option for option in eligible if self.has_room(*option)), key=self._tightness)
        groups: dict[tuple[Hashable, ...], list[Option]] = {}
        for option in free:
            attributes = self.devices[option[0]].attributes
            groups.setdefault(tuple([attributes.get(name) for _, name in request.matching]), []).append(option)
        for values, group in groups.items() if eligible else ():
            own = {constraint: value for (constraint, _), value in zip(request.matching, values, strict=True)}
            if None not in values and all(agreed.get(name, value) == value for name, value in own.items()):
                if self.counters and len(apart := self._first_that_fit(group, count)) == count:
                    yield apart, agreed | own  # Most combinations of partitions overlap, and would use up the trials.
                yield from ((picked, agreed | own) for picked in islice(combinations(group, count), _MOST_TRIALS))

    def _first_that_fit(self, group: Sequence[Option], count: int) -> list[Option]:
        state, picked = self, list[Option]()
        for position, amounts in group:
            if len(picked) < count and state.has_room(position, amounts):
                picked.append((position, amounts))
                state = state.plus([Allocation(self.devices[position].name, amounts)])
        return picked

    def _tightness(self, option: Option) -> tuple[float, float]:
        """Shares fill a device, and partitions a card, before another is begun."""
        position, amounts = option
        device = self.devices[position]
        return -self.parts[position] - device.part(amounts), -self.cards.get(device.card, 0.0)

    def _allocations(self, request: DeviceRequest, picked: Sequence[Option]) -> Given:
        return tuple([Allocation(self.devices[position].name, amounts, request.name) for position, amounts in picked])
