"""What the custom resources share: naming on the wire, durations, selectors, conditions and parsing."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic.alias_generators import to_camel

from stowplan_optimizer.errors import InputError

GROUP = "stowplan.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"

_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_CAUSES = {"extra_forbidden": "is not a field", "missing": "is missing", "model_type": "expected a mapping"}
_VALUES_RULE = "In and NotIn need values; Exists and DoesNotExist take none"
_LABEL_WORD = r"[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"

Duration = Annotated[str, Field(pattern=r"^[1-9][0-9]{0,5}[smhd]([0-9]{1,6}[smhd]){0,3}$")]
DurationOrZero = Annotated[str, Field(pattern=r"^([0-9]{1,6}[smhd]){1,4}$")]
Name = Annotated[str, Field(pattern=f"^{_LABEL_WORD}$", max_length=63)]
LabelKey = Annotated[str, Field(pattern=f"^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?{_LABEL_WORD}$", max_length=317)]
LabelValue = Annotated[str, Field(pattern=f"^({_LABEL_WORD})?$", max_length=63)]
Price = Annotated[float, Field(ge=0, le=1_000_000, strict=True)]
Count = Annotated[int, Field(ge=0, le=1_000_000, strict=True)]
PositiveCount = Annotated[int, Field(ge=1, le=1_000_000, strict=True)]


def timestamp(seconds_since_epoch: float) -> str:
    moment = datetime.fromtimestamp(seconds_since_epoch, UTC)
    return moment.isoformat(timespec="milliseconds").replace(".000", "").replace("+00:00", "Z")


def epoch(time: str) -> float:
    moment = datetime.fromisoformat(time)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _checked_time(value: object) -> object:
    if isinstance(value, str):
        epoch(value)
    return value.isoformat() if isinstance(value, datetime) else value


Timestamp = Annotated[str, BeforeValidator(_checked_time), Field(json_schema_extra={"format": "date-time"})]


def seconds(duration: str) -> int:
    """The length of a `Duration` such as `1h30m`."""
    return sum(int(number) * _UNIT_SECONDS[unit] for number, unit in re.findall(r"(\d+)([smhd])", duration))


def server_rules(messages: Mapping[str, str]) -> ConfigDict:
    """CEL rules, each with its message, by which the API server repeats a model's own validators."""
    rules: list[Any] = [{"rule": rule, "message": message} for rule, message in messages.items()]
    return ConfigDict(json_schema_extra={"x-kubernetes-validations": rules})


def keyed_by(key: str) -> dict[str, Any]:
    """Has the API server keep a list's entries unique, and merge them, by this field."""
    return {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": [key]}


def require_unique(names: list[str], what: str) -> None:
    if len(set(names)) < len(names):
        raise ValueError(f"two {what} have the same name")


def first_fault(error: ValidationError) -> str:
    """The first error with its field, as in `spec.tiers[0].price: is missing`."""
    # A misspelt field is also a missing one, and the spelling is the cause.
    first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
    cause = _CAUSES.get(first["type"]) or first["msg"].removeprefix("Value error, ")
    return f"{field.lstrip('.')[:200]}: {cause}" if field else cause


class Model(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
        extra="forbid",
        frozen=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, fields: Any) -> Any:
        """The API server reads a null as an absent field."""
        return {k: v for k, v in fields.items() if v is not None} if isinstance(fields, dict) else fields

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


class Requirement(Model):
    """A condition on one label."""

    model_config = server_rules(
        {"(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)": _VALUES_RULE}
    )

    key: LabelKey
    """The label."""
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    """How the label relates to the values."""
    values: list[LabelValue] = Field(default=[], max_length=256)
    """The values, for In and NotIn."""

    @model_validator(mode="after")
    def _values_suit_operator(self) -> Self:
        if (self.operator in ("In", "NotIn")) != bool(self.values):
            raise ValueError(_VALUES_RULE)
        return self


class LabelSelector(Model):
    """Selects by labels, as a Deployment's selector does."""

    match_labels: dict[str, LabelValue] = Field(default={}, max_length=64)
    """Labels that must all be present with these values."""
    match_expressions: list[Requirement] = Field(default=[], max_length=64)
    """Conditions that must all hold."""


class Condition(Model):
    """One observation about the resource."""

    type: str
    """What is observed."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str
    """Why, as one word for programs."""
    message: str = ""
    """Why, for people."""
    last_transition_time: Timestamp
    """When the status last changed."""
    observed_generation: int | None = None
    """The generation of the resource that was observed."""


class Metadata(Model):
    model_config = ConfigDict(extra="ignore")

    name: str
    namespace: str = "default"
    labels: dict[str, Any] = Field(default={})
    uid: str = ""
    generation: int = 0
    resource_version: str = ""
    creation_timestamp: Any = None
    deletion_timestamp: Any = None


class Resource(Model):
    """A whole object, as the API server or a dump holds it."""

    model_config = ConfigDict(extra="ignore")

    plural: ClassVar[str]
    namespaced: ClassVar[bool] = False

    metadata: Metadata

    @classmethod
    def parse(cls, raw: Mapping[str, Any], *, stored: bool = False) -> Self:
        """Read the object, or raise an InputError that names the object and the field.

        An unknown field is a typing mistake in a file, but in a `stored` object it comes from a newer CRD.
        """
        try:
            return cls.model_validate(dict(raw), extra="ignore" if stored else None)
        except ValidationError as error:
            raise InputError(f"{cls.__name__} {cls._name_in(raw)}: {first_fault(error)}") from None

    @classmethod
    def _name_in(cls, raw: Mapping[str, Any]) -> str:
        metadata = raw.get("metadata")
        if not isinstance(metadata, dict):
            return "without a name"
        name = metadata.get("name", "without a name")
        return f"{metadata.get('namespace') or 'default'}/{name}" if cls.namespaced else str(name)

    @property
    def key(self) -> str:
        return f"{self.metadata.namespace}/{self.metadata.name}" if self.namespaced else self.metadata.name

    @property
    def path(self) -> str:
        """Where the API server keeps it."""
        scope = f"/namespaces/{self.metadata.namespace}" if self.namespaced else ""
        return f"/apis/{API_VERSION}{scope}/{self.plural}/{self.metadata.name}"
