"""Reads the few fields that placement needs from another project's custom resource."""

from typing import TypeVar

import msgspec

from stowplan.model.objects import Resource
from stowplan.model.parse import explain
from stowplan_optimizer.errors import InputError

_Spec = TypeVar("_Spec")


def title_of(resource: Resource) -> str:
    return f"{resource.kind} {resource.key.split('/', 2)[2].removeprefix('/')}"


def read_spec(resource: Resource, schema: type[_Spec]) -> _Spec:
    try:
        return msgspec.convert(resource.raw.get("spec") or {}, schema)
    except msgspec.ValidationError as error:
        separator = "." if " - at `$" in str(error) else ": "
        raise InputError(f"{title_of(resource)}: spec{separator}{explain(error)}") from None
