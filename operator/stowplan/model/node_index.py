"""The rules that depend on a node alone, and the sets of nodes that pass them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from stowplan.model.constraints import SpreadScope
from stowplan.model.frozen import Value
from stowplan.model.indexes import Buckets
from stowplan.model.objects import Node
from stowplan.model.refusals import Cause, Refusal
from stowplan.model.selectors import NodeFilter, NodeSelector, Selector, Taint

_CORDON = Taint("node.kubernetes.io/unschedulable")
_MOST_CACHED = 1024


class Reach(Value, frozen=True):
    """All that narrows a pod's choice of nodes, whatever else runs there."""

    nodes: NodeFilter
    operating_system: str = ""
    volumes: tuple[NodeSelector, ...] = ()

    def refusal(self, node: Node) -> Refusal | None:
        wanted = self.nodes
        if not node.ready or node.deleted is not None:
            return Refusal(Cause.NOT_READY, "the node is being deleted" if node.ready else "the node is not ready")
        if node.cordoned and not wanted.tolerates(_CORDON):
            return Refusal(Cause.CORDONED, "the node is cordoned")
        if not wanted.selector.matches(node.labels):
            return Refusal(Cause.NODE_SELECTOR, f"the node does not match the node selector {wanted.selector}")
        if wanted.affinity is not None and not wanted.affinity.matches(node.key, node.labels):
            return Refusal(Cause.NODE_AFFINITY, f"the node does not match the node affinity {wanted.affinity}")
        if node.taints and (taint := wanted.barring(node.taints)):
            # An autoscaler's taint holds a time as its value, which would make the words differ from node to node.
            return Refusal(Cause.TAINT, f"the taint {taint.key} is not tolerated", str(taint))
        if (system := self.operating_system) and node.labels.get("kubernetes.io/os", system) != system:
            return Refusal(Cause.NODE_SELECTOR, f"the node does not run {system}")
        for selector in self.volumes:
            if not selector.matches(node.key, node.labels):
                where = f"is only for nodes with {selector.terms[0]}" if len(selector.terms) == 1 else "is out of reach"
                return Refusal(Cause.VOLUME_REACH, f"a volume {where}")
        return None


def in_scope(scope: SpreadScope, node: Node) -> bool:
    """Whether a spread constraint counts this node. Being cordoned or unready does not take it out."""
    nodes = scope.nodes
    return node.labels.keys() >= scope.keys and nodes.selects(node.key, node.labels) and not nodes.barring(node.taints)


def _passes(test: Reach | SpreadScope, node: Node) -> bool:
    return test.refusal(node) is None if isinstance(test, Reach) else in_scope(test, node)


def alike(old: Node, new: Node) -> bool:
    """Whether these rules cannot tell two versions of a node apart, as after a heartbeat."""
    same_marks = (old.labels, old.taints, old.cordoned) == (new.labels, new.taints, new.cordoned)
    return same_marks and (old.ready, old.deleted) == (new.ready, new.deleted)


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
        return frozenset(name for name in names if name in self.nodes and _passes(test, self.nodes[name]))

    def _shared(self, names: frozenset[str]) -> frozenset[str]:
        known = self._sets.setdefault(hash(names), names)
        return known if known == names else names

    def _candidates(self, test: Reach | SpreadScope) -> Collection[str]:
        """A few nodes that include all that pass, so that a pod tied to one node costs one test."""
        selectors = [test.nodes.affinity, *(test.volumes if isinstance(test, Reach) else ())]
        options = [self._with_labels(test.nodes.selector), *(self._matching(each) for each in selectors if each)]
        return min(options, key=len)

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
