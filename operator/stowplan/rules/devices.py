"""A pod's device requests must be met by the devices of its node, and each share must fit on one device.

A pod has the devices that the cluster shows it to have. Any other is given the fullest devices that have room, in the
order in which pods come, so a plan's steps need not name them.
"""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeVar

from stowplan.model.devices import SLOTS, Device, DeviceRequest, DeviceSource, GpuCounts
from stowplan.model.dra.gpu_requests import GpuRequests
from stowplan.model.dra.source import DraSource
from stowplan.model.frozen import EMPTY, Resources, share
from stowplan.model.gpu_demand import GpuAsk, GpuDemand, gpu_resources
from stowplan.model.indexes import Buckets, bump
from stowplan.model.machines import mig_part
from stowplan.model.node_devices import Given, NodeDevices, options
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.refusals import Refusal
from stowplan.model.shared_gpus import SharedGpus
from stowplan.rules.base import PlacementRule
from stowplan.rules.device_problem import DeviceProblem
from stowplan.translation import ProblemBuilder

SOURCES: tuple[type[DeviceSource], ...] = (SharedGpus, DraSource)
NAME = "devices"
Requests = tuple[DeviceRequest, ...]
_Source = TypeVar("_Source", bound=DeviceSource)
_NO_DEVICES = NodeDevices()
_UNITS = 10**6  # of one device, in the rows of the NodeTable


class _Running(NamedTuple):
    """What the sources say of a pod on its own node."""

    pod: Pod
    requests: Requests
    shown: Given | None


