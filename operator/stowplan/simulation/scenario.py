"""The schema of a scenario file, as docs/simulate.md describes it."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from stowplan.api import AntiCollocation, PlacementPolicySpec, seconds
from stowplan.api.base import Count, LabelKey, Model, Name, PositiveCount, Price, Timestamp, first_fault, require_unique
from stowplan.api.demand import Demand
from stowplan.groups.forecast import schedules
from stowplan.model import quantity
from stowplan.model.constraints import HOSTNAME, ZONE
from stowplan.simulation.traces import LONGEST
from stowplan_optimizer.errors import InputError

_DURATION_SYNTAX = re.compile(r"([0-9]{1,8}[smhd]){1,4}")


def _seconds(value: object) -> int:
    text = "0s" if type(value) is int and value == 0 else value
    if not (isinstance(text, str) and _DURATION_SYNTAX.fullmatch(text)):
        raise ValueError("expected a duration such as 90s, 1h30m or 2d")
    if seconds(text) > LONGEST:
        raise ValueError("is longer than a year")
    return seconds(text)


def _quantity(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("expected a quantity such as 500m, 2 or 1.5Gi")
    if quantity.nanos(value) > 2**53 * 10**9:
        raise ValueError("is too large")
    return str(value)


def _known_resources(amounts: dict[str, str]) -> dict[str, str]:
    for name in amounts:
        if name not in ("cpu", "memory", "pods", "ephemeral-storage") and "/" not in name:
            raise ValueError(f"{name} is not cpu, memory, ephemeral-storage, pods or a name such as nvidia.com/gpu")
    return amounts


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


Seconds = Annotated[int, BeforeValidator(_seconds)]
Share = Annotated[float, Field(ge=0, le=1, strict=True)]
Amounts = Annotated[dict[LabelKey, Annotated[str, BeforeValidator(_quantity)]], AfterValidator(_known_resources)]


class NodePool(Model):
    name: Name
    allocatable: Amounts
    price: Price | None = None
    min_nodes: int = Field(default=0, ge=0, le=10_000, strict=True)
    max_nodes: int = Field(default=10_000, ge=1, le=10_000, strict=True)
    zones: int = Field(default=1, ge=1, le=100, strict=True)

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.min_nodes > self.max_nodes:
            raise ValueError("minNodes exceeds maxNodes")
        if not quantity.nanos(self.allocatable.get("cpu", 0)):
            raise ValueError("allocatable lacks cpu")
        return self


class Pods(Model):
    name: Name
    requests: Amounts
    pool: Name | None = None


class Component(Pods):
    replicas: Annotated[list[Count], BeforeValidator(_listed)] = Field(default=[1], min_length=1, max_length=1440)
    min_replicas: Count = 1
    demand: Demand | None = None
    usage: Demand | None = None

    @model_validator(mode="after")
    def _needs_no_prometheus(self) -> Self:
        if any(each and each.learned for each in (self.demand, self.usage)):
            raise ValueError("a simulation has no Prometheus to learn from; give a mean or a curve")
        return self


class Service(Model):
    name: Name
    components: list[Component] = Field(min_length=1, max_length=64)
    tier: Name | None = None
    set_policy: Literal["Whole", "Minimum"] = "Whole"
    anti_collocation: AntiCollocation | None = None
    migration: Literal["Allowed", "Never"] = "Allowed"
    start: Seconds = 0
    end: Seconds | None = None

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        require_unique([each.name for each in self.components], "components")
        if self.end is not None and self.end <= self.start:
            raise ValueError("end is not after start")
        if self.anti_collocation and self.anti_collocation.topology_key not in (HOSTNAME, ZONE):
            raise ValueError(f"antiCollocation.topologyKey is neither {HOSTNAME} nor {ZONE}")
        return self


class Job(Pods):
    pods: PositiveCount = 1
    duration: Seconds
    spread: Share = 0
    at: Annotated[list[Seconds], BeforeValidator(_listed)] | None = None
    per_hour: Annotated[list[Price], BeforeValidator(_listed), Field(min_length=1, max_length=1440)] | None = None
    schedule: str | None = Field(default=None, max_length=200)
    time_zone: str | None = Field(default=None, max_length=64)

    @model_validator(mode="after")
    def _has_one_way_to_start(self) -> Self:
        if sum(each is not None for each in (self.at, self.per_hour, self.schedule)) != 1:
            raise ValueError("give one of at, perHour and schedule")
        if self.schedule is None and self.time_zone is not None:
            raise ValueError("timeZone needs a schedule")
        if self.schedule is not None and next(schedules.starts(self.schedule, self.time_zone, 0), None) is None:
            raise ValueError("the schedule or its timeZone is not one that a CronJob could have")
        return self


class NodeFailure(Model):
    at: Seconds
    nodes: PositiveCount = 1
    pool: Name | None = None


class Pace(Model):
    """Start-up times, and when nodes are scaled down, which follows Cluster Autoscaler's defaults."""

    boot_time: Seconds = 120
    idle_time: Seconds = 600
    pod_start_time: Seconds = 0
    drain_below: Share = 0.5


class Scenario(Pace):
    start: Timestamp = "2026-01-05T00:00:00Z"
    duration: Seconds | None = None
    pools: list[NodePool] = Field(default=[], max_length=100)
    services: list[Service] = Field(default=[])
    jobs: list[Job] = Field(default=[])
    trace: str | None = None
    failures: list[NodeFailure] = Field(default=[])
    end_error: Share = 0
    policy: PlacementPolicySpec = Field(default_factory=PlacementPolicySpec)

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if not (self.services or self.jobs or self.trace):
            raise ValueError("a scenario needs services, jobs or a trace")
        if not (self.pools or self.trace):
            raise ValueError("pools: is missing")
        if self.duration == 0:
            raise ValueError("duration: must be more than 0")
        if not 1970 < datetime.fromisoformat(self.start).year < 3000:
            raise ValueError("start: is not between the years 1971 and 2999")
        require_unique([each.name for each in self.pools], "pools")
        require_unique([each.name for each in self.services] + [job.name for job in self.jobs], "services or jobs")
        return self

    @classmethod
    def parse(cls, raw: Any) -> Self:
        """An InputError names the field."""
        if not isinstance(raw, dict):
            raise InputError("is neither a scenario nor a trace with the columns cpu, start and end")
        if "apiVersion" in raw:
            raise InputError("is a Kubernetes object and not a scenario; `stowplan plan` reads those")
        try:
            return cls.model_validate(raw)
        except ValidationError as error:
            raise InputError(first_fault(error)) from None
