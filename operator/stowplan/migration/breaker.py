"""A circuit breaker. When replacements fail in one workload after another, the cause is likely the cluster's."""

from collections.abc import Iterable
from typing import NamedTuple

from stowplan.api.base import epoch, timestamp
from stowplan.api.plan import Failure

_WORKLOADS = 3
_SHORTEST_PAUSE, _LONGEST_PAUSE = 30 * 60, 6 * 3600


class Breaker(NamedTuple):
    """`wary`: a move has failed since the last one that succeeded. `why_open`: why moves are paused, if they are."""

    wary: bool = False
    why_open: str | None = None


def breaker(failures: Iterable[Failure], last_success: float, now: float) -> Breaker:
    """It is worked out from the plans that exist, so it outlasts a restart, and deleting those plans resets it."""
    timed = [(epoch(each.disrupted), each) for each in failures if each.disrupted]
    in_a_row = sorted((pair for pair in timed if pair[0] > last_success), key=lambda pair: pair[0])
    workloads = len({each.controller for _, each in in_a_row})
    if workloads < _WORKLOADS:
        return Breaker(wary=workloads > 0)
    at, last = in_a_row[-1]
    until = int(at) + min(_LONGEST_PAUSE, _SHORTEST_PAUSE << (len(in_a_row) - _WORKLOADS))
    why = f"moves failed in {workloads} workloads in a row, the last for {last.pod}: {last.message}"
    return Breaker(True, f"migration is paused until {timestamp(until)}, since {why}" if now < until else None)
