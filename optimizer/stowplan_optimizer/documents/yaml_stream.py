"""Builds documents from libyaml's events.

PyYAML's own loader is several times slower, overflows the C stack on deep nesting, and has no limit on aliases. Plain
scalars follow YAML 1.2, so `no`, `1:30` and dates stay text.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgspec
import yaml

from stowplan_optimizer.errors import InputError

MOST_DEPTH = 200
# What aliases may add, roughly in bytes: this much, and this many times the file's size.
_ALIAS_ALLOWANCE = 64 * 2**20
_ALIAS_GROWTH = 20
_VALUE_SIZE = 8

_WORDS = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_INTEGER = re.compile(r"[-+]?(?:0|[1-9][0-9]{0,30})")
_FLOAT = re.compile(r"[-+]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[1-9][0-9]*[eE][-+]?[0-9]{1,2})")
_Loader: Any = yaml.CBaseLoader if yaml.__with_libyaml__ else yaml.BaseLoader


def _plain(text: str) -> object:
    if text in _WORDS:
        return _WORDS[text]
    if text[0] in "0123456789+-.":
        if _INTEGER.fullmatch(text):
            return int(text)
        if _FLOAT.fullmatch(text) and math.isfinite(number := float(text)):
            return number
    return text


@dataclass(slots=True)
class _Open:
    """A mapping or sequence that has not ended yet."""

    value: Any
    anchor: str | None
    size_before: int
    key: str | None = None
    height: int = 1


class _Builder:
    """Assembles documents from parser events without recursion, within the limits on depth and alias expansion."""

    def __init__(self, allowance: int) -> None:
        self.finished: list[Any] = []
        self._open: list[_Open] = []
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # value, size and height
        self._size = 0
        self._allowance = allowance

    def take(self, event: Any) -> None:
        kind = type(event)
        if kind is yaml.ScalarEvent:
            self._scalar(event)
        elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
            self._check_depth(1)
            self._open.append(_Open({} if kind is yaml.MappingStartEvent else [], event.anchor, self._size))
            self._size += _VALUE_SIZE
        elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
            self._close()
        elif kind is yaml.AliasEvent:
            self._alias(event.anchor)

    def _scalar(self, event: Any) -> None:
        text, top = event.value, self._open[-1] if self._open else None
        size = _VALUE_SIZE + len(text)
        self._size += size
        is_key = top is not None and top.key is None and type(top.value) is dict
        quoted = event.style or event.tag in ("!", "tag:yaml.org,2002:str")
        value = text if is_key or quoted else _plain(text)
        if event.anchor:
            self._anchors[event.anchor] = (value, size, 0)
        self._put(value)

    def _alias(self, anchor: str) -> None:
        if anchor not in self._anchors:
            raise InputError(f"the alias *{anchor[:40]} refers to nothing that ends before it")
        value, size, height = self._anchors[anchor]
        self._size += size
        self._allowance -= size
        if self._allowance < 0:
            raise InputError("YAML aliases expand past the limit")
        self._check_depth(height)
        self._put(value, height)

    def _check_depth(self, height: int) -> None:
        if len(self._open) + height > MOST_DEPTH:
            raise InputError(f"the document is nested deeper than the limit of {MOST_DEPTH} levels")

    def _close(self) -> None:
        done = self._open.pop()
        value = _merged(done.value) if type(done.value) is dict and "<<" in done.value else done.value
        if done.anchor:
            self._anchors[done.anchor] = (value, self._size - done.size_before, done.height)
        if len(self._open) == 2 and self._open[0].key == "items" and type(self._open[1].value) is list:
            value = msgspec.Raw(msgspec.json.encode(value))  # a tenth of the memory, for the long lists of dumps
        self._put(value, done.height)

    def _put(self, value: Any, height: int = 0) -> None:
        if not self._open:
            self.finished.append(value)
            return
        top = self._open[-1]
        if height >= top.height:
            top.height = height + 1
        if type(top.value) is list:
            top.value.append(value)
        elif top.key is not None:
            top.value[top.key], top.key = value, None
        elif not isinstance(value, str):
            raise InputError("a key is not text")
        else:
            if value in top.value:
                self._repeated(top, value)
            top.key = value

    def _repeated(self, top: _Open, key: str) -> None:
        """Documents that were joined with no `---` between them each start with the same key."""
        if len(self._open) > 1 or key != next(iter(top.value)):
            raise InputError(f"the key {key[:60]!r} appears twice")
        self.finished.append(top.value)
        top.value = {}


def _merged(mapping: dict[str, Any]) -> dict[str, Any]:
    sources = mapping.pop("<<")
    result: dict[str, Any] = {}
    for source in reversed(sources) if isinstance(sources, list) else [sources]:
        if not isinstance(source, dict):
            raise InputError("<< can only merge mappings")
        result |= source
    return result | mapping


def yaml_documents(data: bytes, first_line: int = 1) -> Iterator[msgspec.Raw]:
    """Each document that is not empty, as JSON."""
    builder = _Builder(_ALIAS_ALLOWANCE + _ALIAS_GROWTH * len(data))
    try:
        for event in iter(_Loader(data).get_event, None):
            try:
                builder.take(event)
            except InputError as error:
                raise InputError(f"line {first_line + event.start_mark.line}: {error}") from None
            if builder.finished and (document := builder.finished.pop()) is not None:
                yield msgspec.Raw(msgspec.json.encode(document))
    except yaml.MarkedYAMLError as error:
        line = first_line + (error.problem_mark.line if error.problem_mark else 0)
        raise InputError(f"line {line}: is not valid YAML ({error.problem})") from None
    except yaml.reader.ReaderError as error:
        line = first_line + data.count(b"\n", 0, error.position)
        raise InputError(f"line {line}: is not text ({error.reason})") from None
