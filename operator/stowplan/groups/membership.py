"""Which gang each pod and workload belongs to, kept up to date at a cost that does not grow with the cluster."""

from bisect import insort
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cache, partial
from typing import TypeVar

from stowplan.groups.definitions import Definition
from stowplan.groups.kinds import gang_key
from stowplan.groups.pod_group import lone_key
from stowplan.model.indexes import Buckets
from stowplan.model.objects import Pod, Workload

Member = Pod | Workload
_Label = tuple[str, str] | None
Selecting = tuple[str, ...]
"""The keys of the gangs that select a member, oldest first. The member belongs to the first."""
_K = TypeVar("_K", bound=Hashable)
MOST_RIVALS = 5
_MOST_REMEMBERED = 4096


class Membership:
    """Indexes pods and workloads by the gangs that select them, and services by the labels that they select."""

    def __init__(self) -> None:
        self.services: dict[str, Definition] = {}
        # Services by a label that a component requires, or by None if it requires no single one.
        self._by_label: dict[tuple[str, _Label], dict[str, None]] = defaultdict(dict)
        self._in_namespace: dict[str, dict[str, Member]] = defaultdict(dict)
        # Members by namespace, label and value. Only labels that services select by: some differ for every pod.
        self._by_value: dict[str, dict[str, Buckets[str, str]]] = {}
        self._groups_of: dict[str, Selecting] = {}
        self._members: dict[str, dict[str, Member]] = defaultdict(dict)
        # By namespace, the members that several services select. One entry serves all of those services, so that a
        # pod costs no more for being selected by hundreds.
        self._overlaps: dict[str, dict[Selecting, dict[str, Member]]] = defaultdict(lambda: defaultdict(dict))
        self._seniority: dict[str, tuple[str, str]] = {}
        self._remembered: dict[Hashable, Selecting] = {}

    def groups_of(self, key: str) -> Selecting:
        return self._groups_of.get(key, ())

    def members_of(self, group_key: str) -> list[Member]:
        return list(self._members.get(group_key, {}).values())

    def parts_placed_by_others(self, definition: Definition) -> set[str]:
        """The names of the service's parts that select members of an older service."""
        key = definition.key
        lost = [members for selecting, members in self._overlaps_with(key) if selecting[0] != key]
        if lost and key not in self._members:
            return {part.name for part in definition.parts}
        pods = {pod.labels: pod for members in lost for pod in map(_as_pod, members.values())}
        return {part.name for pod in pods.values() if (part := definition.part_of(pod))}

    def rivals(self, key: str) -> list[str]:
        """The oldest few of the other services that select some of this one's pods."""
        others = {other for selecting, _ in self._overlaps_with(key) for other in selecting[: MOST_RIVALS + 1]} - {key}
        return sorted(sorted(others, key=self._seniority.__getitem__)[:MOST_RIVALS])

    def group_keys(self) -> list[str]:
        return list(self._members)

    def get(self, namespace: str, key: str) -> Member | None:
        return self._in_namespace.get(namespace, {}).get(key)

    def put(self, member: Member) -> set[str]:
        """Returns the gangs that this may change."""
        before, selecting = self.groups_of(member.key), self.groups_selecting(_as_pod(member))
        changed = self.remove(member) | self._add([member], selecting)
        return set(selecting[:1]) if selecting == before else changed

    def load(self, runs: Iterable[Sequence[Member]]) -> None:
        """Add members that it does not hold yet, in runs of replicas. These are matched with the services once."""
        for members in runs:
            self._add(members, self.groups_selecting(_as_pod(members[0])))

    def remove(self, member: Member) -> set[str]:
        if old := self.get(member.namespace, member.key):
            for label, index in self._by_value.get(old.namespace, {}).items():
                index.discard(_value(old, label), old.key)
            _discard(self._in_namespace, old.namespace, old.key)
            if old.namespace not in self._in_namespace:
                self._by_value.pop(old.namespace, None)
        return self._concerned(member.namespace, self._leave(member))

    def groups_selecting(self, pod: Pod) -> Selecting:
        """The services that select such a pod, or else the gang that it shows itself to be in."""
        if self.services and (selecting := self._services_selecting(pod)):
            return selecting
        return (group,) if (group := gang_key(pod)) else ()

    def define(self, key: str, definition: Definition | None) -> set[str]:
        """Add, change or remove a service. Returns the gangs that this may change."""
        namespace, old = key.split("/")[1], self.services.pop(key, None)
        seniority = self._seniority.pop(key, None)
        if definition:
            self.services[key] = definition
            self._seniority[key] = str(definition.service and definition.service.metadata.creation_timestamp), key
            if old and (old.parts, seniority) == (definition.parts, self._seniority[key]):
                return set()
        self._remembered.clear()
        for label in _labels(old):
            _discard(self._by_label, (namespace, label), key)
        for label in _labels(definition):
            self._by_label[namespace, label][key] = None
        labels = dict.fromkeys(_labels(old) + _labels(definition))
        members = {each.key: each for label in labels for each in self._carrying(namespace, label)}
        revised, changed = cache(partial(self._revised, key)), set[str]()
        for member in members.values():
            pod, before = _as_pod(member), self.groups_of(member.key)
            after = revised(before, bool(definition and definition.part_of(pod))) or self.groups_selecting(pod)
            if after != before:
                self._leave(member)
                self._join([member], after)
                if before[: MOST_RIVALS + 1] != after[: MOST_RIVALS + 1]:
                    changed.update(before, after)
                if isinstance(member, Pod) and not (before and after):
                    changed.add(lone_key(member))
        return changed

    def _revised(self, key: str, before: Selecting, selects: bool) -> Selecting:
        """The services that select a member, once this one has changed."""
        services = [each for each in before if each != key and each in self.services]
        if selects:
            insort(services, key, key=self._seniority.__getitem__)
        return tuple(services)

    def _services_selecting(self, pod: Pod) -> Selecting:
        if (selecting := self._remembered.get((pod.namespace, pod.labels))) is None:
            labels: list[_Label] = [None, *pod.labels.items()]
            candidates = {key for label in labels for key in self._by_label.get((pod.namespace, label), ())}
            found = (key for key in candidates if self.services[key].part_of(pod))
            if len(self._remembered) > _MOST_REMEMBERED:
                self._remembered.clear()
            selecting = tuple(sorted(found, key=self._seniority.__getitem__))
            self._remembered[pod.namespace, pod.labels] = selecting
        return selecting

    def _add(self, replicas: Sequence[Member], selecting: Selecting) -> set[str]:
        namespace = replicas[0].namespace
        self._in_namespace[namespace].update({member.key: member for member in replicas})
        for label, index in self._by_value.get(namespace, {}).items():
            for member in replicas:
                index.add(_value(member, label), member.key)
        concerned = self._concerned(namespace, selecting)
        self._join(replicas, selecting)
        return concerned

    def _join(self, replicas: Sequence[Member], selecting: Selecting) -> None:
        if selecting:
            by_key = {member.key: member for member in replicas}
            self._groups_of.update(dict.fromkeys(by_key, selecting))
            self._members[selecting[0]].update(by_key)
            if len(selecting) > 1:
                self._overlaps[replicas[0].namespace][selecting].update(by_key)

    def _leave(self, member: Member) -> Selecting:
        if selecting := self._groups_of.pop(member.key, ()):
            _discard(self._members, selecting[0], member.key)
        if len(selecting) > 1:
            _discard(self._overlaps[member.namespace], selecting, member.key)
            if not self._overlaps[member.namespace]:
                del self._overlaps[member.namespace]
        return selecting

    def _concerned(self, namespace: str, selecting: Selecting) -> set[str]:
        """The gangs that one such member more or less may change. For one with no members, only the first does."""
        if selecting in self._overlaps.get(namespace, ()):
            return {selecting[0], *(self._members.keys() & selecting)}
        return set(selecting)

    def _overlaps_with(self, key: str) -> list[tuple[Selecting, dict[str, Member]]]:
        return [each for each in self._overlaps.get(key.split("/")[1], {}).items() if key in each[0]]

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
