"""Reads input files into JSON documents. A file may be JSON or YAML, gzipped, and in any Unicode encoding."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec

from stowplan_optimizer.documents.files import read_utf8
from stowplan_optimizer.errors import InputError

__all__ = ["load_document", "naming", "only_document", "read_text", "read_utf8", "split_documents"]

_GAP = re.compile(rb"(?:\s+|#[^\n]*|---(?=\s))*+")
_JSON_START = re.compile(rb'[\[\s]*+\{\s*+["}]|\[[\[\s]*+[\]"]|\[[\[\s]*+\Z|\[{64}')
_AT_BYTE = re.compile(r"JSON is malformed: (.*) \(byte (\d+)\)")
_whole = msgspec.json.Decoder(msgspec.Raw).decode


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Put the file's name before any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{'standard input' if str(path) == '-' else path}: {error}") from None


def read_text(path: str | Path) -> str:
    """The text of a file, or of standard input for `-`. An InputError names the file."""
    with naming(path):
        data = read_utf8(path)
        try:
            return data.decode()
        except UnicodeDecodeError as error:
            raise InputError(f"line {_line(data, error.start)}: is not UTF-8; save the file as UTF-8") from None


def load_document(path: str | Path) -> Any:
    """The one JSON or YAML document of a file, or of standard input for `-`. An InputError names the file."""
    text = read_text(path)
    with naming(path):
        return only_document(text)


def only_document(text: str) -> Any:
    found = list(split_documents(text.encode()))
    if len(found) != 1:
        raise InputError(f"holds {len(found)} documents, where one is expected" if found else "is empty")
    try:
        return msgspec.json.decode(found[0])
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(str(error)) from None


def split_documents(data: bytes) -> Iterator[msgspec.Raw]:
    """Each document of a JSON or YAML stream, as well-formed JSON. An InputError names the line."""
    start = end = 0
    while (start := _skip_gap(data, end)) < len(data):
        if not _JSON_START.match(data, start) and (end == 0 or b"---" in data[end:start]):
            # Imported here, so that reading JSON does not wait for it.
            from stowplan_optimizer.documents.yaml_stream import yaml_documents

            yield from yaml_documents(data[end:], _line(data, end))
            return
        document, end = _json_document(data, start)
        yield document


def _skip_gap(data: bytes, start: int) -> int:
    gap = _GAP.match(data, start)
    return gap.end() if gap else start


def _json_document(data: bytes, start: int) -> tuple[msgspec.Raw, int]:
    """The document that starts here, and where it ends."""
    view = memoryview(data)[start:]
    try:
        return _whole(view), len(data)
    except RecursionError:
        raise InputError(f"line {_line(data, start)}: the document is nested too deeply") from None
    except msgspec.DecodeError as error:
        found = _AT_BYTE.fullmatch(str(error))
        if found is None:
            raise InputError(f"line {_line(data, len(data))}: the JSON ends early; the file is cut short") from None
        problem, offset = found[1], int(found[2])
        if problem != "trailing characters":
            raise InputError(f"line {_line(data, start + offset)}: is not valid JSON ({problem})") from None
        return _whole(view[: offset - 1]), start + offset - 1


def _line(data: bytes, offset: int) -> int:
    return data.count(b"\n", 0, offset) + 1
