"""The fields of day curves: what a service declares, what the operator has learned, and how it learns."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from stowplan.api.base import Duration, Model, Name, Timestamp, server_rules
from stowplan.model.quantity import parse_amount

_MOST_MILLICORES = 10**9
_FORMS = "give one of mean, curve and learned"
_WAVE = "amplitude and peakHour come together, with a mean"
_SERVER_RULES = {
    "[has(self.mean), has(self.curve), has(self.learned) && self.learned].exists_one(x, x)": _FORMS,
    "has(self.amplitude) == has(self.peakHour) && (has(self.mean) || !has(self.amplitude))": _WAVE,
}


def _checked_cpu(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("expected a quantity such as 500m or 2")
    if parse_amount("cpu", value) > _MOST_MILLICORES:
        raise ValueError("is more than a million cores")
    return str(value)


Cpu = Annotated[
    str,
    BeforeValidator(_checked_cpu),
    WithJsonSchema({"x-kubernetes-int-or-string": True, "pattern": r"^[0-9]{1,6}(\.[0-9]{1,3})?m?$"}),
]


class Demand(Model):
    """The CPU that one pod uses over a day, in UTC. A node holds pods only while their summed demand fits it in every
    hour. Requests stay a hard limit too."""

    model_config = server_rules(_SERVER_RULES)

    mean: Cpu | None = None
    """The mean of a daily sine wave, such as 500m."""
    amplitude: Cpu | None = None
    """How far the wave's peak is above its mean."""
    peak_hour: float | None = Field(default=None, ge=0, le=24, strict=True)
    """When the wave peaks, in hours after midnight UTC."""
    curve: list[Cpu] | None = Field(default=None, min_length=1, max_length=288)
    """In place of a wave: the demand in equal parts of the day, from midnight UTC."""
    learned: bool = Field(default=False, strict=True)
    """In place of either: learn the demand from Prometheus. The status says what came of it."""

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if (self.mean is not None) + (self.curve is not None) + self.learned != 1:
            raise ValueError(_FORMS)
        if (self.amplitude is None) != (self.peak_hour is None) or (self.amplitude is not None and self.mean is None):
            raise ValueError(_WAVE)
        return self


class DemandStatus(Model):
    """The demand by which one component is placed."""

    name: Name
    """The component."""
    source: Literal["Declared", "Sinusoid", "Hourly", "Request"]
    """Declared in the spec; learned, as a Sinusoid or as an Hourly curve; or, failing that, the pods' Request."""
    reason: str | None = None
    """Why no curve was learned last time: NoPrometheus, PrometheusFailed, NoPods, SeveralClusters, TooLittleHistory,
    Gaps, CounterResets or NoDailyPattern. After the first three, an earlier curve stays in use for three days."""
    message: str | None = None
    """The reason, as a sentence."""
    millicores: list[Annotated[int, Field(ge=0, le=_MOST_MILLICORES)]] | None = Field(
        default=None, min_length=24, max_length=24
    )
    """One pod's demand in each hour from midnight UTC, with the safety margin."""
    learned_at: Timestamp | None = None
    """The end of the history that it was learned from."""


class DemandPolicy(Model):
    """Whether measured use counts, how it is learned from Prometheus, and how high a declared demand may be."""

    use: Literal["Count", "Ignore"] = "Count"
    """Whether a pod counts its measured use where that is above its request. Services' day curves count anyway."""
    max_times_request: float = Field(default=10, ge=1, le=1_000_000, strict=True)
    """A declared demand counts for at most this many times the pod's CPU request, since quotas count only requests."""
    margin: float = Field(default=2, ge=0, le=100, strict=True)
    """The safety margin on a learned curve, in standard deviations of its errors on days it was not fitted to."""
    history: Duration = "14d"
    """How far back to look, up to 90d."""
    interval: Duration = "6h"
    """How often a curve is learned again."""
