"""Which set each pod and workload belongs to, kept up to date at a cost that does not grow with the cluster."""

from collections import defaultdict
from collections.abc import Hashable
from typing import TypeVar

from stowplan.cluster.objects import Pod, Workload
from stowplan.services.sets.definitions import Definition, pod_group_key

Member = Pod | Workload
_Label = tuple[str, str] | None
_K = TypeVar("_K", bound=Hashable)


class Membership:
    def __init__(self) -> None:
        self._services: dict[str, Definition] = {}
        # Services by a label that a component requires, or by None if it requires no single one.
        self._by_label: dict[tuple[str, _Label], dict[str, None]] = defaultdict(dict)
        self._in_namespace: dict[str, dict[str, Member]] = defaultdict(dict)
        self._claims: dict[str, tuple[str, ...]] = {}
        self._claimed: dict[str, dict[str, Member]] = defaultdict(dict)

    def claims_on(self, key: str) -> tuple[str, ...]:
        """The sets that select this pod or workload. It belongs to the first."""
        return self._claims.get(key, ())

    def claimed_by(self, set_key: str) -> list[Member]:
        return list(self._claimed.get(set_key, {}).values())

    def claiming_sets(self) -> list[str]:
        return list(self._claimed)

    def get(self, namespace: str, key: str) -> Member | None:
        return self._in_namespace.get(namespace, {}).get(key)

    def in_namespace(self, namespace: str) -> list[Member]:
        return list(self._in_namespace.get(namespace, {}).values())

    def put(self, member: Member) -> set[str]:
        """Returns the sets that claimed it or now do."""
        before = self.remove(member)
        self._in_namespace[member.namespace][member.key] = member
        if claims := self.claims_for(member if isinstance(member, Pod) else member.template):
            self._claims[member.key] = claims
            for key in claims:
                self._claimed[key][member.key] = member
        return before.union(claims)

    def remove(self, member: Member) -> set[str]:
        _discard(self._in_namespace, member.namespace, member.key)
        claims = self._claims.pop(member.key, ())
        for key in claims:
            _discard(self._claimed, key, member.key)
        return set(claims)

    def claims_for(self, pod: Pod) -> tuple[str, ...]:
        """The services that select such a pod, oldest first; or else its pod group."""
        if self._services:
            labels: list[_Label] = [None, *pod.labels.items()]
            candidates = {key for label in labels for key in self._by_label.get((pod.namespace, label), ())}
            if selecting := [key for key in candidates if self._services[key].part_of(pod)]:
                return tuple(sorted(selecting, key=self._seniority))
        group = pod_group_key(pod)
        return (group,) if group else ()

    def define(self, key: str, definition: Definition | None) -> list[Member]:
        """Add, change or remove a service. Returns the members that must be `put` again."""
        namespace = key.split("/")[1]
        old = self._services.pop(key, None)
        for label in _labels(old):
            _discard(self._by_label, (namespace, label), key)
        if definition is None:
            return self.claimed_by(key)
        self._services[key] = definition
        for label in _labels(definition):
            self._by_label[namespace, label][key] = None
        if old and old.parts == definition.parts:
            return []
        members = self.in_namespace(namespace)
        selected = [each for each in members if definition.part_of(each if isinstance(each, Pod) else each.template)]
        return self.claimed_by(key) + selected

    def _seniority(self, key: str) -> tuple[str, str]:
        service = self._services[key].service
        return str(service and service.metadata.creation_timestamp), key


def _labels(definition: Definition | None) -> set[_Label]:
    labels: set[_Label] = set()
    for part in definition.parts if definition else ():
        required = next((each for each in part.selector.requirements if each.operator == "In"), None)
        labels.update([(required.key, value) for value in required.values] if required else [None])
    return labels


def _discard(index: dict[_K, dict[str, Member]] | dict[_K, dict[str, None]], group: _K, key: str) -> None:
    if (entries := index.get(group)) is not None:
        entries.pop(key, None)
        if not entries:
            del index[group]
