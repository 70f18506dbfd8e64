"""States devices and requests to the optimizer. Counters, matching attributes and alternatives are left to the rule."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from itertools import islice
from typing import Any

from stowplan.model.devices import Allocation, DeviceRequest
from stowplan.model.frozen import EMPTY, Resources
from stowplan.model.node_devices import Given, NodeDevices, options
from stowplan.model.objects import Pod
from stowplan.translation import NODE, PodClass, ProblemBuilder
from stowplan_optimizer.problem import MOST_DEVICES

Ask = tuple[DeviceRequest, ...]  # one request, or those of several sources that stand for one extended resource
Sizes = dict[int, Resources | None]  # by the position of each eligible device
_LARGEST = 10**18
_TOLERANCE = 0.01  # of a device, by which a pod may hold less than it asks for


class DeviceProblem:
    """`base` gives a node's devices without the task's pods, and `known` the devices that a pod has on a node."""

    def __init__(
        self,
        builder: ProblemBuilder,
        requests: Callable[[Pod], tuple[DeviceRequest, ...]],
        base: Callable[[str], NodeDevices],
        known: Callable[[Pod, str], Given | None],
    ) -> None:
        self._builder, self._base, self._known = builder, base, known
        self._asks = {each: asks for each in builder.classes if (asks := _asks(requests(each.sample)))}
        self._all = list(dict.fromkeys(ask for asks in self._asks.values() for ask in asks))
        self._names: dict[Hashable, str] = {}  # devices that every ask treats alike have one name
        self._sizes: dict[Ask, dict[str, Resources | None]] = {ask: {} for ask in self._all}  # by name

    def state(self) -> None:
        builder, residents = self._builder, defaultdict(list)
        for each in self._asks:
            for pod, home in zip(each.pods, each.homes, strict=False):
                residents[home].append((pod, each))
        for node in builder.nodes if self._asks else ():
            if not self._add_node(node, residents[node]):
                # What runs here is not as it was asked for, or is too much. It may stay, and no more may come.
                self._add_unlimited(node, self._all, 0, residents[node])
                builder.close(() if builder.task.relaxed else self._asks, NODE, [node])
        present = {each["name"] for listed in builder.devices.values() for each in listed}
        builder.shares = [self._share(ask, present) for ask in self._all]
        numbers = {ask: number for number, ask in enumerate(self._all)}
        for each, asks in self._asks.items():
            each.shares = tuple(numbers[ask] for ask in asks)

    def _add_node(self, node: str, residents: list[tuple[Pod, PodClass]]) -> bool:
        base, allocatable = self._base(node), self._builder.nodes[node].allocatable
        own = {ask: applying[0] for ask in self._all if (applying := base.applying(ask))} if base.devices else {}
        sizes = {ask: found for ask, request in own.items() if (found := dict(options(request, base.devices)))}
        listed: list[dict[str, Any]] = []
        number: dict[str, int] = {}
        for at, device in enumerate(base.devices):
            if (used := base.used.get(at, EMPTY)) is None:
                continue
            served = tuple(
                [
                    (ask, size[at])
                    for ask, size in sizes.items()
                    if at in size and (size[at] is not None or at not in base.used)
                ]
            )
            if served:
                left = {
                    name: min(max(whole - used.get(name, 0), 0), _LARGEST) for name, whole in device.capacity.items()
                }
                number[device.name] = len(listed)
                listed.append({"name": self._name(served), "capacity": left})
        plain = [ask for ask in self._all if ask not in own and ask[0].resource in allocatable]
        if len(listed) + max(map(_count, plain), default=0) > MOST_DEVICES:
            return False
        self._builder.devices[node] = listed  # Equal neighbours are not merged, so that positions are numbers.
        self._add_unlimited(node, plain, len(listed), [])
        taken: list[Allocation] = []
        for pod, each in residents:
            if (given := self._known(pod, node)) is None:
                given = base.plus(taken).force(sum(self._asks[each], ()))
            rest = iter(given)
            numbers = self._builder.current_devices[pod.key] = []
            for ask in self._asks[each]:
                if ask in plain:
                    numbers += range(len(listed), len(listed) + _count(ask))
                    continue
                held = {one.device: one for one in islice(rest, _count(ask)) if one.device in number}
                if sum(_is_as_asked(base, one, sizes.get(ask, {})) for one in held.values()) < _count(ask):
                    return False
                numbers += [number[name] for name in held]
                taken += [Allocation(name, sizes[ask][base.position[name]]) for name in held]
        return base.admits(tuple(taken))

    def _add_unlimited(self, node: str, asks: list[Ask], first: int, residents: list[tuple[Pod, PodClass]]) -> None:
        """After the `first` devices, some that hold any number of these asks."""
        if asks:
            entry = {"name": self._name(tuple((ask, EMPTY) for ask in asks)), "count": max(map(_count, asks))}
            self._builder.devices[node] = [*self._builder.devices.get(node, ())[:first], entry]
        for pod, each in residents:
            self._builder.current_devices[pod.key] = [k for ask in self._asks[each] for k in range(_count(ask))]

    def _name(self, served: tuple[tuple[Ask, Resources | None], ...]) -> str:
        if (name := self._names.get(served)) is None:
            name = self._names[served] = f"d{len(self._names)}"
            for ask, size in served:
                self._sizes[ask][name] = size
        return name

    def _share(self, ask: Ask, present: set[str]) -> dict[str, Any]:
        sizes = {name: size for name, size in self._sizes[ask].items() if name in present}
        shared = {
            name: {key: min(amount, _LARGEST) for key, amount in size.items()}
            for name, size in sizes.items()
            if size is not None
        }
        return {"count": _count(ask), "only": list(sizes), "perDevice": shared}


def _asks(requests: tuple[DeviceRequest, ...]) -> tuple[Ask, ...]:
    asks: dict[Hashable, Ask] = {}
    for position, each in enumerate(requests):
        if not each.otherwise:
            key: Hashable = (each.resource, each.count) if each.resource else position
            if any(other.source == each.source for other in asks.get(key, ())):
                key = position
            asks[key] = (*asks.get(key, ()), each)
    return tuple(asks.values())


def _count(ask: Ask) -> int:
    return min(ask[0].count or 1, MOST_DEVICES)


def _is_as_asked(base: NodeDevices, given: Allocation, sizes: Sizes) -> bool:
    device = base.devices[at := base.position[given.device]]
    return at in sizes and device.part(given.amounts) >= device.part(sizes[at]) - _TOLERANCE
