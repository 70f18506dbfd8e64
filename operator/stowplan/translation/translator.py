"""Puts the Problem together, with equal pods as copies of one item, and reads answers back."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from stowplan.model.objects import Pod
from stowplan.translation.builder import NODE, ProblemBuilder
from stowplan.translation.capacities import Capacities
from stowplan.translation.pod_classes import PodClass, Role
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.solution import Assignment, Solution


@dataclass(frozen=True)
class Translation:
    """A Problem, and the way back from its hosts and items to nodes and pods. It holds nothing of the state.

    With every optional pod placed, the objective is minus the cost of hosts and moves.
    """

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
    classes: list[PodClass] = field(default_factory=list)


def write_problem(builder: ProblemBuilder, room: Capacities) -> Translation:
    task, writer = builder.task, _Writer(builder)
    writer.add_items(_merge(builder, room))
    writer.add_placeholders()
    document = {
        "hosts": list(_hosts(builder, room)),
        "services": writer.services,
        "pools": builder.pools.pools,
        "maxMoves": task.max_moves,
        **_rules(builder),
    }
    keys = sorted(builder.label_keys)
    areas = {name: tuple(node.labels.get(key) for key in keys) for name, node in builder.nodes.items()}
    nodes = {host: node for node, host in builder.host_of.items()}
    fixed_cost = math.fsum(task.prices.get(name, 0.0) for name in builder.nodes if name in builder.paid_anyway)
    problem = Problem.model_validate(document)
    return Translation(problem, writer.start, fixed_cost, writer.pods, nodes, writer.homes, writer.at_home, areas)


def _merge(builder: ProblemBuilder, room: Capacities) -> list[_Item]:
    items: dict[Hashable, _Item] = {}
    for each in builder.classes:
        size, hosts = room.sizes[each], room.hosts_for(each)
        alike = (frozenset(size.items()), hosts, each.role, tuple(each.marks), bool(each.homes))
        items.setdefault(alike, _Item(size, hosts, each.role)).classes.append(each)
    return list(items.values())


class _Writer:
    def __init__(self, builder: ProblemBuilder) -> None:
        self._builder = builder
        self.services: list[dict[str, Any]] = []
        self.start: Assignment = {}
        self.pods: dict[str, list[str]] = {}
        self.homes: dict[str, list[str]] = {}
        self.at_home: Assignment = {}

    def add_items(self, items: list[_Item]) -> None:
        of_group: dict[int, dict[str, Any]] = {}
        for item in items:
            role = item.role
            if role.group is None:
                service = self._new_service(optional=role.optional)
            elif (service := of_group.get(role.group, {})) == {}:
                penalty = self._builder.task.optional[role.group].penalty
                service = of_group[role.group] = self._new_service(optional=True, penalty=penalty)
            self._add_item(service, item)

    def _new_service(self, **fields: Any) -> dict[str, Any]:
        self.services.append({"name": f"s{len(self.services)}", "items": [], **fields})
        return self.services[-1]

    def _add_item(self, service: dict[str, Any], item: _Item) -> None:
        builder, task, role = self._builder, self._builder.task, item.role
        name = str(len(service["items"]))
        key = f"{service['name']}/{name}"
        pods: list[Pod] = [pod for each in item.classes for pod in each.pods]
        for each in item.classes:
            each.item = key
        fields: dict[str, Any] = {"name": name, "count": len(pods), "size": item.size, "hosts": item.hosts}
        if role.optional:
            fields |= {"value": role.value, "minCount": 0 if role.extra else 1 if role.group is None else None}
        homes = self.homes[key] = [node for each in item.classes for node in each.homes]
        places = [node for each in item.classes for node in each.places]
        if homes and not (task.relaxed and item.hosts is None):
            current = [builder.host_of[node] for node in homes]
            fields |= {"current": current, "moveCost": task.move_cost, "mayStay": item.hosts is not None}
        service["items"].append(fields)
        self.pods[key] = [pod.key for pod in pods]
        if places:
            self.start[key] = [builder.host_of[node] for node in places]
        if places and places == homes:
            self.at_home[key] = self.start[key]

    def add_placeholders(self) -> None:
        builder = self._builder
        for each in builder.placeholders:
            each.item = self._add_fixed(each.fixed_on, 0.0)
        # Without this offset, a gap would be a share of the pods' worth, beside which the nodes' cost is nothing.
        if worth := sum(group.values[pod.key] for group in builder.task.optional for pod in group.pods):
            self._add_fixed([builder.host_in(NODE, "")], -worth)

    def _add_fixed(self, hosts: list[str], value: float) -> str:
        service = self._new_service()
        item = {"name": "0", "count": len(hosts), "value": value, "hosts": [], "current": hosts, "mayStay": True}
        service["items"].append(item)
        self.start[key := f"{service['name']}/0"] = hosts
        return key


def _hosts(builder: ProblemBuilder, room: Capacities) -> Iterator[dict[str, Any]]:
    for name, node in builder.nodes.items():
        yield {
            "name": builder.host_of[name],
            "capacity": room.rooms[name],
            "cost": 0 if name in builder.paid_anyway else builder.task.prices.get(name, 0),
            "labels": {key: node.labels[key] for key in sorted(builder.label_keys) if key in node.labels},
        }
    for (key, domain), host in builder.empty_hosts.items():
        yield {"name": host, "capacity": {}, "labels": {key: domain} if key in builder.label_keys else {}}


def _rules(builder: ProblemBuilder) -> dict[str, list[dict[str, Any]]]:
    sections = defaultdict(list)
    for section, members, fields in builder.rules:
        items = {part: list(dict.fromkeys(each.item for each in classes)) for part, classes in members.items()}
        sections[section].append(items | fields)
    return sections
