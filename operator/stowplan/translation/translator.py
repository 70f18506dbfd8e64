"""Puts the Problem together, with equal pods as copies of one item, and reads answers back."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from itertools import zip_longest
from typing import Any

from stowplan.translation.builder import NODE, ProblemBuilder
from stowplan.translation.capacities import Capacities
from stowplan.translation.pod_classes import PodClass
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.solution import Assignment, Solution


class Translation:
    """A Problem, and the way back from its hosts and items to nodes and pods. It holds nothing of the state.

    With every optional pod placed, the objective is minus the cost of hosts and moves.
    """

    def __init__(self, builder: ProblemBuilder, room: Capacities) -> None:
        task, keys = builder.task, sorted(builder.label_keys)
        self.start: Assignment = {}  # where the state had the pods
        self.pods: dict[str, list[str]] = {}  # the keys of each item's pods
        self._homes: dict[str, list[str]] = {}  # of each item's pods; none if they wait
        self._at_home: Assignment = {}  # the part of `start` whose pods the state had at home
        self._nodes = {host: node for node, host in builder.host_of.items()}
        # Each node's domains in the rules that span nodes.
        self._areas = {name: tuple(builder.domain(node, key) for key in keys) for name, node in builder.nodes.items()}
        # The nodes that staying pods keep in use are free in the Problem.
        self.fixed_cost = math.fsum(task.prices.get(name, 0.0) for name in builder.nodes if name in builder.paid_anyway)
        services = self._services(builder, room)
        document = {"services": services, "hosts": list(_hosts(builder, room)), "pools": builder.pools.pools}
        self.problem = Problem.model_validate({**document, "maxMoves": task.max_moves, **_rules(builder)})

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

    def _services(self, builder: ProblemBuilder, room: Capacities) -> list[dict[str, Any]]:
        """A service for each optional group, for each other item, and for each placeholder."""
        task = builder.task
        services: dict[Hashable, dict[str, Any]] = {}

        def add(owner: Hashable, item: dict[str, Any], start: list[str], **fields: Any) -> str:
            service = services.setdefault(owner, {"name": f"s{len(services)}", "items": [], **fields})
            service["items"].append({"name": (name := str(len(service["items"]))), **item})
            key = f"{service['name']}/{name}"
            if start:
                self.start[key] = start
            return key

        def add_fixed(owner: Hashable, hosts: list[str], value: float) -> str:
            item = {"count": len(hosts), "value": value, "hosts": [], "current": hosts, "mayStay": True}
            return add(owner, item, hosts)

        for hosts, classes in _merge(builder, room):
            role, pods = classes[0].role, [pod.key for each in classes for pod in each.pods]
            homes = [node for each in classes for node in each.homes]
            places = [node for each in classes for node in each.places]
            item: dict[str, Any] = {"count": len(pods), "size": room.sizes[classes[0]], "hosts": hosts}
            if shares := classes[0].shares:
                item["devices"] = [builder.shares[number] for number in shares]
                if homes and places != homes:  # Of the copies on a host, the optimizer keeps the first.
                    pairs = sorted(
                        zip(pods, homes, strict=True),
                        key=lambda pair: builder.index.node_of(builder.index.pods[pair[0]]) != pair[1],
                    )
                    pods, homes = [pod for pod, _ in pairs], [home for _, home in pairs]
            if role.optional:
                item |= {"value": role.value, "minCount": 0 if role.extra else 1 if role.group is None else None}
            if homes and not (task.relaxed and hosts is None and task.max_moves is None):
                current = [builder.host_of[node] for node in homes]
                item |= {
                    "current": current,
                    "moveCost": task.move_cost * (role.move_weight or 1),
                    "mayStay": hosts is not None,
                }
                if shares and not task.relaxed:
                    item["currentDevices"] = [builder.current_devices[pod] for pod in pods]
            start = [builder.host_of[node] for node in places]
            if role.group is None:
                key = add(classes[0], item, start, optional=role.optional)
            else:
                key = add(role.group, item, start, optional=True, penalty=task.optional[role.group].penalty)
            for each in classes:
                each.item = key
            self.pods[key], self._homes[key] = pods, homes
            if places and places == homes:
                self._at_home[key] = start
        for each in builder.placeholders:
            each.item = add_fixed(each, each.fixed_on, 0.0)
        # Without this offset, a gap would be a share of the pods' worth, beside which the nodes' cost is nothing.
        if worth := sum(group.values[pod.key] for group in task.optional for pod in group.pods):
            add_fixed(None, [builder.host_in(NODE, "")], -worth)
        return list(services.values())


def _merge(builder: ProblemBuilder, room: Capacities) -> Iterator[tuple[tuple[str, ...] | None, list[PodClass]]]:
    """The classes that the Problem cannot tell apart become one item. Yields its allowed hosts and its classes."""
    items: dict[tuple[Any, ...], list[PodClass]] = defaultdict(list)
    for each in builder.classes:
        size = frozenset(room.sizes[each].items())
        items[room.hosts_for(each), size, each.role, tuple(each.marks), bool(each.homes), each.shares].append(each)
    return ((alike[0], classes) for alike, classes in items.items())


def _hosts(builder: ProblemBuilder, room: Capacities) -> Iterator[dict[str, Any]]:
    keys = sorted(builder.label_keys)
    for name, node in builder.nodes.items():
        yield {
            "name": builder.host_of[name],
            "capacity": room.rooms[name],
            "cost": 0 if name in builder.paid_anyway else builder.task.prices.get(name, 0),
            "labels": {key: value for key in keys if (value := builder.domain(node, key)) is not None},
            "devices": builder.devices.get(name, ()),
        }
    for (key, domain), host in builder.empty_hosts.items():
        yield {"name": host, "capacity": {}, "labels": {key: domain} if key in builder.label_keys else {}}


def _rules(builder: ProblemBuilder) -> dict[str, list[dict[str, Any]]]:
    sections = defaultdict(list)
    for section, members, fields in builder.rules:
        items = {part: list(dict.fromkeys(each.item for each in classes)) for part, classes in members.items()}
        sections[section].append(items | fields)
    return sections
