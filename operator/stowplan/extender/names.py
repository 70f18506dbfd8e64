"""The node names that a scheduler offers. Of thousands, a planned pod needs only to find its own."""

from collections.abc import Collection, Iterator
from functools import cached_property

import msgspec
import numpy as np

_decode = msgspec.json.Decoder(list[str] | None).decode


def read_names(raw: msgspec.Raw) -> Collection[str] | None:
    """`raw` is valid JSON. Anything but null or a list of strings raises DecodeError."""
    text = bytes(raw)
    if text.startswith(b'["') and text.endswith(b'"]') and text.isascii() and b"\\" not in text:
        quotes = np.flatnonzero(np.frombuffer(text, np.uint8) == ord('"'))
        # With one byte from each string to the next, that byte is a comma, and the list holds nothing else.
        if (quotes[2::2] - quotes[1:-1:2] == 2).all():
            return _CompactNames(text, len(quotes) // 2)
    names: list[str] | None = _decode(text)
    return names


class _CompactNames(Collection[str]):
    """A list as kube-scheduler writes it, with no space or escape. It is searched as text, and decoded if listed."""

    def __init__(self, text: bytes, count: int) -> None:
        self._text, self._count = text, count

    def __contains__(self, name: object) -> bool:
        if name == ",":  # As text, it would be found between any two names.
            return name in self._names
        return isinstance(name, str) and msgspec.json.encode(name) in self._text

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _names(self) -> list[str]:
        return _decode(self._text) or []
