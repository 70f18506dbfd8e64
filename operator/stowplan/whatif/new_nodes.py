"""Nodes that could be bought, as they would join this cluster: with its labels, and with its DaemonSets' pods."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from stowplan.groups.prices import PRICE_ANNOTATION
from stowplan.model.constraints import HOSTNAME
from stowplan.model.frozen import share
from stowplan.model.objects import Node, Pod
from stowplan.model.selectors import NodeFilter
from stowplan.model.snapshot import Snapshot
from stowplan.whatif.changes import ZONE_LABELS, runs_on, waiting, zone_of
from stowplan.whatif.instance_types import InstanceType

_TYPE_LABELS = ("node.kubernetes.io/instance-type", "beta.kubernetes.io/instance-type")
_ARCH_LABELS = ("kubernetes.io/arch", "beta.kubernetes.io/arch")
_OWN_LABELS = (HOSTNAME, *_TYPE_LABELS, *_ARCH_LABELS, *ZONE_LABELS)
_DISK = "ephemeral-storage"


@dataclass(frozen=True)
class Option:
    """An instance type in a zone."""

    type: InstanceType
    zone: str

    def node_name(self, number: int) -> str:
        return "-".join(filter(None, ["new", self.type.name, self.zone, str(number)]))


class Shop:
    """It learns what a node of this cluster looks like from the cluster as it is, before any node is taken away."""

    def __init__(self, snapshot: Snapshot, types: list[InstanceType]) -> None:
        usable = [node for node in snapshot.nodes.values() if node.open]
        self._models = [node for node in usable if not NodeFilter().barring(node.taints)] or usable
        self.architectures = {node.labels[key] for node in self._models for key in _ARCH_LABELS if key in node.labels}
        self.types = {each.name: each for each in types}
        self.zones = sorted({zone_of(node) for node in self._models}) or [""]
        self._labels = {zone: self._common_labels(zone) for zone in self.zones}
        disks = sorted(node.allocatable.get(_DISK, 0) for node in self._models)
        self._disk = {_DISK: disks[len(disks) // 2]} if disks else {}
        self.daemons = list(daemons_of(snapshot))

    def _common_labels(self, zone: str) -> dict[str, str]:
        """A label that every node has, with a value that depends at most on its zone."""
        everywhere = set.intersection(*(set(node.labels) for node in self._models)) if self._models else set()
        values = {key: {(zone_of(node), node.labels[key]) for node in self._models} for key in everywhere}
        kept = [key for key in sorted(everywhere) if _follows_zone(values[key]) and key not in _OWN_LABELS]
        return {key: value for key in kept for its_zone, value in values[key] if its_zone == zone}

    def suits(self, kind: InstanceType) -> bool:
        """A pod does not say what its images run on, so only the architectures in use are known to be safe."""
        return not kind.architecture or kind.architecture in (self.architectures or {"amd64"})

    def add(self, snapshot: Snapshot, option: Option, name: str) -> bool:
        """Add a node with its daemons, unless its name is taken or they would not fit on it."""
        node = self._node(option, name)
        daemons = [pod for pod in self.daemons if runs_on(pod, node)]
        used = sum((Counter(pod.requests) for pod in daemons), Counter[str]())
        if name in snapshot.nodes or any(
            amount > node.allocatable.get(resource, 0) for resource, amount in used.items()
        ):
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
        return Node(
            name, share(self._disk | kind.allocatable), share(labels), share({PRICE_ANNOTATION: repr(kind.price)})
        )


def _follows_zone(pairs: set[tuple[str, str]]) -> bool:
    """Whether a label has one value everywhere, or is a driver's own name for the zone."""
    return len({value for _, value in pairs}) == 1 or all(zone == value for zone, value in pairs)


def daemons_of(snapshot: Snapshot) -> Iterator[Pod]:
    """A model of each pod that comes with a node: every DaemonSet's, and the mirror pods that most nodes have."""
    templates = [each.template for each in snapshot.workloads.values() if each.kind == "DaemonSet" and not each.deleted]
    found = {(pod.namespace, pod.name): pod for pod in templates}
    mirrors: dict[tuple[str, str], list[Pod]] = {}
    for pod in snapshot.pods.values():
        if (
            pod.mirror
            and pod.node_name in snapshot.nodes
            and not NodeFilter().barring(snapshot.nodes[pod.node_name].taints)
        ):
            mirrors.setdefault((pod.namespace, pod.name.removesuffix(pod.node_name)), []).append(pod)
        elif pod.daemon and pod.owner and not pod.mirror and not pod.finished:
            # Its controller has overwritten the template's node affinity with the name of one node.
            constraints = replace(pod.constraints, nodes=replace(pod.constraints.nodes, affinity=None))
            found.setdefault((pod.namespace, pod.owner.name), replace(pod, constraints=constraints))
    yield from found.values()
    yield from (pods[0] for pods in mirrors.values() if len(pods) > max(1, len(snapshot.nodes) / 2))
