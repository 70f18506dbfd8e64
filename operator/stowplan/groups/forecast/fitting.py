"""Learns a day curve from history: a sinusoid or a value for each hour, whichever predicts unseen days better."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

STEP = 300
DAY = 86_400
FEWEST_DAYS = 3
_LEAST_COVERAGE = 0.9
# A pattern counts if it removes this share of the squared error that a flat line makes on unseen days,
# and swings by this share of its mean.
_LEAST_GAIN = 0.1
_LEAST_SWING = 0.1

Floats = NDArray[np.float64]
_ANGLES = 2 * np.pi * (np.arange(24) + 0.5) / 24
_WAVES = np.stack([np.ones(24), np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)
# Each model turns the mean of each hour into its prediction. The hours are even, so least squares is a projection.
_MODELS: dict[Literal["Sinusoid", "Hourly"], Callable[[Floats], Floats]] = {
    "Sinusoid": lambda means: _WAVES @ (means @ _WAVES / [24, 12, 12]),
    "Hourly": lambda means: means,
}


class NoCurveError(Exception):
    """The history does not support a curve."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(frozen=True)
class Fit:
    """In millicores for each hour: the prediction, and the standard deviation of its errors on unseen days."""

    model: Literal["Sinusoid", "Hourly"]
    expected: Floats
    deviation: Floats
    highest: float

    def with_margin(self, margin: float) -> list[int]:
        """The margin never lifts a curve above the highest use that was seen."""
        return [math.ceil(value) for value in np.clip(self.expected + margin * self.deviation, 0, self.highest)]


def fit(millicores: Mapping[int, float], end: int) -> Fit:
    """`millicores` holds the mean use over the STEP seconds before each time, up to `end`. Raises NoCurveError."""
    days = _by_day(millicores, end)
    errors = {name: _errors_on_unseen_days(days, model) for name, model in _MODELS.items()}
    best = min(errors, key=lambda name: _hourly_loss(errors[name]))
    flat = _errors_on_unseen_days(days, lambda means: np.full(24, means.mean()))
    expected = _MODELS[best](np.nanmean(days, axis=(0, 2)))
    predicts = _hourly_loss(errors[best]) < (1 - _LEAST_GAIN) * _hourly_loss(flat)
    if not predicts or np.ptp(expected) <= _LEAST_SWING * expected.mean():
        raise NoCurveError("NoDailyPattern", "its use does not follow the time of day")
    # A dip, as when pods are replaced, is no risk. Doubled, one side gives the usual figure where errors are symmetric.
    deviation = np.sqrt(2 * np.nanmean(np.maximum(errors[best], 0) ** 2, axis=(0, 2)))
    return Fit(best, expected, deviation, float(np.nanmax(days)))


def _by_day(millicores: Mapping[int, float], end: int) -> Floats:
    """The samples by day, hour and step within the hour, with NaN where there is none."""
    starts = np.fromiter(millicores, np.int64, len(millicores)) - STEP
    span = end - int(starts.min()) if millicores else 0
    if span < FEWEST_DAYS * DAY:
        raise NoCurveError("TooLittleHistory", f"Prometheus has less than {FEWEST_DAYS} days of its use")
    day = (starts - starts.min()) // DAY
    days = np.full((int(day.max()) + 1, DAY // STEP), np.nan)
    days[day, starts % DAY // STEP] = np.fromiter(millicores.values(), np.float64, len(millicores))
    hours = days.reshape(len(days), 24, -1)
    days_seen = np.isfinite(hours).any(axis=2).sum(axis=0)
    if len(millicores) < _LEAST_COVERAGE * span / STEP or days_seen.min() < FEWEST_DAYS:
        raise NoCurveError("Gaps", "too much of its history is missing")
    return hours


def _errors_on_unseen_days(days: Floats, model: Callable[[Floats], Floats]) -> Floats:
    """Each day's samples, less what the model predicts from the other days."""
    sums, counts = np.nansum(days, axis=2), np.isfinite(days).sum(axis=2)
    means_of_others = (sums.sum(axis=0) - sums) / (counts.sum(axis=0) - counts)
    errors: Floats = days - np.stack([model(means) for means in means_of_others])[:, :, None]
    return errors


def _hourly_loss(errors: Floats) -> float:
    """Judged on each hour's mean, since no day curve can predict the noise within an hour."""
    counts = np.isfinite(errors).sum(axis=2)
    return float(np.sum(np.nansum(errors, axis=2) ** 2 / np.maximum(counts, 1)) / counts.sum())
