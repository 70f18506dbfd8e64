"""Nodes that could be bought, as they would join this cluster: with its labels, and with its DaemonSets' pods."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass
from operator import le

from msgspec.structs import replace

from stowplan.api import PlacementPolicySpec
from stowplan.groups.prices import node_price
from stowplan.model.constraints import HOSTNAME
from stowplan.model.frozen import share
from stowplan.model.karpenter import POOL_LABEL
from stowplan.model.machines import ARCH_LABELS, ON_DEMAND, SPOT, TYPE_LABELS, ZONE_LABELS, capacity_type, zone_of
from stowplan.model.objects import Node
from stowplan.model.selectors import NodeFilter
from stowplan.model.snapshot import Snapshot
from stowplan.plan.step import Launch, Step
from stowplan.provisioning.daemons import daemons_of, runs_on, waiting
from stowplan.provisioning.instance_types import InstanceType
from stowplan.provisioning.pool_nodes import PoolLabels, capacity_types, is_of_the_type, named_zones
from stowplan.state.node_pools import LaunchLimits, why_not_in

_OWN_LABELS = (HOSTNAME, *TYPE_LABELS, *ARCH_LABELS, *ZONE_LABELS)
_DISK = "ephemeral-storage"
_KUBELET_PODS = 110


@dataclass(frozen=True)
class Option:
    """An instance type in a zone, and if the cluster has NodePools, in one of them."""

    type: InstanceType
    zone: str
    capacity_type: str = ""
    pool: str = ""

    def node_name(self, number: int) -> str:
        words = ["new", self.pool, self.type.name, self.zone, SPOT if self.capacity_type == SPOT else "", str(number)]
        name = "-".join(filter(None, words))
        return name.lower().replace("_", "-") if self.pool else name


class Shop:
    """Builds the nodes that could be bought, with the labels, disk and daemons that the cluster's own nodes have.

    Where there are NodePools, it sells only what they allow, with their labels and taints.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        policy: PlacementPolicySpec,
        types: Iterable[InstanceType],
        without_zones: Collection[str] = (),
    ) -> None:
        usable = [node for node in snapshot.nodes.values() if node.open]
        models = [node for node in usable if not NodeFilter().barring(node.taints)] or usable
        self.architectures = {node.labels[key] for node in models for key in ARCH_LABELS if key in node.labels}
        self.types, self._labels = {each.name: each for each in types}, _common_labels(models)
        pools = sorted(snapshot.node_pools.values(), key=lambda pool: (-pool.weight, pool.key))
        self._pools, self._pool_labels = {pool.key: pool for pool in pools}, PoolLabels(snapshot)
        self._sources = [(pool.key, each) for pool in pools for each in capacity_types(pool)] or [("", "")]
        zones = set(self._labels).union(*map(named_zones, pools))
        self.zones = [zone for zone in sorted(zones) or [""] if zone not in without_zones]
        self.unavailable: Collection[str] = ()
        """The offerings that have lately failed to launch."""
        self.limits_met: set[str] = set()
        """What has ruled out a node."""
        disks = sorted(node.allocatable.get(_DISK, 0) for node in models)
        most_pods = max((node.allocatable.get("pods", 0) for node in models), default=0) or _KUBELET_PODS
        self._usual = {"pods": min(most_pods, _KUBELET_PODS)} | ({_DISK: disks[len(disks) // 2]} if disks else {})
        self._shown = _least_room(node for node in snapshot.nodes.values() if node.instance_type in self.types)
        self._policy = policy
        self.daemons = list(daemons_of(snapshot))

    @property
    def has_pools(self) -> bool:
        return bool(self._pools)

    def suits(self, kind: InstanceType) -> bool:
        """A pod does not say what its images run on, so only the architectures in use are known to be safe."""
        return not kind.architecture or kind.architecture in (self.architectures or {"amd64"})

    def options(self, snapshot: Snapshot, *, zonal: bool) -> list[Option]:
        """What is worth offering to the optimizer. Unless pods are `zonal`, one zone stands for all."""
        filters = {pod.constraints.nodes for pod in (*snapshot.pods.values(), *self.daemons)}
        named = set(re.findall(r"[-\w.]+", repr(filters)))
        limits, found = LaunchLimits(snapshot, self._policy), []
        for pool, capacity in self._sources:
            offers = self._offers(pool, capacity, self.zones)
            refusals = {each: limits.why_not(self.node(each)) for each in offers}
            self.limits_met.update(filter(None, refusals.values()))
            offers = [each for each in offers if not refusals[each]]
            kinds = self._worth_trying(offers, named)
            found += [each for each in offers if each.type in kinds and (zonal or pool or each.zone == self.zones[0])]
        return found

    def within_limits(
        self, snapshot: Snapshot, nodes: Mapping[str, Option], needed: Container[str]
    ) -> dict[str, Option]:
        """As many of these nodes as may be launched together, the `needed` ones first."""
        limits, kept = LaunchLimits(snapshot, self._policy), set()
        for name in sorted(nodes, key=lambda each: each not in needed):
            node = self.node(nodes[name])
            if (reason := limits.why_not(node)) is None:
                limits.take(node)
                kept.add(name)
            elif name in needed:
                self.limits_met.add(reason)
        return {name: option for name, option in nodes.items() if name in kept}

    def option_of(self, launch: Launch) -> Option | None:
        """What a launch step buys. Without a pool, it is from the heaviest one that allows it."""
        if (kind := self.types.get(launch.instance_type)) is None:
            return None
        if not self._pools:
            return Option(kind, launch.zone)
        options = [Option(kind, launch.zone, launch.capacity_type, name) for name in self._pools]
        if launch.node_pool:
            return next((each for each in options if each.pool == launch.node_pool), None)
        return next((each for each in options if self._is_in_pool(each)), None)

    def substitutes(self, option: Option) -> list[Option]:
        """The others of its pool and zone that are at least as large and as reliable, the cheapest first."""
        room, capacities = Counter(self.node(option).allocatable), {option.capacity_type, ON_DEMAND}
        offers = (
            each for capacity in sorted(capacities) for each in self._offers(option.pool, capacity, [option.zone])
        )
        alike = (each for each in offers if each != option and each.type.architecture == option.type.architecture)
        return sorted((each for each in alike if Counter(self.node(each).allocatable) >= room), key=self.price)

    def _offers(self, pool: str, capacity: str, zones: list[str]) -> list[Option]:
        kinds = (kind for kind in self.types.values() if self.suits(kind))
        options = (Option(kind, zone, capacity, pool) for kind in kinds for zone in zones)
        return [each for each in options if not pool or self._is_in_pool(each)]

    def _is_in_pool(self, option: Option) -> bool:
        pool, node = self._pools[option.pool], self.node(option)
        # A node that lacks a label passes NotIn, although the real one might have it.
        excluding = (each.key for each in pool.requirements.requirements if each.operator == "NotIn")
        unknown = any(is_of_the_type(key) and key not in node.labels for key in excluding)
        return not (unknown or why_not_in(pool, node) or launch_of(node).offering in self.unavailable)

    def _worth_trying(self, offers: list[Option], named: set[str]) -> set[InstanceType]:
        """The types on offer, less each that is dearer and no larger than another. A downloaded list has hundreds.

        A type that pods select or avoid, by the words `named` in their selectors, is like no other.
        """
        prices: dict[InstanceType, list[float]] = defaultdict(lambda: [math.inf] * len(self.zones))
        rooms, traits = {}, {}
        for each in offers:
            prices[each.type][self.zones.index(each.zone)] = self.price(each)
            rooms[each.type] = Counter(self.node(each).allocatable)
            labels = self._pool_labels.of_type(each.type.name).items() if each.pool else ()
            traits[each.type] = each.type.architecture, {it for it in labels if it[0].rpartition("/")[2] in named}
        best: list[InstanceType] = []
        for kind in sorted(prices, key=lambda each: (prices[each], -rooms[each].total())):
            rivals = (each for each in best if traits[each] == traits[kind] and rooms[each] >= rooms[kind])
            if kind.name not in named and not any(all(map(le, prices[each], prices[kind])) for each in rivals):
                best.append(kind)
        return {kind for kind in prices if kind.name in named or kind in best}

    def price(self, option: Option) -> float:
        """A new node is priced by its labels, as any other. Outside a pool, it is spot only if all others are."""
        return round(node_price(self.node(option), self._policy), 9)

    def add(self, snapshot: Snapshot, option: Option, name: str) -> bool:
        """Add a node with its daemons, unless its name is taken or they would not fit on it."""
        node = self.node(option, name)
        daemons = [pod for pod in self.daemons if runs_on(pod, node)]
        used = sum((Counter(pod.requests) for pod in daemons), Counter[str]())
        if name in snapshot.nodes or not used <= Counter(node.allocatable):
            return False
        snapshot.add(node)
        for number, pod in enumerate(daemons):
            fresh = waiting(pod, f"{name}-daemon-{number}")
            snapshot.add(replace(fresh, node_name=name, phase="Running", ready=True, claims=()))
        return True

    def with_launched(self, snapshot: Snapshot, steps: Iterable[Step]) -> Snapshot:
        """A copy with the nodes that these steps launch, as far as they are on sale."""
        launches = (step for step in steps if isinstance(step, Launch))
        return self.stocked(snapshot, {each.node: option for each in launches if (option := self.option_of(each))})

    def stocked(self, snapshot: Snapshot, nodes: Mapping[str, Option]) -> Snapshot:
        """A copy with these nodes."""
        copy = snapshot.copy()
        for name, option in nodes.items():
            self.add(copy, option, name)
        return copy

    def node(self, option: Option, name: str = "") -> Node:
        kind, pool = option.type, self._pools.get(option.pool)
        labels = {"kubernetes.io/os": "linux"}
        if pool:
            labels |= self._pool_labels.of(pool.key, kind.name, option.zone, option.capacity_type)
        else:
            labels |= self._labels.get(option.zone, {})
        labels |= {HOSTNAME: name} | dict.fromkeys(TYPE_LABELS, kind.name)
        labels |= dict.fromkeys(ARCH_LABELS, kind.architecture or min(self.architectures, default="amd64"))
        labels |= dict.fromkeys(ZONE_LABELS if option.zone else (), option.zone)
        room = share(self._usual | kind.allocatable | self._shown.get(kind.name, {}))
        return Node(name, room, share(labels), taints=pool.taints if pool else ())


def launch_of(node: Node) -> Launch:
    return Launch(node.name, node.instance_type, zone_of(node), capacity_type(node), node.labels.get(POOL_LABEL, ""))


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
