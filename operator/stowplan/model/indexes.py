"""Indexes by label, so that matching a selector never reads the whole cluster. Each forgets what is removed from it.

They use dicts as sets, which keep their order and so make every answer repeatable.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from typing import Generic, TypeVar

from stowplan.model.constraints import PodTerm
from stowplan.model.frozen import Labels
from stowplan.model.objects import Pod, Record
from stowplan.model.selectors import Selector

K = TypeVar("K", bound=Hashable)
T = TypeVar("T", bound=Hashable)
Group = tuple[str, Labels]
_Anchor = tuple[str | None, str | None, str | None]  # namespace, label and value, with None for any


class Buckets(dict[K, dict[T, None]]):
    """Ordered sets by key, none of them empty."""

    def add(self, key: K, item: T) -> None:
        self.setdefault(key, {})[item] = None

    def discard(self, key: K, item: T) -> None:
        if (bucket := self.get(key)) is not None:
            bucket.pop(item, None)
            if not bucket:
                del self[key]

    def at(self, key: K) -> Collection[T]:
        return self.get(key, ())


def bump(counts: dict[K, int], key: K, change: int) -> int:
    """Change a count, keeping no zeros, and return it."""
    if count := counts.get(key, 0) + change:
        counts[key] = count
    else:
        counts.pop(key, None)
    return count


def bump_in(tables: dict[T, dict[K, int]], table: T, key: K, change: int) -> None:
    """Change a count in one of the tables, keeping no empty ones."""
    if not bump(counts := tables.setdefault(table, {}), key, change) and not counts:
        del tables[table]


def _anchors(
    selector: Selector, namespaces: Collection[str] | None, index: Mapping[_Anchor, Collection[T]]
) -> list[_Anchor]:
    """Index keys that cover all that the selector matches. Of its `In` requirements, the rarest gives them."""
    scopes = [None] if namespaces is None else sorted(namespaces)
    choices: list[list[_Anchor]] = [
        [(scope, each.key, value) for scope in scopes for value in sorted(each.values)]
        for each in selector.requirements
        if each.operator == "In"
    ]
    if len(choices) < 2:
        return choices[0] if choices else [(scope, None, None) for scope in scopes]
    return min(choices, key=lambda anchors: sum(len(index.get(anchor, ())) for anchor in anchors))


def _places(namespace: str, labels: Labels) -> Iterator[_Anchor]:
    for scope in (namespace, None):
        yield scope, None, None
        for key, value in labels.items():
            yield scope, key, value


class SelectorIndex(Generic[T]):
    """Finds the items whose selector may match a pod. The caller still has to match them."""

    def __init__(self) -> None:
        self._anchors: dict[T, list[_Anchor]] = {}
        self._items: Buckets[_Anchor, T] = Buckets()

    def add(self, item: T, selector: Selector, namespaces: Collection[str] | None) -> None:
        """`namespaces` is None where pods of any namespace may match."""
        self.discard(item)
        self._anchors[item] = _anchors(selector, namespaces, self._items)
        for anchor in self._anchors[item]:
            self._items.add(anchor, item)

    def discard(self, item: T) -> None:
        for anchor in self._anchors.pop(item, ()):
            self._items.discard(anchor, item)

    def candidates(self, pod: Pod) -> list[T]:
        if not self._items:
            return []
        return [item for place in _places(pod.namespace, pod.labels) for item in self._items.get(place, ())]


class Holders(Generic[T]):
    """The pods that have each constraint, and the constraints whose term may select a pod."""

    def __init__(self, term_of: Callable[[T], PodTerm]) -> None:
        self._term_of = term_of
        self._pods: Buckets[T, str] = Buckets()
        self._selectors: SelectorIndex[T] = SelectorIndex()
        self.candidates = self._selectors.candidates

    def update(self, old: Record | None, new: Record | None, constraints: Callable[[Pod], Iterable[T]]) -> None:
        if isinstance(old, Pod):
            for each in constraints(old):
                self._pods.discard(each, old.key)
                if each not in self._pods:
                    self._selectors.discard(each)
        if isinstance(new, Pod):
            for each in constraints(new):
                if each not in self._pods:
                    self._selectors.add(each, self._term_of(each).selector, self._term_of(each).scope)
                self._pods.add(each, new.key)

    def running(self, constraint: T, pods: Mapping[str, Pod]) -> list[Pod]:
        return [pod for key in self._pods.at(constraint) if not ((pod := pods[key]).finished or pod.terminating)]


class PodIndex:
    """Finds the pods that a selector matches. Pods with the same namespace and labels are one group."""

    def __init__(self) -> None:
        self._members: Buckets[Group, str] = Buckets()
        self._groups: Buckets[_Anchor, Group] = Buckets()

    def add(self, *pods: Pod) -> None:
        """Add one pod, or several of one group."""
        group = (pods[0].namespace, pods[0].labels)
        if (members := self._members.get(group)) is None:
            members = self._members[group] = {}
            for place in _places(*group):
                self._groups.add(place, group)
        for pod in pods:
            members[pod.key] = None

    def discard(self, pod: Pod) -> None:
        group = (pod.namespace, pod.labels)
        self._members.discard(group, pod.key)
        if group not in self._members:
            for place in _places(*group):
                self._groups.discard(place, group)

    def groups(self, selector: Selector, namespaces: Collection[str] | None) -> list[Group]:
        anchors = _anchors(selector, namespaces, self._groups)
        return [group for anchor in anchors for group in self._groups.at(anchor) if selector.matches(group[1])]

    def members(self, group: Group) -> Collection[str]:
        return self._members.at(group)
