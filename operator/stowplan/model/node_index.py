"""Nodes by label, and the sets of nodes that pass the rules which depend on a node alone."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from stowplan.model.constraints import SpreadScope
from stowplan.model.frozen import Value
from stowplan.model.indexes import Buckets
from stowplan.model.objects import Node
from stowplan.model.refusals import Refusal
from stowplan.model.selectors import NodeSelector, Selector

_MOST_CACHED = 1024


class NodeTest(Value, frozen=True):
    """What one rule asks of a node, whatever runs there."""

    def refusal(self, node: Node) -> Refusal | None:
        raise NotImplementedError

    def selectors(self) -> tuple[NodeSelector, ...]:
        """Selectors that every node which passes must match."""
        return ()


Reach = tuple[NodeTest, ...]
"""All the tests of one pod. Pods with equal reach may use the same nodes."""


def first_refusal(reach: Reach, node: Node, waived: Collection[Refusal] = ()) -> Refusal | None:
    for test in reach:
        if (refusal := test.refusal(node)) and refusal not in waived:
            return refusal
    return None


def in_scope(scope: SpreadScope, node: Node) -> bool:
    """Whether a spread constraint counts this node. Being cordoned or unready does not take it out."""
    nodes = scope.nodes
    return node.labels.keys() >= scope.keys and nodes.selects(node.key, node.labels) and not nodes.barring(node.taints)


def alike(old: Node, new: Node) -> bool:
    """Whether every NodeTest gives the same answer for both versions of a node, as after a heartbeat."""
    same_marks = (old.labels, old.taints, old.cordoned) == (new.labels, new.taints, new.cordoned)
    return same_marks and (old.ready, old.deleted, old.hami) == (new.ready, new.deleted, new.hami)


@dataclass(slots=True)
class _Passing:
    names: frozenset[str]
    changed: set[str] = field(default_factory=set)
    domains: dict[str, frozenset[str]] = field(default_factory=dict)


class NodeIndex:
    """Nodes by label, and by the tests they pass. A changed node is only noted, and tested again when someone asks."""

    def __init__(self) -> None:
        self.nodes: dict[str, Node] = {}
        self.labelled: Buckets[tuple[str, str], str] = Buckets()
        self._passing: dict[Reach | SpreadScope, _Passing] = {}
        self._sets: WeakValueDictionary[int, frozenset[str]] = WeakValueDictionary()

    def add(self, node: Node) -> None:
        self.nodes[node.key] = node
        for label in node.labels.items():
            self.labelled.add(label, node.key)
        self._note(node.key)

    def remove(self, node: Node) -> None:
        del self.nodes[node.key]
        for label in node.labels.items():
            self.labelled.discard(label, node.key)
        self._note(node.key)

    def passing(self, test: Reach | SpreadScope) -> frozenset[str]:
        return self._current(test).names

    def domains(self, scope: SpreadScope, key: str) -> frozenset[str]:
        entry = self._current(scope)
        if key not in entry.domains:
            entry.domains[key] = frozenset(self.nodes[name].labels[key] for name in entry.names)
        return entry.domains[key]

    def _note(self, name: str) -> None:
        for test, entry in list(self._passing.items()):
            entry.changed.add(name)
            if len(entry.changed) > len(self.nodes):  # starting afresh is cheaper by now
                del self._passing[test]

    def _current(self, test: Reach | SpreadScope) -> _Passing:
        entry = self._passing.pop(test, None)
        if entry is None:
            entry = _Passing(self._shared(self._among(self._candidates(test), test)))
            if len(self._passing) >= _MOST_CACHED:
                del self._passing[next(iter(self._passing))]
        elif entry.changed:
            entry = _Passing(self._shared((entry.names - entry.changed) | self._among(entry.changed, test)))
        self._passing[test] = entry
        return entry

    def _among(self, names: Iterable[str], test: Reach | SpreadScope) -> frozenset[str]:
        nodes = filter(None, map(self.nodes.get, names))
        if isinstance(test, SpreadScope):
            return frozenset(node.key for node in nodes if in_scope(test, node))
        return frozenset(node.key for node in nodes if first_refusal(test, node) is None)

    def _shared(self, names: frozenset[str]) -> frozenset[str]:
        known = self._sets.setdefault(hash(names), names)
        return known if known == names else names

    def _candidates(self, test: Reach | SpreadScope) -> Collection[str]:
        """A few nodes that include all that pass, so that a pod tied to one node costs one test."""
        groups = [test.nodes.as_selectors()] if isinstance(test, SpreadScope) else [each.selectors() for each in test]
        return min((self._matching(each) for group in groups for each in group), key=len, default=self.nodes)

    def _matching(self, selector: NodeSelector) -> Collection[str]:
        found: list[str] = []
        for term in selector.terms:
            named = (each.values for each in term.fields.requirements if each.operator == "In")
            names = next(named, None) or self._with_labels(term.labels)
            if names is self.nodes:
                return names
            found += names
        return found

    def _with_labels(self, selector: Selector) -> Collection[str]:
        options = [
            [self.labelled.at((each.key, value)) for value in each.values]
            for each in selector.requirements
            if each.operator == "In"
        ]
        if not options:
            return self.nodes
        return [name for names in min(options, key=lambda option: sum(map(len, option))) for name in names]
