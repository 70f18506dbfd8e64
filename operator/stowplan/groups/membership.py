"""Which gang each pod and workload belongs to, kept up to date at a cost that does not grow with the cluster."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeVar

from stowplan.groups.definitions import Definition, pod_group_key
from stowplan.model.indexes import Buckets
from stowplan.model.objects import Pod, Workload

Member = Pod | Workload
_Label = tuple[str, str] | None
_K = TypeVar("_K", bound=Hashable)


class Membership:
    """Indexes pods and workloads by the gangs that select them, and services by the labels that they select."""

    def __init__(self) -> None:
        self.services: dict[str, Definition] = {}
        # Services by a label that a component requires, or by None if it requires no single one.
        self._by_label: dict[tuple[str, _Label], dict[str, None]] = defaultdict(dict)
        self._in_namespace: dict[str, dict[str, Member]] = defaultdict(dict)
        # Members by namespace, label and value. Only labels that services select by: some differ for every pod.
        self._by_value: dict[str, dict[str, Buckets[str, str]]] = {}
        self._groups_of: dict[str, tuple[str, ...]] = {}
        self._selected: dict[str, dict[str, Member]] = defaultdict(dict)

    def groups_of(self, key: str) -> tuple[str, ...]:
        """The gangs that select this pod or workload. It belongs to the first."""
        return self._groups_of.get(key, ())

    def selected_by(self, group_key: str) -> list[Member]:
        return list(self._selected.get(group_key, {}).values())

    def group_keys(self) -> list[str]:
        return list(self._selected)

    def get(self, namespace: str, key: str) -> Member | None:
        return self._in_namespace.get(namespace, {}).get(key)

    def put(self, member: Member) -> set[str]:
        """Returns the gangs that selected it or now do."""
        before, selecting = self.remove(member), self.groups_selecting(_as_pod(member))
        self._add([member], selecting)
        return before.union(selecting)

    def load(self, runs: Iterable[Sequence[Member]]) -> None:
        """Add members that it does not hold yet, in runs of replicas. These are matched with the services once."""
        known: dict[Hashable, tuple[str, ...]] = {}
        for members in runs:
            pod = _as_pod(members[0])
            alike = (pod.namespace, pod.labels, pod_group_key(pod))
            if (selecting := known.get(alike)) is None:
                selecting = known[alike] = self.groups_selecting(pod)
            self._add(members, selecting)

    def _add(self, replicas: Sequence[Member], selecting: tuple[str, ...]) -> None:
        namespace, by_key = replicas[0].namespace, {member.key: member for member in replicas}
        self._in_namespace[namespace].update(by_key)
        for label, index in self._by_value.get(namespace, {}).items():
            for member in replicas:
                index.add(_value(member, label), member.key)
        if selecting:
            self._groups_of.update(dict.fromkeys(by_key, selecting))
            for key in selecting:
                self._selected[key].update(by_key)

    def remove(self, member: Member) -> set[str]:
        if old := self.get(member.namespace, member.key):
            for label, index in self._by_value.get(old.namespace, {}).items():
                index.discard(_value(old, label), old.key)
            _discard(self._in_namespace, old.namespace, old.key)
            if old.namespace not in self._in_namespace:
                self._by_value.pop(old.namespace, None)
        selecting = self._groups_of.pop(member.key, ())
        for key in selecting:
            _discard(self._selected, key, member.key)
        return set(selecting)

    def groups_selecting(self, pod: Pod) -> tuple[str, ...]:
        """The services that select such a pod, oldest first; or else its pod group."""
        if self.services:
            labels: list[_Label] = [None, *pod.labels.items()]
            candidates = {key for label in labels for key in self._by_label.get((pod.namespace, label), ())}
            if selecting := [key for key in candidates if self.services[key].part_of(pod)]:
                return tuple(sorted(selecting, key=self._seniority))
        group = pod_group_key(pod)
        return (group,) if group else ()

    def define(self, key: str, definition: Definition | None) -> list[Member]:
        """Add, change or remove a service. Returns the members that must be `put` again."""
        namespace = key.split("/")[1]
        old = self.services.pop(key, None)
        for label in _labels(old):
            _discard(self._by_label, (namespace, label), key)
        if definition is None:
            return self.selected_by(key)
        self.services[key] = definition
        for label in _labels(definition):
            self._by_label[namespace, label][key] = None
        if old and old.parts == definition.parts:
            return []
        members = {each.key: each for label in _labels(definition) for each in self._carrying(namespace, label)}
        return self.selected_by(key) + [each for each in members.values() if definition.part_of(_as_pod(each))]

    def _carrying(self, namespace: str, label: _Label) -> Iterable[Member]:
        members = self._in_namespace.get(namespace, {})
        if label is None or not members:
            return members.values()
        (name, value), indexes = label, self._by_value.setdefault(namespace, {})
        if name not in indexes:
            index = indexes[name] = Buckets()
            for member in members.values():
                index.add(_value(member, name), member.key)
        return (members[key] for key in indexes[name].at(value))

    def _seniority(self, key: str) -> tuple[str, str]:
        service = self.services[key].service
        return str(service and service.metadata.creation_timestamp), key


def _as_pod(member: Member) -> Pod:
    return member if isinstance(member, Pod) else member.template


def _value(member: Member, label: str) -> str:
    return _as_pod(member).labels.get(label, "")


def _labels(definition: Definition | None) -> list[_Label]:
    labels: list[_Label] = []
    for part in definition.parts if definition else ():
        required = next((each for each in part.selector.requirements if each.operator == "In"), None)
        labels += [(required.key, value) for value in sorted(required.values)] if required else [None]
    return labels


def _discard(index: dict[_K, dict[str, Member]] | dict[_K, dict[str, None]], group: _K, key: str) -> None:
    if (entries := index.get(group)) is not None:
        entries.pop(key, None)
        if not entries:
            del index[group]
