"""Nodes that could be bought, as they would join this cluster: with its labels, and with its DaemonSets' pods."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from operator import le

from msgspec.structs import replace

from stowplan.api import PlacementPolicySpec
from stowplan.groups.prices import node_price
from stowplan.model.constraints import HOSTNAME
from stowplan.model.frozen import share
from stowplan.model.machines import ZONE_LABELS, zone_of
from stowplan.model.objects import Node
from stowplan.model.selectors import NodeFilter
from stowplan.model.snapshot import Snapshot
from stowplan.provisioning.daemons import daemons_of, runs_on, waiting
from stowplan.provisioning.instance_types import InstanceType

_TYPE_LABELS = ("node.kubernetes.io/instance-type", "beta.kubernetes.io/instance-type")
_ARCH_LABELS = ("kubernetes.io/arch", "beta.kubernetes.io/arch")
_OWN_LABELS = (HOSTNAME, *_TYPE_LABELS, *_ARCH_LABELS, *ZONE_LABELS)
_DISK = "ephemeral-storage"
_KUBELET_PODS = 110


@dataclass(frozen=True)
class Option:
    """An instance type in a zone."""

    type: InstanceType
    zone: str

    def node_name(self, number: int) -> str:
        return "-".join(filter(None, ["new", self.type.name, self.zone, str(number)]))


class Shop:
    """Builds the nodes that could be bought, with the labels, disk and daemons that the cluster's own nodes have."""

    def __init__(
        self,
        snapshot: Snapshot,
        policy: PlacementPolicySpec,
        types: Iterable[InstanceType],
        without_zones: Collection[str] = (),
    ) -> None:
        usable = [node for node in snapshot.nodes.values() if node.open]
        models = [node for node in usable if not NodeFilter().barring(node.taints)] or usable
        self.architectures = {node.labels[key] for node in models for key in _ARCH_LABELS if key in node.labels}
        self.types, self._labels = {each.name: each for each in types}, _common_labels(models)
        self.zones = [zone for zone in sorted(self._labels) or [""] if zone not in without_zones]
        disks = sorted(node.allocatable.get(_DISK, 0) for node in models)
        most_pods = max((node.allocatable.get("pods", 0) for node in models), default=0) or _KUBELET_PODS
        self._usual = {"pods": min(most_pods, _KUBELET_PODS)} | ({_DISK: disks[len(disks) // 2]} if disks else {})
        self._shown = _least_room(node for node in snapshot.nodes.values() if node.instance_type in self.types)
        self._policy = policy
        self.daemons = list(daemons_of(snapshot))

    def suits(self, kind: InstanceType) -> bool:
        """A pod does not say what its images run on, so only the architectures in use are known to be safe."""
        return not kind.architecture or kind.architecture in (self.architectures or {"amd64"})

    def options(self, snapshot: Snapshot, *, zonal: bool) -> list[Option]:
        """What is worth offering to the optimizer. Unless pods are `zonal`, one zone stands for all."""
        zones = self.zones if zonal else self.zones[:1]
        return [Option(kind, zone) for kind in self._worth_trying(snapshot) for zone in zones]

    def _worth_trying(self, snapshot: Snapshot) -> list[InstanceType]:
        """The suitable types, less each that is dearer and no larger than another. A downloaded list has hundreds."""
        filters = {pod.constraints.nodes for pod in (*snapshot.pods.values(), *self.daemons)}
        named = set(re.findall(r"[-\w.]+", repr(filters)))  # a type that a pod selects or avoids is like no other
        suitable = [kind for kind in self.types.values() if self.suits(kind)]
        prices = {kind: [self.price(Option(kind, zone)) for zone in self.zones] for kind in suitable}
        rooms = {kind: Counter(self._node(Option(kind, ""), "").allocatable) for kind in suitable}
        best: list[InstanceType] = []
        for kind in sorted(suitable, key=lambda each: (prices[each], -rooms[each].total())):
            rivals = (each for each in best if each.architecture == kind.architecture and rooms[each] >= rooms[kind])
            if kind.name not in named and not any(all(map(le, prices[each], prices[kind])) for each in rivals):
                best.append(kind)
        return [kind for kind in suitable if kind.name in named or kind in best]

    def price(self, option: Option) -> float:
        """A new node is priced by its labels, as any other. So it is a spot node only if all the others are."""
        return round(node_price(self._node(option, ""), self._policy), 9)

    def add(self, snapshot: Snapshot, option: Option, name: str) -> bool:
        """Add a node with its daemons, unless its name is taken or they would not fit on it."""
        node = self._node(option, name)
        daemons = [pod for pod in self.daemons if runs_on(pod, node)]
        used = sum((Counter(pod.requests) for pod in daemons), Counter[str]())
        if name in snapshot.nodes or not used <= Counter(node.allocatable):
            return False
        snapshot.add(node)
        for number, pod in enumerate(daemons):
            fresh = waiting(pod, f"{name}-daemon-{number}")
            snapshot.add(replace(fresh, node_name=name, phase="Running", ready=True, claims=()))
        return True

    def stocked(self, snapshot: Snapshot, nodes: Mapping[str, Option]) -> Snapshot:
        """A copy with these nodes."""
        copy = snapshot.copy()
        for name, option in nodes.items():
            self.add(copy, option, name)
        return copy

    def _node(self, option: Option, name: str) -> Node:
        kind = option.type
        labels = {"kubernetes.io/os": "linux", **self._labels.get(option.zone, {}), HOSTNAME: name}
        labels |= dict.fromkeys(_TYPE_LABELS, kind.name)
        labels |= dict.fromkeys(_ARCH_LABELS, kind.architecture or min(self.architectures, default="amd64"))
        labels |= dict.fromkeys(ZONE_LABELS if option.zone else (), option.zone)
        return Node(name, share(self._usual | kind.allocatable | self._shown.get(kind.name, {})), share(labels))


def _least_room(nodes: Iterable[Node]) -> dict[str, dict[str, int]]:
    """For each instance type, the least that its nodes show of each resource that all of them have."""
    found: dict[str, dict[str, int]] = {}
    for node in (node for node in nodes if node.allocatable.get("cpu")):
        least, own = found.get(node.instance_type, node.allocatable), node.allocatable
        found[node.instance_type] = {name: min(amount, own[name]) for name, amount in least.items() if own.get(name)}
    return found


def _common_labels(nodes: list[Node]) -> dict[str, dict[str, str]]:
    """For each zone, the labels that every node has, with one value everywhere or with the zone's name as value."""
    found: dict[str, dict[str, str]] = {zone_of(node): {} for node in nodes}
    for key in sorted(nodes[0].labels.keys() - _OWN_LABELS) if nodes else ():
        values = {(zone_of(node), node.labels.get(key)) for node in nodes}
        if len({value for _, value in values}) == 1 or all(zone == value for zone, value in values):
            for zone, value in values:
                found[zone][key] = value or ""
    return found
