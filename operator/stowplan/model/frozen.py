"""Immutable values that replicas share, so that a large cluster stays small and equal pods are cheap to recognise."""

from collections.abc import Mapping
from typing import Any, NoReturn, TypeVar
from weakref import WeakValueDictionary

import msgspec

V = TypeVar("V")


class Value(msgspec.Struct, frozen=True, cache_hash=True, gc=False):
    """An immutable record that compares by value. Change one with `msgspec.structs.replace`."""


class FrozenMap(dict[str, V]):
    """A dict that can be hashed, and so cannot be changed."""

    __slots__ = ("__weakref__", "_hash")
    _hash: int

    def __hash__(self) -> int:  # type: ignore[override]
        try:
            return self._hash
        except AttributeError:
            self._hash = hash(frozenset(self.items()))
            return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return share, (dict(self),)

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("this mapping is shared, and cannot be changed")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


Labels = FrozenMap[str]
Resources = FrozenMap[int]

EMPTY: FrozenMap[Any] = FrozenMap()
_shared: WeakValueDictionary[tuple[object, ...], FrozenMap[Any]] = WeakValueDictionary()


def share(mapping: Mapping[str, V] | None) -> FrozenMap[V]:
    """Freeze a mapping. Equal ones are stored once, for as long as anything holds them."""
    if not mapping:
        return EMPTY
    key = (*mapping, *mapping.values())
    if (found := _shared.get(key)) is None:
        found = _shared[key] = FrozenMap(mapping)
    return found
