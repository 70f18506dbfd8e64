"""Reads a catalogue of instance types: a CSV file, also as a spreadsheet saves it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from stowplan.model.frozen import Resources, share
from stowplan.model.quantity import parse_amount
from stowplan_optimizer import documents
from stowplan_optimizer.errors import InputError

MOST_TYPES = 2000
_MOST_TITLE_ROWS = 20
# For each fact: the headers that can hold it, the best first, each with the unit of a bare number.
_COLUMNS = {
    "name": {"name": "", "instancetype": "", "type": ""},
    "price": {"usdperhour": "", "eurperhour": "", "priceperhour": "", "hourlyprice": "", "price": ""},
    "cpu": {"allocatablecpu": "", "vcpu": "", "vcpus": "", "cpu": "", "cpus": "", "cores": ""},
    "memory": {"allocatablememory": "", "memorymib": "Mi", "memorygib": "Gi", "memory": ""},
    "pods": {"maxpods": "", "pods": ""},
    "nvidia.com/gpu": {"gpus": "", "gpu": ""},
    "ephemeral-storage": {"allocatablestorage": "", "storagegib": "Gi"},
    "arch": {"arch": "", "architecture": ""},
}
_REQUIRED = {"name": "name", "price": "usd_per_hour", "cpu": "vcpu", "memory": "memory_mib"}
_TOTALS = ("total", "totals", "grandtotal", "sum", "average")  # how a spreadsheet's last row begins
_ARCHITECTURES = {"x86_64": "amd64", "x86-64": "amd64", "aarch64": "arm64"}
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,.' ])[0-9]{3}(\1[0-9]{3})*")
_NUMBER = re.compile(r"[0-9]*\.?[0-9]+([eE][-+]?[0-9]{1,2})?")


@dataclass(frozen=True)
class InstanceType:
    name: str
    price: float
    allocatable: Resources
    architecture: str = ""


def read_instance_types(path: str | Path) -> list[InstanceType]:
    """An InputError names the file, the line and the column."""
    with documents.naming(path):
        # Names and numbers are ASCII, so whatever code page a spreadsheet chose can only touch other columns.
        text = unicodedata.normalize("NFKC", documents.read_utf8(path).decode(errors="replace"))
        types: dict[str, InstanceType] = {}
        try:
            for line, row in _rows(text):
                if _plain(next(iter(row.values()), "")) in _TOTALS:
                    continue
                with documents.naming(f"line {line}"):
                    found = _instance_type(row)
                    if types.setdefault(found.name, found) != found:
                        raise InputError(f"{found.name} is listed twice, with different figures")
                    if len(types) > MOST_TYPES:
                        raise InputError(f"more than the limit of {MOST_TYPES:,} instance types")
        except csv.Error as error:
            raise InputError(f"is not valid CSV ({error})") from None
        if not types:
            raise InputError("lists no instance type")
        return list(types.values())


def _plain(header: str) -> str:
    return re.sub("[^a-z]", "", header.lower())


def _rows(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    """The rows below the header, which may itself be below a title."""
    closest = list(_REQUIRED)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        for _, cells in zip(range(_MOST_TITLE_ROWS), reader, strict=False):
            header = list(map(_plain, cells))
            missing = [fact for fact in _REQUIRED if _COLUMNS[fact].keys().isdisjoint(header)]
            closest = min(closest, missing, key=len)
            if not missing:
                for row in reader:
                    if "".join(row[len(header) :]).strip():
                        advice = "put quotes round a number with a comma"
                        raise InputError(f"line {reader.line_num}: has more cells than the header; {advice}")
                    filled = {name: cell.strip() for name, cell in zip(header, row, strict=False) if cell.strip()}
                    if filled and list(map(_plain, row)) != header:
                        yield reader.line_num, filled
                return
    raise InputError(f"has no column for the {closest[0]}; give one the header {_REQUIRED[closest[0]]!r}")


def _instance_type(row: dict[str, str]) -> InstanceType:
    headers = {fact: next((name for name in names if name in row), "") for fact, names in _COLUMNS.items()}
    if empty := [fact for fact in _REQUIRED if not headers[fact]]:
        raise InputError(f"{empty[0]}: is empty")
    name = row[headers["name"]]
    if not re.fullmatch(r"[A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?", name, re.ASCII):
        raise InputError(f"name: {name[:64]!r} cannot be the value of a node's label")
    room = {"pods": 110}
    for resource in ("cpu", "memory", "pods", "nvidia.com/gpu", "ephemeral-storage"):
        if header := headers[resource]:
            with documents.naming(resource):
                room[resource] = _amount(resource, row[header], _COLUMNS[resource][header])
    if room["memory"] < 2**24:
        raise InputError(f"memory: {row[headers['memory']]!r} is too little; give its unit, as in 16Gi")
    arch = row.get(headers["arch"], "").lower()
    return InstanceType(name, _price(row[headers["price"]]), share(room), _ARCHITECTURES.get(arch, arch))


def _amount(resource: str, text: str, unit: str) -> int:
    if grouped := _GROUPED.fullmatch(text):
        if grouped[1] in ",." and (unit == "Gi" or resource == "cpu"):
            raise InputError(f"{text!r} could be a fraction or thousands; write it with no separator, or fewer digits")
        text = re.sub("[^0-9]", "", text)
    if _NUMBER.fullmatch(number := text.replace(",", ".")):
        return parse_amount(resource, f"{Decimal(number):f}{unit}")
    return parse_amount(resource, re.sub(r" ?([KMGT]i)B?$", r"\1", number))


def _price(text: str) -> float:
    """A lone comma or point is the decimal mark, since no node costs thousands an hour."""
    number = re.sub(r"^(US\$|USD|EUR|[$€£\ufffd])\s*|\s*(USD|EUR|[$€£\ufffd])$", "", text).replace(",", ".")
    if not re.fullmatch(r"([0-9]{1,6}(\.[0-9]*)?|\.[0-9]+)([eE](-[0-9]{1,2}|\+?0?[0-2]))?", number):
        raise InputError(f"price: {text[:40]!r} is not a price such as 0.096")
    return float(number)
