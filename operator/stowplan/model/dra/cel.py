"""Evaluates the CEL expressions that select devices. The library is the optional extra `dra`.

Python cannot give it new types, so a quantity or a version is passed as bytes, which no attribute can be. They hold a
canonical form, so that `==` compares values.
"""

import re
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from msgspec.structs import replace

from stowplan.model.dra.objects import Attribute, Traits
from stowplan.model.quantity import nanos

NO_LIBRARY = "a CEL selector (to evaluate it, install stowplan[dra])"
_NANO = 10**9
_QUANTITY, _VERSION = b"q", b"v"
_LOOK_UP = re.compile(r"""device\.(?:attributes|capacity)\[["']([\w.-]+)["']\]""")
_ATTRIBUTE = re.compile(r"""device\.attributes\[["']([\w.-]+)["']\]\.(\w+)\b(?!\s*\()""")
_LONGEST_QUOTED = 80


class SelectorError(Exception):
    """The selector cannot be evaluated here. The message completes "it uses ..."."""


def selects(expression: str, device: Traits) -> bool:
    """Devices that differ only in attributes that the expression does not read, such as a UUID, are evaluated once."""
    if (names := _attributes_read(expression)) is not None:
        device = replace(device, attributes=tuple([each for each in device.attributes if each.name in names]))
    return _evaluate(expression, device)


@lru_cache(maxsize=1024)
def _attributes_read(expression: str) -> frozenset[str] | None:
    """None unless it reads each in the plain way."""
    plain = "attributes" not in _ATTRIBUTE.sub("", expression)
    return frozenset(map("/".join, _ATTRIBUTE.findall(expression))) if plain else None


@lru_cache(maxsize=16384)
def _evaluate(expression: str, device: Traits) -> bool:
    result = _compiled(expression).eval(data={"device": _variable(device, expression)}).value()
    if not isinstance(result, bool):
        raise SelectorError(f"a CEL selector that fails on a device of {device.driver} ({_first_line(result)})")
    return result


def qualified(name: str, driver: str) -> str:
    return name if "/" in name else f"{driver}/{name}"


@lru_cache(maxsize=1024)
def _compiled(expression: str) -> Any:
    if (environment := _environment()) is None:
        raise SelectorError(NO_LIBRARY)
    try:
        return environment.compile(expression)
    except RuntimeError as error:
        raise SelectorError(f"a CEL selector that does not compile here ({_first_line(error)})") from None


def _first_line(error: object) -> str:
    text = str(error).partition("\n")[0]
    return re.sub(r"^[A-Z_]+: (ERROR: <input>:\S+ )?| \(in container ''\)", "", text)[:_LONGEST_QUOTED]


def _variable(device: Traits, expression: str) -> dict[str, Any]:
    attributes = {each.name: _attribute(each) for each in device.attributes}
    capacity = {qualified(name, device.driver): _amount(each.value) for name, each in device.capacity.items()}
    return {
        "driver": device.driver,
        "allowMultipleAllocations": device.shareable,
        "attributes": _by_domain(attributes, expression),
        "capacity": _by_domain(capacity, expression),
    }


def _by_domain(values: dict[str, Any], expression: str) -> dict[str, dict[str, Any]]:
    """In Kubernetes an unknown domain reads as an empty map, yet is not `in` the outer map.

    So add those that are looked up, unless the expression could notice. An unknown domain is then an error.
    """
    only_looks_up = not re.search(r"\b(attributes|capacity)\b", _LOOK_UP.sub("", expression))
    domains: dict[str, dict[str, Any]] = {name: {} for name in _LOOK_UP.findall(expression) if only_looks_up}
    for name, value in values.items():
        domain, _, own_name = name.partition("/")
        domains.setdefault(domain, {})[own_name] = value
    return domains


