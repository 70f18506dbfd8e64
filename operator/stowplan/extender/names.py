"""Reads a request's NodeNames lazily: of thousands of names, /filter usually looks up only the planned node."""

from collections.abc import Collection, Iterator
from functools import cached_property

import msgspec
import numpy as np

_decode = msgspec.json.Decoder(list[str] | None).decode


def read_names(raw: msgspec.Raw) -> Collection[str] | None:
    """`raw` is valid JSON. Anything but null or a list of strings raises DecodeError."""
    text = bytes(raw)
    if text.startswith(b'["') and text.isascii() and all(text.find(mark, 1) < 0 for mark in b"\\[{"):
        octets = np.frombuffer(text, np.uint8)
        quotes, commas = (int(np.count_nonzero(octets == mark)) for mark in b'",')
        # The list is flat, so a value that is not a string, or a comma within one, would be a comma too many.
        if quotes // 2 == commas + 1:
            return _CompactNames(text, commas + 1)
    names: list[str] | None = _decode(text)
    return names


class _CompactNames(Collection[str]):
    """A JSON list with no spaces or escapes, as kube-scheduler writes it. It is decoded only if iterated."""

    def __init__(self, text: bytes, count: int) -> None:
        self._text, self._count = text, count

    def __contains__(self, name: object) -> bool:
        # Without the first test, the separator between two names would match the name ",".
        return isinstance(name, str) and "," not in name and msgspec.json.encode(name) in self._text

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _names(self) -> list[str]:
        return _decode(self._text) or []