class DevicesRule(PlacementRule):
    """`ClusterState.devices`. Ask it what a pod was `given`, and for the `gpus` of a node."""

    def start(self) -> None:
        self.sources = [source(self.index) for source in SOURCES]
        self.gpu_demand = GpuDemand()
        self.assumed: dict[str, tuple[str, Given]] = {}
        """By pod: the node and the devices that were chosen for it. They last until it is moved or `release`d."""
        self.guessed: dict[str, Given] = {}
        """By pod: the devices that it is taken to have on its own node, where the cluster does not show them."""
        self._users: Buckets[str, str] = Buckets()  # by node
        self._tracked: set[str] = set()
        self._bare: dict[str, NodeDevices] = {}  # by node that has devices: with only what no pod holds
        self._now: dict[str, NodeDevices] = {}
        self._given: dict[str, Given] = {}  # of the placed pods, on the nodes that are not `_unread`
        self._unread: set[str] = set()
        self._held_unread: set[str] = set()  # nodes whose `_bare` may lack a change of what is held
        self._running: dict[str, dict[str, _Running]] = {}  # by node and pod, until the node or its objects change
        self._models: dict[Device, int] = {}  # how many devices there are of each source and capacity
        self._demands: dict[Requests, Resources] = {}
        self._cards_taken: dict[Requests, float] = {}
        self._for_gpus = GpuRequests(self._bare)
        self._demand_is_stale = False

    def source(self, kind: type[_Source]) -> _Source:
        return next(source for source in self.sources if isinstance(source, kind))

    # Questions

    def requests(self, pod: Pod) -> Requests:
        node = pod.node_name
        return self._at_home(pod, node).requests if node and node in self._bare else self._requests(pod)

    def _at_home(self, pod: Pod, node: str) -> _Running:
        known = self._running.setdefault(node, {})
        if (found := known.get(pod.key)) is None or found.pod is not pod:
            found = known[pod.key] = _Running(pod, self._requests(pod), self._shown(pod, node))
        return found

    def _requests(self, pod: Pod) -> Requests:
        found: Requests = ()
        for source in self.sources:
            if source.tracks(pod):
                found += source.requests(pod)
        return found

    def given(self, pod: Pod) -> Given:
        """The devices of a placed pod, in the order of its requests. They may be overfull if no rule was asked."""
        self._read(self.index.node_of(pod) or "")
        return self._given.get(pod.key, ())

    def shown(self, pod: Pod, node: str) -> Given | None:
        """What the cluster itself shows the pod to have on the node."""
        is_home = pod.node_name == node and node in self._bare
        return self._at_home(pod, node).shown if is_home else self._shown(pod, node)

    def _shown(self, pod: Pod, node: str) -> Given | None:
        found = [given for source in self.sources if (given := source.shown(pod, node)) is not None]
        return sum(found, ()) if found else None

    def on(self, node: str) -> NodeDevices:
        """The node's devices, with what is allocated now."""
        if node not in self._bare:
            return _NO_DEVICES
        if node not in self._now:
            self._read(node)
            self._now[node] = self.bare(node).plus(each for key in self._users.at(node) for each in self._given[key])
        return self._now[node]

    def bare(self, node: str) -> NodeDevices:
        """The node's devices as they would be with no pod placed there."""
        if node in self._held_unread:
            self._held_unread.remove(node)
            held = (each for source in self.sources for each in source.held(node))
            self._bare[node] = self._bare[node].emptied().plus(held)
        return self._bare.get(node, _NO_DEVICES)

    @property
    def nodes(self) -> Collection[str]:
        """Those that have devices. A node whose GPUs are only an extended resource has none."""
        return self._bare.keys()

    def gpus(self, node: str) -> GpuCounts:
        """The node's physical GPUs, however they are advertised."""
        return self.gpu_demand.count(self.index.nodes[node], self.on(node), self.index.used(node))

    def gpu_ask(self, pod: Pod) -> GpuAsk:
        return GpuAsk(gpu_resources(pod.requests), self._for_gpus.among(self.requests(pod)))

    def uses_gpus(self, pod: Pod) -> bool:
        """Not every device is a GPU."""
        return bool(gpu_resources(pod.requests) or pod.constraints.shares or self._cards(pod))

    def unlisted_gpus(self, pod: Pod) -> float:
        """The physical GPUs that it asks for as devices or partitions, and not by a resource that counts cards."""
        listed = gpu_resources(pod.requests)
        if not (listed or self._bare):
            return 0.0
        parts = [(mig_part(name), amount) for name, amount in listed]
        whole = sum(amount for part, amount in parts if not part)
        return max(self._cards(pod) - whole, sum(part * amount for part, amount in parts))

    def _cards(self, pod: Pod) -> float:
        """The physical GPUs that its device requests take of the first empty node that can meet them."""
        if not self._bare or not (requests := self.requests(pod)):
            return 0.0
        if requests not in self._cards_taken:
            empty = (each.emptied() for each in self._bare.values())
            taken = (each.plus(given) for each in empty if (given := each.choose(requests)))
            guess = float(any(each.cards for each in self._bare.values()))  # for requests that no node can meet
            self._cards_taken[requests] = next((sum(each.cards.values()) for each in taken), guess)
        return self._cards_taken[requests]

    # Counts

    def tracks(self, pod: Pod) -> bool:
        for source in self.sources:
            if source.tracks(pod):
                return True
        return bool(gpu_resources(pod.constraints.requests))

    def observe(self, old: Record | None, new: Record | None) -> Iterable[str] | None:
        if isinstance(record := new or old, Pod) and not (record.key in self._tracked or self.tracks(record)):
            return None
        changed = {node for source in self.sources for node in source.observe(old, new)}
        if isinstance(record, Node):
            changed.add(record.key)
        elif isinstance(record, Pod):
            self._follow(record, gone=new is None)
        everywhere = len(changed) >= max(len(self.index.nodes), 1) and not isinstance(record, Node)
        if sum(map(self._reread, changed)):  # What a request takes at least, on any device, may have changed.
            self._demands.clear()
            changed.update(self._users)
        there = () if isinstance(record, Pod | Node) else [key for node in changed for key in self._users.at(node)]
        for key in self._tracked if everywhere or self._demand_is_stale else there:
            self._count(self.index.pods[key])
        self._demand_is_stale = False
        return changed

    def record(self, pod: Pod, node: str, change: int) -> None:
        if change < 0:
            if pod.key in self._users.at(node):
                self._read(node)
                self._users.discard(node, pod.key)
                self._given.pop(pod.key, None)
                self._now.pop(node, None)
        elif self.tracks(pod):
            if pod.node_name == node and pod.key not in self.guessed:
                self._unread.add(node)  # Guessing waits until all the pods that show their devices are known.
            else:
                self._given[pod.key] = self._give(pod, node, self.on(node))
            self._users.add(node, pod.key)
            self._now.pop(node, None)

    def release(self, pod: Pod) -> None:
        """Forget the devices that were chosen for a pod which is on no node now."""
        self.assumed.pop(pod.key, None)

    def _follow(self, pod: Pod, *, gone: bool) -> None:
        if gone or pod.finished:
            self.assumed.pop(pod.key, None)
            self.guessed.pop(pod.key, None)
        if gone:
            self._tracked.discard(pod.key)
            self.gpu_demand.remove(pod.key)
        else:
            self._tracked.add(pod.key)
            self._count(pod)
        if pod.node_name in self._bare:
            self._forget_guesses(pod.node_name)

    def _count(self, pod: Pod) -> None:
        self.gpu_demand.put(pod, self._for_gpus.among(self._requests(pod)))

    def _reread(self, name: str) -> bool:
        """Take in the node's devices afresh. Returns whether the cluster gains or loses a model of device."""
        node, old = self.index.nodes.get(name), self._bare.pop(name, _NO_DEVICES).devices
        devices = tuple([each for source in self.sources for each in source.devices(node)]) if node else ()
        if node and devices:
            counters = share({key: amount for each in self.sources for key, amount in each.counters(node).items()})
            self._bare[name] = NodeDevices(devices, counters)
        (self._held_unread.add if devices else self._held_unread.discard)(name)
        self.index.served.pop(name, None)
        if node and (served := {key: most for each in self.sources for key, most in each.resources(node).items()}):
            self.index.served[name] = share(node.allocatable | served)
        if old or devices:
            self._forget_guesses(name)
        if old == devices:
            return False
        self._cards_taken.clear()
        if any(each.card for each in (*old, *devices)):
            self._demand_is_stale |= self._for_gpus.gpus_changed(name)
        begun = [bump(self._models, _model(each), 1) == 1 for each in devices]
        return any([*begun, *(not bump(self._models, _model(each), -1) for each in old)])

    def _forget_guesses(self, node: str) -> None:
        self._now.pop(node, None)
        self._running.pop(node, None)
        for key in self._users.at(node):
            self._unread.add(node)
            self.guessed.pop(key, None)

    def _read(self, node: str) -> None:
        """Settle the devices of the node's pods: first those that are known, then the guesses, the largest first."""
        if node not in self._unread:
            return
        self._unread.remove(node)
        pods = [self.index.pods[key] for key in self._users.at(node)]
        known = {pod.key: given for pod in pods if (given := self._known(pod, node)) is not None}
        self._given |= known
        if unknown := [pod for pod in pods if pod.key not in known]:
            bare = self.bare(node)
            state = bare.plus(each for given in known.values() for each in given)
            for pod in sorted(unknown, key=lambda pod: (-_size(bare, self.requests(pod)), pod.key)):
                self._given[pod.key] = self._give(pod, node, state)
                state = state.plus(self._given[pod.key])

    def _known(self, pod: Pod, node: str) -> Given | None:
        if node not in self._bare:
            return ()
        if (shown := self.shown(pod, node)) is not None:
            return shown
        if (assumed := self.assumed.get(pod.key)) and assumed[0] == node:
            return assumed[1]
        return self.guessed.get(pod.key) if pod.node_name == node else None

    def _give(self, pod: Pod, node: str, state: NodeDevices) -> Given:
        if (given := self._known(pod, node)) is None:
            given = state.force(self.requests(pod))
            if pod.node_name == node:
                self.guessed[pod.key] = given
            else:
                self.assumed[pod.key] = node, given
        return given

    # The rule

    def variant(self, pod: Pod) -> Hashable:
        return self.requests(pod) if self._bare else ()

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        if pod.key not in self._tracked and not self.tracks(pod):
            return None
        state, requests = self.on(node.key), self.requests(pod)
        if state.devices and (known := self._known(pod, node.key)) is not None:
            return None if state.admits(known) else Refusal(NAME, "its devices have been given to another pod")
        return None if state.choose(requests) is not None else _why_not(state.devices, state.applying(requests))

    def demand(self, pod: Pod) -> Resources:
        """The least that the pod takes of any node's devices together. It only narrows the search."""
        if not self._bare or not (requests := self.requests(pod)):
            return EMPTY
        if requests not in self._demands:
            amounts: dict[str, int] = {}
            for each in requests:
                if not (each.resource or each.otherwise):
                    least = min(
                        (_units(each, model) for model in self._models if model.source == each.source), default=_UNITS
                    )
                    bump(amounts, _row(each.source), least * (each.count or 1))
            self._demands[requests] = share(amounts)
        return self._demands[requests]

    def capacity(self, node: Node) -> Mapping[str, int]:
        amounts: dict[str, int] = {}
        for device in self._bare.get(node.key, _NO_DEVICES).devices:
            bump(amounts, _row(device.source), _UNITS)
        return amounts

    def used(self, node: str) -> Mapping[str, int]:
        amounts: dict[str, int] = {}
        for key in self._users.at(node):
            for row, amount in self.demand(self.index.pods[key]).items():
                bump(amounts, row, amount)
        return amounts

    def constrain(self, builder: ProblemBuilder) -> None:
        if not self._bare:
            return
        staying: dict[str, list[Pod]] = {}
        for pod, node in builder.fixed:
            if pod.key in self._tracked:
                staying.setdefault(node, []).append(pod)

        def base(node: str) -> NodeDevices:
            return self.bare(node).plus(each for pod in staying.get(node, ()) for each in self.given(pod))

        def known(pod: Pod, node: str) -> Given | None:
            return self.given(pod) if self.index.node_of(pod) == node else self._known(pod, node)

        DeviceProblem(builder, self.requests, base, known).state()


