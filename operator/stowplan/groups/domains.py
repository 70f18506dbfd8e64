"""Which domain a node is in: by a label, by the levels of a KAI Topology, or by Volcano's HyperNodes."""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from stowplan.groups.reading import read_spec, title_of
from stowplan.groups.topology import Level
from stowplan.model.constraints import HOSTNAME
from stowplan.model.frozen import Labels
from stowplan.model.objects import Node, Resource
from stowplan.model.parse import metadata, wire
from stowplan.model.selectors import Selector
from stowplan_optimizer.errors import InputError

DOMAIN_KINDS = ("HyperNode", "Topology")
_MOST_REMEMBERED = 50_000


class _Name(wire.Wire):
    name: str


class _Pattern(wire.Wire):
    pattern: str


class _MemberSelector(wire.Wire):
    exact_match: _Name | None = None
    regex_match: _Pattern | None = None
    label_match: wire.LabelSelector | None = None


class _Member(wire.Wire):
    type: Literal["Node", "HyperNode"]
    selector: _MemberSelector


class _HyperNodeSpec(wire.Wire):
    tier: wire.Count
    tier_name: str | None = None
    members: list[_Member] | None = None


class _KaiLevel(wire.Wire):
    node_label: str


class _KaiTopology(wire.Wire):
    levels: list[_KaiLevel] | None = None


class _Members(NamedTuple):
    names: frozenset[str]
    patterns: tuple[re.Pattern[str], ...]
    selectors: tuple[Selector, ...]

    def include(self, name: str, labels: Labels | None = None) -> bool:
        if name in self.names or any(each.search(name) for each in self.patterns):
            return True
        return labels is not None and any(each.matches(labels) for each in self.selectors)


class _HyperNode(NamedTuple):
    tier: int
    tier_name: str
    nodes: _Members
    children: _Members


class NodeDomains:
    def __init__(self) -> None:
        self._hyper_nodes: dict[str, _HyperNode] = {}
        self._hierarchies: dict[str, list[str]] = {}  # the labels of each KAI Topology, widest first
        self._ancestors: dict[tuple[str, Labels], list[str]] = {}  # by a node's name and labels, lowest first

    def put(self, resource: Resource) -> None:
        name = resource.key.rpartition("/")[2]
        if resource.kind == "Topology":
            self._hierarchies[name] = [each.node_label for each in read_spec(resource, _KaiTopology).levels or ()]
        else:
            self._hyper_nodes[name] = _read_hyper_node(resource)
            self._ancestors.clear()

    def remove(self, resource: Resource) -> None:
        (self._hierarchies if resource.kind == "Topology" else self._hyper_nodes).pop(
            resource.key.rpartition("/")[2], None
        )
        self._ancestors.clear()

    def of(self, node: Node, level: Level) -> str | None:
        if not level.label:
            highest = self._number(level.tier)
            return next((name for name in reversed(self._above(node)) if self._hyper_nodes[name].tier <= highest), None)
        # Racks in different zones may have the same name, so a level of a hierarchy includes those above it.
        labels = self._hierarchies.get(level.hierarchy, [])
        path = labels[: labels.index(level.label) + 1] if level.label in labels else [level.label]
        values = [node.key if key == HOSTNAME else node.labels.get(key) for key in path]
        return None if None in values else "/".join(filter(None, values))

    def exist_at(self, level: Level) -> bool:
        return bool(level.label) or any(each.tier <= self._number(level.tier) for each in self._hyper_nodes.values())

    def tiers_within(self, level: Level, *, required: bool) -> Iterator[Level]:
        """Volcano prefers the lowest tier that fits. These are the tiers that it would try first, widest first."""
        for tier in sorted({each.tier for each in self._hyper_nodes.values()}, reverse=True):
            if not required or tier < self._number(level.tier):
                yield Level(tier=tier)

    def _number(self, tier: int | str) -> int:
        if isinstance(tier, int):
            return tier
        return next((each.tier for each in self._hyper_nodes.values() if each.tier_name == tier), -1)

    def _above(self, node: Node) -> list[str]:
        if (found := self._ancestors.get((node.key, node.labels))) is None:
            if len(self._ancestors) >= _MOST_REMEMBERED:
                self._ancestors.clear()
            found = self._ancestors[node.key, node.labels] = []
            for name, each in sorted(self._hyper_nodes.items(), key=lambda pair: (pair[1].tier, pair[0])):
                if found and each.tier == self._hyper_nodes[found[-1]].tier:
                    continue  # Of HyperNodes that overlap, the first by name counts.
                if each.nodes.include(node.key, node.labels) or any(map(each.children.include, found)):
                    found.append(name)
        return found


def _read_hyper_node(resource: Resource) -> _HyperNode:
    spec = read_spec(resource, _HyperNodeSpec)

    def members(kind: str) -> _Members:
        chosen = [each.selector for each in spec.members or () if each.type == kind]
        return _Members(
            frozenset(each.exact_match.name for each in chosen if each.exact_match),
            tuple(re.compile(each.regex_match.pattern) for each in chosen if each.regex_match),
            tuple(metadata.selector(each.label_match) for each in chosen if each.label_match),
        )

    try:
        return _HyperNode(spec.tier, spec.tier_name or "", members("Node"), members("HyperNode"))
    except re.error as error:
        raise InputError(f"{title_of(resource)}: spec.members: a regexMatch is invalid: {error}") from None
