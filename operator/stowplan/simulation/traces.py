"""Reads a trace: a CSV file with a row for each pod, its requests, and when it came and went."""

import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from stowplan.model.frozen import Resources, share
from stowplan_optimizer.errors import InputError

GPU, DISK, RDMA = "nvidia.com/gpu", "ephemeral-storage", "stowplan.dev/rdma"
MOST_PODS = 1_000_000
LONGEST = 366 * 86_400

# Each column's names, ours first and then those of Alibaba's GPU traces, with the factor to the scheduler's unit.
_REQUESTS = {
    "cpu": {"cpu": 1000, "cpu_request": 1000, "cpu_milli": 1},
    "memory": {"memory_gib": 2**30, "memory_request": 2**30, "memory_mib": 2**20},
    GPU: {"gpu": 1, "gpu_request": 1, "num_gpu": 1},
    DISK: {"disk_request": 2**30},
    RDMA: {"rdma_request": 1},
}
_START, _END = ("start", "creation_time"), ("end", "deletion_time")
_APP, _CAP = ("app", "app_name"), ("max_per_node", "max_instance_per_node")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")
_TOTALS = ("total", "total:", "totals", "grand total")
_MOST_LINES_ABOVE_HEADER = 10


@dataclass(frozen=True, slots=True)
class Row:
    app: str
    requests: Resources
    start: float
    end: float
    cap: int | None


def is_trace(text: str) -> bool:
    return _find_header(text) is not None


def read_trace(text: str) -> list[Row]:
    """An InputError names the line and the column."""
    found = _find_header(text)
    if found is None:
        raise InputError("is not a trace: expected a header with the columns cpu, start and end")
    rows = []
    for line, cells in _records(text, *found):
        try:
            rows.append(_row(cells))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        if len(rows) > MOST_PODS:
            raise InputError(f"has more than the limit of {MOST_PODS:,} pods")
    if not rows:
        raise InputError("has a header and no pods")
    return rows


def _column(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().strip("\"'").strip().lower())


def _find_header(text: str) -> tuple[int, str] | None:
    """The number of the first line that names some of our columns, and its delimiter."""
    known = {*_START, *_END, *_APP, *(name for names in _REQUESTS.values() for name in names)}
    for number, line in enumerate(text[:100_000].split("\n")[:_MOST_LINES_ABOVE_HEADER], 1):
        for delimiter in ",;\t|":
            if not line.startswith("#") and len(known & set(map(_column, line.split(delimiter)))) >= 2:
                return number, delimiter
    return None


def _records(text: str, header_line: int, delimiter: str) -> Iterator[tuple[int, dict[str, str]]]:
    body = text.split("\n", header_line - 1)[-1]
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header = [_column(name) for name in next(reader)]
        _check_header(header, header_line)
        width = max(index for index, name in enumerate(header, 1) if name)
        for cells in reader:
            line, cells = header_line + reader.line_num - 1, [cell.strip() for cell in cells]
            if not any(cells) or cells[0].startswith("#"):
                continue
            if len(cells) < width or any(cells[len(header) :]):
                raise InputError(f"line {line}: has {len(cells)} values, and the header has {width}")
            yield line, dict(zip(header, cells, strict=False))
    except csv.Error as error:
        raise InputError(f"line {header_line + reader.line_num - 1}: {error}") from None


def _check_header(header: list[str], line: int) -> None:
    for names in (*_REQUESTS.values(), _START, _END, _APP, _CAP):
        given = [name for name in header if name in names]
        if len(given) > 1:
            raise InputError(f"line {line}: the columns {given[0]} and {given[1]} mean the same")
        if not given and names in (_REQUESTS["cpu"], _START, _END):
            raise InputError(f"line {line}: the column {next(iter(names))} is missing")
    if "memory" in header:
        raise InputError(f"line {line}: the column memory has no unit; name it memory_gib or memory_mib")


def _row(cells: dict[str, str]) -> Row:
    if next(iter(cells.values())).lower() in _TOTALS:
        raise InputError("is a row of totals and not a pod; remove it")
    for name in (*_REQUESTS["cpu"], *_REQUESTS["memory"]):
        if cells.get(name) == "":
            raise InputError(f"{name}: is empty; write 0 for a pod that asks for none")
    requests = {
        resource: math.ceil(round(amount * factor, 6))
        for resource, names in _REQUESTS.items()
        for name, factor in names.items()
        if (amount := _number(cells, (name,), 0.0, 1e9))
    }
    start, end = _number(cells, _START, 0.0, 1e11), _number(cells, _END, math.inf, 1e11)
    if end < start:
        raise InputError(f"it ends at {end:g}, before it starts at {start:g}")
    cap = 0.0 if any(cells.get(name) == "-1" for name in _CAP) else _number(cells, _CAP, 0.0, 1e6)
    app = next((cells[name] for name in _APP if name in cells), "")
    if cap and (not app or cap % 1):
        raise InputError("max_per_node needs an app, and a whole number")
    return Row(app, share(requests), start, end, int(cap) or None)


def _number(cells: dict[str, str], names: tuple[str, ...], default: float, most: float) -> float:
    for name in names:
        if text := cells.get(name):
            if not (_NUMBER.fullmatch(text) and 0 <= float(text) <= most):
                raise InputError(f"{name}: expected a number from 0 to {most:g}, such as 1500 or 0.5, not {text!r:.40}")
            return float(text)
    return default