def _row(source: str) -> str:
    return f"devices of {source}"


def _model(device: Device) -> Device:
    return Device("", device.source, device.capacity, device.shareable, defaults=device.defaults)


def _units(request: DeviceRequest, device: Device) -> int:
    """Of a device of this model. Unlike the largest part of a capacity, the mean never sums to more than a device."""
    if request.whole or not device.shareable:
        return _UNITS
    amounts = request.at_least(device)
    parts = [amounts.get(name, 0) / whole for name, whole in device.capacity.items() if whole and name != SLOTS]
    return math.floor(_UNITS * sum(parts) / max(len(parts), 1))


def _size(bare: NodeDevices, requests: Requests) -> float:
    return sum(bare.plus(bare.force(requests)).parts)


@lru_cache(maxsize=65536)
def _why_not(devices: tuple[Device, ...], requests: Requests) -> Refusal:
    for request in requests:
        if all(device.source != request.source for device in devices):
            return Refusal(NAME, f"the node has no {request.source} devices", request.source)
        if not request.otherwise and len(eligible := options(request, devices)) < (request.count or 1):
            text = "too few of the node's devices suit it" if eligible else "none of the node's devices suits it"
            return Refusal(NAME, text)
    asked = [(devices[at], amounts) for each in requests for at, amounts in options(each, devices)]
    word = "GPU" if all(device.card for device, _ in asked) else "device"
    if any(device.part(amounts) < 1 for device, amounts in asked):
        return Refusal(NAME, f"no {word} has room for its share")
    return Refusal(NAME, f"not enough free {word}s")
