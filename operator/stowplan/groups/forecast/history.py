"""Learns what a workload's containers use from their history in Prometheus."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import median_high
from typing import NamedTuple

import numpy as np

from stowplan.api.demand import DemandPolicy
from stowplan.groups.forecast import fitting, queries
from stowplan.groups.forecast.learning import History, span_of
from stowplan.model.objects import HOURS, Node, Pod
from stowplan.model.use import ContainerUse

_HOUR = 3600
_USUAL = 95  # a percentile
_BURSTS_A_NODE = 8
_MOST_CORES, _MOST_BYTES = 10**6, 2**60


class Measured(NamedTuple):
    containers: tuple[ContainerUse, ...]
    long_history: bool


def large_burst(nodes: Iterable[Node]) -> float:
    """The millicores of a burst that the neighbours on a typical node cannot be expected to absorb."""
    return median_high([cpu for node in nodes if (cpu := node.allocatable.get("cpu"))] or [1]) / _BURSTS_A_NODE


def expected_cpu(millicores: Mapping[int, float], end: int, large: float) -> tuple[int, ...]:
    """A value for each hour if the use follows the time of day, and else one level."""
    values = np.fromiter(millicores.values(), np.float64, len(millicores))
    try:
        fitting.fit(millicores, end)
    except fitting.NoCurveError:
        return (_level(values, large),)
    hours = (np.fromiter(millicores, np.int64, len(millicores)) - fitting.STEP) // _HOUR % HOURS
    return tuple(_level(values[hours == hour], large) for hour in range(HOURS))


def _level(values: fitting.Floats, large: float) -> int:
    """Bursts that seldom coincide add up as the root of their squares, so each counts in proportion to its square.

    A `large` one counts in full. Nothing counts less than its usual use, which may well coincide with that of others.
    """
    mean, usual = values.mean(), np.percentile(values, _USUAL)
    burst = values.max() - mean
    return round(float(max(usual, mean + burst * min(1.0, burst / large))))


async def measure(
    pods: Sequence[Pod], history: History, policy: DemandPolicy, now: float, large: float
) -> Measured | None:
    """`pods` are those of one workload. None if Prometheus knows none of them. Raises OSError if it fails."""
    namespace, matchers, step = pods[0].namespace, history.matchers, fitting.STEP
    fine, hourly = span_of(pods, policy, now, step), span_of(pods, policy, now + _HOUR, _HOUR)
    cores = await history.by_container(queries.cpu_query(namespace, pods, step, matchers), *fine)
    memory = await history.by_container(queries.memory_query(namespace, pods, _HOUR, matchers), *hourly)
    if not (cores or memory):
        return None
    kills = await history.by_container(queries.oom_query(namespace, pods, _HOUR, matchers), *hourly)
    containers, long_history = [], True
    for name in sorted(
        (cores.keys() | memory.keys()) & {name for pod in pods for name, _ in pod.constraints.containers}
    ):
        cpu = {time: 1000 * value for time, value in cores.get(name, {}).items() if 0 <= value <= _MOST_CORES}
        sizes = {time: round(value) for time, value in memory.get(name, {}).items() if 0 <= value <= _MOST_BYTES}
        long_history &= _is_long(cpu, step) and _is_long(sizes, _HOUR)
        expected = expected_cpu(cpu, fine[1], large) if cpu else None
        killed = any(kills.get(name, {}).values())
        containers.append(ContainerUse(name, expected, max(sizes.values(), default=None), killed))
    return Measured(tuple(containers), long_history) if containers else None


def _is_long(samples: Mapping[int, float], step: int) -> bool:
    """It spans enough days, and covers at least one of them. A resource with no samples is left alone anyway."""
    span = max(samples, default=0) - min(samples, default=0) + step
    return not samples or (span >= fitting.FEWEST_DAYS * fitting.DAY and len(samples) * step >= fitting.DAY)