def _attribute(attribute: Attribute) -> Any:
    if not attribute.type:
        raise SelectorError(f"a CEL selector on a device whose attribute {attribute.name} is a list")
    try:
        return _version(str(attribute.value)) if attribute.type == "version" else attribute.value
    except ValueError:
        raise SelectorError(f"a CEL selector on a device whose attribute {attribute.name} is no version") from None


def _amount(billionths: int) -> bytes:
    return _QUANTITY + b"%d" % billionths


def _version(text: str) -> bytes:
    from semver import Version

    return _VERSION + str(Version.parse(text).replace(build=None)).encode()


def _value(tagged: bytes, *tags: bytes) -> Any:
    from semver import Version

    if tagged[:1] not in tags:
        raise TypeError("no such overload")
    return int(tagged[1:]) if tagged[:1] == _QUANTITY else Version.parse(tagged[1:].decode())


def _compare(left: bytes, right: bytes) -> int:
    first, second = _value(left, _QUANTITY, _VERSION), _value(right, left[:1])
    return int(first > second) - int(first < second)


def _integer(quantity: bytes) -> int:
    whole, rest = divmod(_value(quantity, _QUANTITY), _NANO)
    if rest:
        raise ValueError("cannot convert value to integer")
    return int(whole)


def _plus(quantity: bytes, other: bytes | int, sign: int) -> bytes:
    return _amount(
        _value(quantity, _QUANTITY) + sign * (other * _NANO if isinstance(other, int) else _value(other, _QUANTITY))
    )


@cache
def _environment() -> Any:
    """CEL with the parts of Kubernetes' libraries that bear on a device. Any other function fails to compile."""
    try:
        import semver
        from cel_expr_python import cel
        from cel_expr_python.ext import ext_bindings, ext_lists, ext_optional, ext_strings
    except ImportError:
        return None
    tagged, text, integer, boolean = cel.Type.BYTES, cel.Type.STRING, cel.Type.INT, cel.Type.BOOL
    # For each function: its result, the parameters of each overload, and its code. A method's first is `tagged`.
    functions: dict[str, tuple[Any, list[list[Any]], Callable[..., Any]]] = {
        "quantity": (tagged, [[text]], lambda each: _amount(nanos(each))),
        "semver": (tagged, [[text]], _version),
        "isSemver": (boolean, [[text]], semver.Version.is_valid),
        "compareTo": (integer, [[tagged, tagged]], _compare),
        "isGreaterThan": (boolean, [[tagged, tagged]], lambda left, right: _compare(left, right) > 0),
        "isLessThan": (boolean, [[tagged, tagged]], lambda left, right: _compare(left, right) < 0),
        "isInteger": (boolean, [[tagged]], lambda each: _value(each, _QUANTITY) % _NANO == 0),
        "asInteger": (integer, [[tagged]], _integer),
        "asApproximateFloat": (cel.Type.DOUBLE, [[tagged]], lambda each: _value(each, _QUANTITY) / _NANO),
        "add": (tagged, [[tagged, tagged], [tagged, integer]], lambda left, right: _plus(left, right, 1)),
        "sub": (tagged, [[tagged, tagged], [tagged, integer]], lambda left, right: _plus(left, right, -1)),
        "major": (integer, [[tagged]], lambda each: _value(each, _VERSION).major),
        "minor": (integer, [[tagged]], lambda each: _value(each, _VERSION).minor),
        "patch": (integer, [[tagged]], lambda each: _value(each, _VERSION).patch),
    }
    declared = [
        cel.FunctionDecl(
            name,
            [
                cel.Overload(f"{name}_{index}", result, parameters, parameters[0] == tagged, code)
                for index, parameters in enumerate(overloads)
            ],
        )
        for name, (result, overloads, code) in functions.items()
    ]
    extensions = [
        ext_bindings.ExtBindings(),
        ext_lists.ExtLists(),
        ext_optional.ExtOptional(),
        ext_strings.ExtStrings(),
    ]
    return cel.NewEnv(variables={"device": cel.Type.Map(text, cel.Type.DYN)}, extensions=extensions, functions=declared)
