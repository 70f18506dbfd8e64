"""Which pod is on which node, and which pods a term is about. The rules read this; only ClusterState changes it."""

from collections.abc import Iterator

from stowplan.model.constraints import PodTerm
from stowplan.model.frozen import Labels
from stowplan.model.indexes import Group, PodIndex
from stowplan.model.node_index import NodeIndex
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot

_NAME_LABEL = "kubernetes.io/metadata.name"


def scope_of(term: PodTerm) -> frozenset[str] | None:
    """The namespaces that a term can match, or None if that depends on their labels."""
    return term.namespaces if term.namespace_selector is None else None


def needs_namespace_labels(term: PodTerm) -> bool:
    selector = term.namespace_selector
    return selector is not None and any(each.key != _NAME_LABEL for each in selector.requirements)


class PlacementIndex:
    def __init__(self) -> None:
        self.node_index = NodeIndex()
        self.pod_index = PodIndex()
        self.objects = Snapshot(nodes=self.node_index.nodes)
        self.node_of: dict[str, str] = {}
        self.pods_on: dict[str, dict[str, Pod]] = {}

    def matches(self, term: PodTerm, namespace: str, labels: Labels, if_unknown: bool) -> bool:
        return term.selector.matches(labels) and self.covers(term, namespace, if_unknown)

    def covers(self, term: PodTerm, namespace: str, if_unknown: bool) -> bool:
        """`if_unknown` answers for a namespace whose labels the term asks about, and which we were not given."""
        if namespace in term.namespaces:
            return True
        if term.namespace_selector is None:
            return False
        if known := self.objects.namespaces.get(namespace):
            return term.namespace_selector.matches(known.labels)
        return if_unknown if needs_namespace_labels(term) else term.namespace_selector.matches({_NAME_LABEL: namespace})

    def groups(self, term: PodTerm, if_unknown: bool) -> list[Group]:
        groups = self.pod_index.groups(term.selector, scope_of(term))
        return [group for group in groups if self.covers(term, group[0], if_unknown)]

    def pods(self, term: PodTerm, if_unknown: bool) -> Iterator[Pod]:
        for group in self.groups(term, if_unknown):
            for key in self.pod_index.members(group):
                yield self.objects.pods[key]
