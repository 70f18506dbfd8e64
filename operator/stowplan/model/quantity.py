"""Kubernetes quantities and durations, read exactly: `100m`, `1.5Gi`, `1e3`, `1h30m`."""

import re
from collections.abc import Mapping
from functools import lru_cache

from stowplan_optimizer.errors import InputError

Quantity = str | int | float

_NANO = 10**9
_LARGEST = (2**63 - 1) * _NANO
_LONGEST = 64
_SYNTAX = re.compile(r"([+-]?)([0-9]*)(?:\.([0-9]*))?(?:[eE]([+-]?[0-9]{1,4})|([KMGTPE]i)|([numkMGTPE]?))")
_DECIMAL = {"n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12, "P": 15, "E": 18}
_BINARY = {"Ki": 10, "Mi": 20, "Gi": 30, "Ti": 40, "Pi": 50, "Ei": 60}


_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0}
_DURATION_PART = re.compile(r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(ns|us|µs|μs|ms|s|m|h)")


def parse_duration(text: str) -> float | None:
    """A Go duration such as `1h30m`, in seconds; None if it is not one."""
    parts = _DURATION_PART.findall(text) if len(text) <= 64 else []
    if not parts or "".join(number + unit for number, unit in parts) != text.removeprefix("+"):
        return 0.0 if text == "0" else None
    return sum(float(number) * _SECONDS[unit] for number, unit in parts)


@lru_cache(maxsize=8192, typed=True)
def nanos(quantity: Quantity) -> int:
    """The quantity in billionths, rounded up as the API server rounds it, so that sums are exact."""
    text = str(quantity).strip()
    match = _SYNTAX.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None or not (match[2] or match[3]):
        raise InputError(f"{text[:_LONGEST]!r} is not a quantity such as 500m, 2 or 1.5Gi")
    sign, whole, fraction, exponent, binary, decimal = match.groups("")
    digits = int(whole + fraction) << _BINARY.get(binary, 0)
    power = (int(exponent) if exponent else _DECIMAL[decimal]) - len(fraction) + 9
    value: int = digits * 10**power if power >= 0 else -(-digits // 10**-power)
    if value and sign == "-":
        raise InputError(f"{text!r} is negative")
    if value > _LARGEST:
        raise InputError(f"{text!r} is larger than Kubernetes allows")
    return value


def exact(quantities: Mapping[str, Quantity] | None, field: str) -> dict[str, int]:
    """Each quantity in billionths. An error names `field`."""
    result = {}
    for name, quantity in (quantities or {}).items():
        try:
            result[name] = nanos(quantity)
        except InputError as error:
            raise InputError(f"{field}.{name}: {error}") from None
    return result


def rounded(amounts: Mapping[str, int]) -> dict[str, int]:
    """Billionths in the scheduler's units, rounded up: millicores for cpu, whole numbers otherwise. Drops zeros."""
    return {name: -(-value // (10**6 if name == "cpu" else _NANO)) for name, value in amounts.items() if value}


def parse_amount(resource: str, quantity: Quantity) -> int:
    """One quantity in the scheduler's unit for that resource."""
    return rounded({resource: nanos(quantity)}).get(resource, 0)


def format_amount(resource: str, amount: int) -> str:
    """An amount in the scheduler's unit, written exactly as a quantity."""
    if resource == "cpu":
        return f"{amount}m" if amount % 1000 else str(amount // 1000)
    if amount and (resource in ("memory", "ephemeral-storage", "storage") or resource.startswith("hugepages-")):
        units = [(1 << bits, suffix) for suffix, bits in _BINARY.items()]
        units += [(10**power, suffix) for suffix, power in _DECIMAL.items() if power >= 0]
        size, suffix = max(unit for unit in units if amount % unit[0] == 0)
        return f"{amount // size}{suffix}"
    return str(amount)
