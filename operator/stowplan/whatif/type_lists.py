"""Reads a list of instance types: a CSV file, as it is downloaded or as a spreadsheet saves it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from decimal import ROUND_DOWN, Decimal
from pathlib import Path

from stowplan.groups.list_prices import Listing, listing
from stowplan.model.frozen import share
from stowplan.model.money import HOURS_A_MONTH
from stowplan.model.quantity import parse_amount
from stowplan.model.words import counted, first_of
from stowplan.provisioning.instance_types import GPU, InstanceType, less_reserve, listed_room
from stowplan_optimizer import documents
from stowplan_optimizer.errors import InputError

MOST_TYPES = 2000
_MOST_TITLE_ROWS = 20
_CURRENCIES = {"us$": "USD", "$": "USD", "usd": "USD", "€": "EUR", "eur": "EUR", "£": "GBP", "gbp": "GBP"}
_HOURS = {"second": 1 / 3600, "minute": 1 / 60, "h": 1, "hr": 1, "hour": 1, "day": 24, "daily": 24, "week": 168}
_HOURS |= {"mo": HOURS_A_MONTH, "month": HOURS_A_MONTH, "year": 8760, "annual": 8760}
_CURRENCY = "|".join(map(re.escape, _CURRENCIES))
_PERIOD = rf"(?:per ?)?({'|'.join(sorted(_HOURS, key=len, reverse=True))})(?:ly)?"
_PRICE_WORDS = rf"(?:linux|price|pricing|cost|usd|eur|gbp|{_PERIOD})"
_BYTES = "([kmgt]i?b)?"
# For each fact, the headers that can hold it, the best first. A header is matched by its letters, in lower case.
_COLUMNS = {
    "name": ["apiname", "name", "(instance|machine|vm)(type|size|name)(name)?|(arm)?sku(name)?|instance", "type|size"],
    "price": [
        f"{_PRICE_WORDS}*(ondemand|payasyougo){_PRICE_WORDS}*",
        f"(?=.*(pric|cost|usd|eur|gbp|ly)){_PRICE_WORDS}+",
    ],
    "spot price": [f"{_PRICE_WORDS}*spot(average)?{_PRICE_WORDS}+|{_PRICE_WORDS}+spot"],
    "cpu": ["allocatablecpu", "(numberof)?vcpus?(count)?", "cpus?", "(numberof|cpu|v)?cores"],
    "memory": [f"allocatablememory{_BYTES}", f"(?:instance)?(?:memory|mem|ram)(?:size)?(?:in)?{_BYTES}"],
    "pods": ["max(imum)?pods|podlimit", "pods"],
    GPU: ["(numberof)?gpus?(count)?"],
    "ephemeral-storage": ["allocatablestorage", "storage(gib)"],
    "architecture": ["(cpu|processor)?arch(itectures?)?(type)?"],
}
_USUAL_HEADERS = {"name": "name", "price": "usd_per_hour", "cpu": "vcpu", "memory": "memory_mib"}
_TOTALS = ("total", "totals", "grandtotal", "sum", "average")  # how a spreadsheet's last row begins
_BLANKS = ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "n/a", "na", "none", "unavailable", "not available")
_ARCHITECTURES = {"arm64": r"arm|aarch64|graviton|ampere", "amd64": r"x86|x64|amd|intel", "": r"^(32/)?64[- ]?bit$"}
# How AWS, GCP and Azure name their ARM types, for those that are newer than the catalogue.
_ARM_NAME = re.compile(r"[a-z]+[0-9]+g[a-z]*\.|[cnt][0-9]a-|Standard_[A-Z]+[0-9]+p")
_LABEL_VALUE = re.compile(r"[A-Za-z0-9]([-\w.]{0,61}[A-Za-z0-9])?", re.ASCII)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,.' ])[0-9]{3}(\1[0-9]{3})*([.,][0-9]+)?")
_NUMBER = r"[0-9.,][0-9.,' ]{0,24}?(?:e[-+]?[0-9]{1,2})?"
_AMOUNT = re.compile(rf"({_NUMBER}) ?(?:([kmgt]i?b|[kmgt]i)|(?:v?cpus?|v?cores?|gpus?)\b.*)?", re.IGNORECASE)
_PRICE = re.compile(rf"({_CURRENCY}|\ufffd)? ?({_NUMBER}) ?({_CURRENCY}|\ufffd)? ?(?:/ ?)?(?:{_PERIOD})?")

Cell = tuple[str, str]  # its header and its text
Row = dict[str, list[Cell]]  # the cells that are filled in for each fact that has a column, the best first


def read_instance_types(path: str | Path, notes: list[str]) -> list[InstanceType]:
    """Adds to `notes` what was left out or assumed. An InputError names the file, the line and the column."""
    with documents.naming(path):
        # Names and numbers are ASCII, so whatever code page a spreadsheet chose can only touch other columns.
        text = unicodedata.normalize("NFKC", documents.read_utf8(path).decode(errors="replace"))
        try:
            rows = dict(_rows(text))
        except csv.Error as error:
            raise InputError(f"is not valid CSV ({error})") from None
        prices = " ".join(text for row in rows.values() for _, text in row.get("price", ()))
        decimal_point = set(re.findall(r"[0-9]([.,])[0-9]+(?![0-9.,])", prices)) == {"."}
        types: dict[str, InstanceType] = {}
        unpriced = []
        for line, row in rows.items():
            with documents.naming(f"line {line}"):
                if (found := _instance_type(row, decimal_point)) is None:
                    unpriced.append(row["name"][0][1][:64] if row["name"] else f"line {line}")
                elif types.setdefault(found.name, found) != found:
                    raise InputError(f"{found.name} is listed twice, with different figures")
        if not types:
            raise InputError("lists no instance type" + " with a price" * bool(unpriced))
        if len(currencies := {each.currency for each in types.values()} - {""}) > 1:
            raise InputError(f"has prices in {' and in '.join(sorted(currencies))}; keep to one currency")
    if unpriced:
        notes.append(f"Left out {counted(len(unpriced), 'instance type')} with no price: {first_of(unpriced)}.")
    return list(types.values())


def _plain(header: str) -> str:
    return re.sub("[^a-z]", "", header[:200].lower())


def _alike(cell: str, header: str) -> bool:
    return _plain(cell) == _plain(header)


def _columns(cells: list[str]) -> dict[str, list[int]]:
    headers = list(enumerate(map(_plain, cells)))
    found = {
        fact: [
            at for pattern in patterns for at, header in headers if len(header) < 40 and re.fullmatch(pattern, header)
        ]
        for fact, patterns in _COLUMNS.items()
    }
    return {fact: columns for fact, columns in found.items() if columns}


def _rows(text: str) -> Iterator[tuple[int, Row]]:
    """The rows below the header. That is the one of the first few lines that names most facts, with any delimiter."""
    readers = {
        each: csv.reader(io.StringIO(text, newline=""), delimiter=each, skipinitialspace=True) for each in ",;\t|"
    }
    tops = [
        (mark, *top) for mark, reader in readers.items() for top in zip(range(_MOST_TITLE_ROWS), reader, strict=False)
    ]
    delimiter, titles, header = max(tops, key=lambda top: len(_columns(top[2])), default=(",", 0, []))
    if "name" not in (columns := _columns(header)):
        raise _no_column("name")
    reader, count = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), 0
    for number, row in enumerate(reader):
        cells = [" ".join(cell.split()) for cell in row] + [""] * len(header)
        first = _plain(next(filter(None, cells), "total"))
        if number <= titles or first in _TOTALS or all(map(_alike, row, header)):
            continue
        if any(cells[len(header) :]):
            advice = "put quotes round a number with a comma"
            raise InputError(f"line {reader.line_num}: has more cells than the header; {advice}")
        if (count := count + 1) > MOST_TYPES:
            raise InputError(f"more than the limit of {MOST_TYPES:,} instance types")
        filled = {at: (name, cells[at]) for at, name in enumerate(header) if cells[at].lower() not in _BLANKS}
        # A price that is missing on demand is not to be taken from a column of another meaning.
        places = columns | {fact: columns[fact][:1] for fact in ("price", "spot price") if fact in columns}
        yield reader.line_num, {fact: [filled[at] for at in each if at in filled] for fact, each in places.items()}


def _no_column(fact: str) -> InputError:
    return InputError(f"has no column for the {fact}; give one the header {_USUAL_HEADERS[fact]!r}")


def _instance_type(row: Row, decimal_point: bool) -> InstanceType | None:
    """None if the row has no price. The built-in catalogue fills in whatever else it lacks."""
    price, currency = _price(row, "price", decimal_point)
    if "price" in row and not price:
        return None
    if not (names := [text for _, text in row["name"]]):
        raise InputError("name: is empty")
    listed = next(filter(None, map(listing, names)), None)
    if (name := listed.name if listed else next(filter(_LABEL_VALUE.fullmatch, names), None)) is None:
        raise InputError(f"name: {names[0][:64]!r} cannot be the value of a node's label")
    if not (price or listed):
        raise _no_column("price")
    room = listed_room(listed)
    for resource in ("cpu", "memory", "pods", GPU, "ephemeral-storage"):
        # Lists of AWS's types also count accelerators that are not NVIDIA's.
        if row.get(resource) and not (resource == GPU and room and listed and listed.cloud.name == "AWS"):
            with documents.naming(resource):
                room[resource] = _room(resource, row[resource][0], decimal_point, listed)
        elif resource in _USUAL_HEADERS and resource not in room:
            raise InputError(f"{resource}: is empty") if resource in row else _no_column(resource)
    spot_price, _ = _price(row, "spot price", decimal_point)
    architecture = _architecture(row) or (listed and listed.type.architecture) or "arm64" * bool(_ARM_NAME.match(name))
    return InstanceType(name, price, share(room), architecture, spot_price, currency)


def _architecture(row: Row) -> str:
    """`64-bit` says nothing: some lists give it for ARM too."""
    text = row["architecture"][0][1].lower() if row.get("architecture") else ""
    known = (name for name, spellings in _ARCHITECTURES.items() if re.search(spellings, text) and "mac" not in text)
    return next(known, text)


def _room(resource: str, cell: Cell, decimal_point: bool, listed: Listing | None) -> int:
    """What a cell leaves for pods. Clouds write GB for GiB."""
    header, text = _plain(cell[0]), cell[1]
    if found := _AMOUNT.fullmatch(text):
        in_header = re.search("[kmgt]i?b$", header)
        unit = (found[2] or (in_header[0] if in_header else ""))[:1].upper()
        may_be_fraction = resource == "cpu" or unit in ("G", "T")
        number = _number(found[1], decimal_point, thousands=None if may_be_fraction else True)
        text = f"{number.to_integral_value(ROUND_DOWN) if resource == GPU else number:f}{unit}{'i' * bool(unit)}"
    amount = parse_amount(resource, text if found else text.replace(",", "."))
    if resource == "memory" and amount < 2**24:
        raise InputError(f"{cell[1]!r} is too little; give its unit, as in 16Gi")
    nominal = resource in ("cpu", "memory") and not header.startswith("allocatable")
    return less_reserve(resource, amount, listed) if nominal else amount


def _number(text: str, decimal_point: bool, *, thousands: bool | None) -> Decimal:
    """`thousands` says how to read 1,952. With None, only the decimal points of the file's prices can settle that."""
    if grouped := _GROUPED.fullmatch(text := text.strip()):
        mark, unclear = grouped[1], grouped[1] in ",." and not (grouped[2] or grouped[3])
        if unclear and thousands is None and not decimal_point:
            raise InputError(f"{text!r} could be a fraction or thousands; write it with no separator, or fewer digits")
        if not unclear or (mark == "," if thousands is None else thousands):
            text = text.replace(mark, "")
    try:
        return Decimal(text.replace(",", "."))
    except ArithmeticError:
        raise InputError(f"{text!r} is not a number") from None


def _price(row: Row, fact: str, decimal_point: bool) -> tuple[float, str]:
    """For an hour, with its currency. Either unit may be in the cell or in the header."""
    if not row.get(fact):
        return 0, ""
    header, text = (each.lower() for each in row[fact][0])
    with documents.naming(fact):
        if found := _PRICE.fullmatch(text):
            periods = [found[4], *re.findall(_PERIOD, _plain(header))]
            hours = _HOURS[next(filter(None, periods), "hour")]
            # No node costs thousands an hour, so there a lone comma or point is the decimal mark.
            price = float(_number(found[2], decimal_point, thousands=None if hours > 1 else False)) / hours
        if not found or price >= 1e6:
            raise InputError(f"{row[fact][0][1][:40]!r} is not a price such as 0.096")
    signs = [found[1], found[3], *re.findall(_CURRENCY, header)]
    return price, next((_CURRENCIES[sign] for sign in signs if sign in _CURRENCIES), "")
