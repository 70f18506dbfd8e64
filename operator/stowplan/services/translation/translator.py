"""Puts the Problem together, with equal pods as copies of one item, and reads answers back."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from stowplan.cluster.objects import Pod
from stowplan.cluster.state import ClusterState
from stowplan.services.translation import affinities, limits, spreads
from stowplan.services.translation.cast import Cast, Role
from stowplan.services.translation.pools import Pools
from stowplan.services.translation.room import Room
from stowplan.services.translation.scene import NODE, Kind, Scene
from stowplan.services.translation.task import Task
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.solution import Assignment, Solution


@dataclass(frozen=True)
class Translation:
    """It holds nothing of the state. With every offer placed, the objective is minus the cost of hosts and moves."""

    problem: Problem
    start: Assignment  # where the state had the pods
    fixed_cost: float  # of the nodes that staying pods keep, which are free in the Problem
    pods: Mapping[str, list[str]]  # the keys of each item's pods
    _nodes: Mapping[str, str]  # by host
    _homes: Mapping[str, list[str]]  # of each item's pods; none if they wait
    _at_home: Assignment  # the part of `start` whose pods the state had at home
    _areas: Mapping[str, Hashable]  # by node: its domains in the rules that span nodes

    def targets(self, solution: Solution) -> dict[str, str]:
        """The node of each pod that the solution places. Of equal pods, as many as possible stay at home."""
        return {pod: node for item in self.pods for pod, node in self._targets_of(item, solution)}

    def changes(self, solution: Solution) -> dict[str, str | None]:
        """As `targets`, with None for a pod left out, and without the items that were at home and stay there."""
        changes: dict[str, str | None] = {}
        for item, pods in self.pods.items():
            if solution.assignment.get(item, ()) != self._at_home.get(item):
                changes.update(dict.fromkeys(pods))
                changes.update(self._targets_of(item, solution))
        return changes

    def _targets_of(self, item: str, solution: Solution) -> Iterator[tuple[str, str]]:
        places = Counter(self._nodes[host] for host in solution.assignment.get(item, ()))
        others = []
        for pod, home in zip_longest(self.pods[item], self._homes[item], fillvalue=""):
            if places[home]:
                places[home] -= 1
                yield pod, home
            else:
                others.append((pod, home))
        yield from self._pair(others, list(places.elements()))

    def _pair(self, pods: list[tuple[str, str]], nodes: list[str]) -> Iterator[tuple[str, str]]:
        """Moves within a zone are the ones that spread and zonal anti-affinity always allow."""
        by_area: dict[Hashable, list[str]] = defaultdict(list)
        for node in nodes:
            by_area[self._areas[node]].append(node)
        strangers = []
        for pod, home in pods:
            if near := by_area.get(self._areas.get(home)):
                yield pod, near.pop()
            else:
                strangers.append(pod)
        yield from zip(strangers, (node for near in by_area.values() for node in near), strict=False)


@dataclass(slots=True)
class _Item:
    size: Mapping[str, int]
    hosts: tuple[str, ...] | None
    role: Role
    kinds: list[Kind] = field(default_factory=list)


def translate(state: ClusterState, task: Task, cast: Cast | None = None) -> Translation:
    scene = Scene(state, task, cast or Cast(state, task))
    pools, room = Pools(scene), Room(scene)
    limits.add_anti_affinity(scene)
    limits.add_host_ports(scene)
    limits.add_anti_collocation(scene)
    affinities.add_affinity(scene)
    spreads.add_spreads(scene, pools)
    writer = _Writer(scene)
    writer.add_items(_merge(scene, room, pools))
    writer.add_stand_ins()
    document = {
        "hosts": list(_hosts(scene, room)),
        "services": writer.services,
        "pools": pools.pools,
        "maxMoves": task.max_moves,
        **_rules(scene),
    }
    keys = sorted(scene.label_keys)
    areas = {name: tuple(node.labels.get(key) for key in keys) for name, node in scene.nodes.items()}
    nodes = {host: node for node, host in scene.host_of.items()}
    fixed_cost = math.fsum(task.prices.get(name, 0.0) for name in scene.nodes if scene.is_paid_anyway(name))
    problem = Problem.model_validate(document)
    return Translation(problem, writer.start, fixed_cost, writer.pods, nodes, writer.homes, writer.at_home, areas)


def _merge(scene: Scene, room: Room, pools: Pools) -> list[_Item]:
    items: dict[Hashable, _Item] = {}
    for kind in scene.kinds:
        size, hosts = room.sizes[kind], pools.for_kind(kind)
        alike = (frozenset(size.items()), hosts, kind.role, tuple(kind.marks), kind.running)
        items.setdefault(alike, _Item(size, hosts, kind.role)).kinds.append(kind)
    return list(items.values())


class _Writer:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self.services: list[dict[str, Any]] = []
        self.start: Assignment = {}
        self.pods: dict[str, list[str]] = {}
        self.homes: dict[str, list[str]] = {}
        self.at_home: Assignment = {}

    def add_items(self, items: list[_Item]) -> None:
        of_offer: dict[int, dict[str, Any]] = {}
        for item in items:
            role = item.role
            if role.offer is None:
                service = self._new_service(optional=role.optional)
            elif (service := of_offer.get(role.offer, {})) == {}:
                penalty = self._scene.task.offers[role.offer].penalty
                service = of_offer[role.offer] = self._new_service(optional=True, penalty=penalty)
            self._add_item(service, item)

    def _new_service(self, **fields: Any) -> dict[str, Any]:
        self.services.append({"name": f"s{len(self.services)}", "items": [], **fields})
        return self.services[-1]

    def _add_item(self, service: dict[str, Any], item: _Item) -> None:
        scene, task, role = self._scene, self._scene.task, item.role
        name = str(len(service["items"]))
        key = f"{service['name']}/{name}"
        pods: list[Pod] = [pod for kind in item.kinds for pod in kind.pods]
        for kind in item.kinds:
            kind.item = key
        fields: dict[str, Any] = {"name": name, "count": len(pods), "size": item.size, "hosts": item.hosts}
        if role.optional:
            fields |= {"value": role.value, "minCount": 0 if role.extra else 1 if role.offer is None else None}
        homes = self.homes[key] = [node for kind in item.kinds for node in kind.homes]
        places = [node for kind in item.kinds for node in kind.places]
        if homes and not (task.relaxed and item.hosts is None):
            current = [scene.host_of[node] for node in homes]
            fields |= {"current": current, "moveCost": task.move_cost, "mayStay": item.hosts is not None}
        service["items"].append(fields)
        self.pods[key] = [pod.key for pod in pods]
        if places:
            self.start[key] = [scene.host_of[node] for node in places]
        if places and places == homes:
            self.at_home[key] = self.start[key]

    def add_stand_ins(self) -> None:
        scene = self._scene
        for kind in scene.stand_ins:
            kind.item = self._add_fixed(kind.fixed_on, 0.0)
        # Without this offset, a gap would be a share of the pods' worth, beside which the nodes' cost is nothing.
        if worth := sum(offer.values[pod.key] for offer in scene.task.offers for pod in offer.pods):
            self._add_fixed([scene.host_in(NODE, "")], -worth)

    def _add_fixed(self, hosts: list[str], value: float) -> str:
        service = self._new_service()
        item = {"name": "0", "count": len(hosts), "value": value, "hosts": [], "current": hosts, "mayStay": True}
        service["items"].append(item)
        self.start[key := f"{service['name']}/0"] = hosts
        return key


def _hosts(scene: Scene, room: Room) -> Iterator[dict[str, Any]]:
    for name, node in scene.nodes.items():
        yield {
            "name": scene.host_of[name],
            "capacity": room.capacities[name],
            "cost": 0 if scene.is_paid_anyway(name) else scene.task.prices.get(name, 0),
            "labels": {key: node.labels[key] for key in sorted(scene.label_keys) if key in node.labels},
        }
    for (key, domain), host in scene.ghosts.items():
        yield {"name": host, "capacity": {}, "labels": {key: domain} if key in scene.label_keys else {}}


def _rules(scene: Scene) -> dict[str, list[dict[str, Any]]]:
    sections = defaultdict(list)
    for section, members, fields in scene.rules:
        items = {part: list(dict.fromkeys(kind.item for kind in kinds)) for part, kinds in members.items()}
        sections[section].append(items | fields)
    return sections
