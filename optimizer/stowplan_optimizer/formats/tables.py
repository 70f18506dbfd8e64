"""Reads the public benchmark formats. All are rows of numbers, and the lengths of the first rows tell them apart."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from stowplan_optimizer.errors import InputError
from stowplan_optimizer.packings import dimensions, packing_problem
from stowplan_optimizer.problem import LARGEST_NUMBER, MOST_COPIES, Problem

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_STARTS_WITH_NUMBER = re.compile(r"(?:\s|#[^\r\n]*+)*+[-+]?[0-9][^:\r\n#]*+(?!:)")
_SOON_HAS_NUMBERS = re.compile(r"[^:{\[]{0,500}?\n[ \t]*[0-9][0-9. \t]*\r?\n")


class _Row(NamedTuple):
    line: int
    numbers: list[float]

    def fault(self, message: str) -> InputError:
        return InputError(f"line {self.line}: {message}")

    def fields(self, width: int, meaning: str) -> list[float]:
        if len(self.numbers) != width:
            raise self.fault(f"expected {meaning}, but found {len(self.numbers)} number(s)")
        return self.numbers

    def whole(self, column: int, meaning: str) -> int:
        number = self.numbers[column]
        if not number.is_integer() or number > MOST_COPIES:
            raise self.fault(f"{meaning} should be a whole number up to {MOST_COPIES:,}, not {number:.15g}")
        return int(number)


def is_table(text: str) -> bool:
    """Also one with a title or a bad first number, so that its fault is named."""
    return bool(_STARTS_WITH_NUMBER.match(text) or _SOON_HAS_NUMBERS.match(text))


def parse_table(text: str) -> Problem:
    rows = _rows(text)
    reader = _reader_for(rows) or _reader_for(rows := _rewrapped(rows))
    if reader is None:
        raise rows[0].fault("these numbers do not begin a BPPLIB, .vbp, Caprara-Toth or temporal file")
    return reader(rows)


def _rows(text: str) -> list[_Row]:
    lines = ((line, content.partition("#")[0].split()) for line, content in enumerate(text.splitlines(), 1))
    return [_Row(line, [_number(word, line) for word in words]) for line, words in lines if words]


def _number(word: str, line: int) -> float:
    if not _NUMBER.fullmatch(word):
        hint = "; separate numbers by spaces, and write decimals with a point" if set(word) & set(",;") else ""
        raise InputError(f"line {line}: {word!r:.40} is not a number{hint}")
    if not 0 <= float(word) <= LARGEST_NUMBER:
        raise InputError(f"line {line}: {word:.40} is not between 0 and {LARGEST_NUMBER:g}")
    return float(word)


def _reader_for(rows: list[_Row]) -> Callable[[list[_Row]], Problem] | None:
    first = rows[0].numbers[0]
    match [len(row.numbers) for row in rows[:4]]:
        case [4, 4, *_] | [4] if rows[0].numbers[2:] == [0, 0]:
            return _temporal
        case [1, 1, 1, 2] if first == 1:
            return _vbp
        case [1, 1] | [1, 1, 1 | 2, *_]:
            return _bpplib
        case [1, 2, 3, *_]:
            return _caprara_toth
        case [1, width, 1, *_] if width == first:
            return _vbp
    return None


def _rewrapped(rows: list[_Row]) -> list[_Row]:
    """BPPLIB and .vbp files may break their lines anywhere: put the breaks back, if the count of numbers is right."""
    numbers = [(row.line, number) for row in rows for number in row.numbers]
    first = int(numbers[0][1])
    if len(numbers) == first + 2:
        widths = [1] * len(numbers)
    elif 0 < first < len(numbers) - 1 and len(numbers) == first + 2 + (first + 1) * int(numbers[first + 1][1]):
        widths = [1, first, 1] + [first + 1] * int(numbers[first + 1][1])
    else:
        return rows
    rewrapped, start = [], 0
    for width in widths:
        rewrapped.append(_Row(numbers[start][0], [number for _, number in numbers[start : start + width]]))
        start += width
    return rewrapped


def _announced(header: _Row, rows: list[_Row]) -> list[_Row]:
    if (count := header.whole(0, "the number of items")) != len(rows):
        raise header.fault(f"announces {count} item(s), but {len(rows)} follow")
    return rows


def _counted(capacity: list[float], rows: list[_Row]) -> Problem:
    width = len(capacity)
    items = {}
    for number, row in enumerate(rows, 1):
        *sizes, _ = row.fields(width + 1, f"{width} size(s) and a count of copies")
        if count := row.whole(width, "the count of copies"):
            items[f"item-{number}"] = {"size": dimensions(sizes), "count": count}
    return packing_problem(dimensions(capacity), items)


def _bpplib(rows: list[_Row]) -> Problem:
    header, capacity, *listed = rows
    if _announced(header, listed) and len(listed[0].numbers) == 2:  # its cutting stock form
        return _counted(capacity.numbers, listed)
    sizes = (row.fields(1, "one size") for row in listed)
    items = {f"item-{number}": {"size": dimensions(size)} for number, size in enumerate(sizes, 1)}
    return packing_problem(dimensions(capacity.numbers), items)


def _vbp(rows: list[_Row]) -> Problem:
    _, capacity, header, *listed = rows
    return _counted(capacity.numbers, _announced(header, listed))


def _by_index(kind: str, rows: list[_Row], item_of: Callable[[_Row], dict[str, Any]]) -> dict[str, dict[str, Any]]:
    items = {}
    for row in rows:
        item, name = item_of(row), f"{kind}-{row.whole(0, 'the index')}"
        if name in items:
            raise row.fault(f"the index {row.numbers[0]:.0f} is used twice")
        items[name] = item
    return items


def _caprara_toth(rows: list[_Row]) -> Problem:
    def item(row: _Row) -> dict[str, Any]:
        return {"size": dimensions(row.fields(3, "an index and two sizes")[1:])}

    header, capacity, *listed = rows
    return packing_problem(dimensions(capacity.numbers), _by_index("item", _announced(header, listed), item))


def _temporal(rows: list[_Row]) -> Problem:
    def job(row: _Row) -> dict[str, Any]:
        _, start, end, size = row.fields(4, "an index, a start, an end and a size")
        if end <= start:
            raise row.fault(f"the end ({end:g}) must come after the start ({start:g})")
        return {"size": dimensions([size]), "start": start, "end": end}

    header, *listed = rows
    jobs = _by_index("job", _announced(header, listed), job)
    return packing_problem(dimensions(header.numbers[1:2]), jobs, fire_up_cost=1)
