"""When the policy lets a move start: its hours, its hourly limit, and the back-off after failures."""

from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import get_args
from zoneinfo import ZoneInfo

from stowplan.api import seconds
from stowplan.api.base import epoch, timestamp
from stowplan.api.plan import MigrationPlanStatus
from stowplan.api.policy import Day, MigrationPolicy, Window
from stowplan.migration.breaker import Breaker

_HOUR = 3600
_SHORTEST_BACK_OFF = 60
_LONGEST_BACK_OFF = 6 * _HOUR
_UNAVAILABLE_FOR = _HOUR / 2


def within_hours(policy: MigrationPolicy, now: float) -> bool:
    local = datetime.fromtimestamp(now, ZoneInfo(policy.time_zone))
    return not policy.hours or any(_is_open(window, local) for window in policy.hours)


def _is_open(window: Window, local: datetime) -> bool:
    clock = local.strftime("%H:%M")
    today, yesterday = (get_args(Day)[day.weekday()] in window.days for day in (local, local - timedelta(days=1)))
    if window.start < window.end:
        return today and window.start <= clock < window.end
    return (today and clock >= window.start) or (yesterday and clock < window.end)


class MoveLog:
    """What all plans' moves have in common: how many began in each minute of the last hour, and how they fared.

    A minute counts until all of it is an hour old.
    """

    def __init__(self) -> None:
        self._by_minute: Counter[str] = Counter()
        self.last_success = 0.0
        self.breaker = Breaker()

    def note(self, now: float) -> None:
        self._by_minute[timestamp(now // 60 * 60)] += 1

    def merge(self, saved: Mapping[str, int]) -> None:
        self._by_minute |= Counter(saved)

    def recent(self, now: float) -> dict[str, int]:
        oldest = timestamp((now - _HOUR) // 60 * 60)
        self._by_minute = Counter({minute: count for minute, count in self._by_minute.items() if minute >= oldest})
        return dict(self._by_minute)


def why_no_move(policy: MigrationPolicy, log: MoveLog, now: float) -> str | None:
    if policy.mode == "Disabled":
        return "the policy disables migration"
    if log.breaker.why_open:
        return log.breaker.why_open
    if not within_hours(policy, now):
        return "waiting for the policy's hours"
    if policy.max_moves_per_hour is not None and sum(log.recent(now).values()) >= policy.max_moves_per_hour:
        return "waiting, as the policy's maxMovesPerHour is reached"
    return None


def why_no_launch(policy: MigrationPolicy, log: MoveLog, moves: int, now: float) -> str | None:
    """New nodes are paid for from the start, so they are not launched for moves that would then have to wait."""
    if (limit := policy.max_moves_per_hour) is not None and sum(log.recent(now).values()) + min(moves, limit) > limit:
        return "waiting until the policy's maxMovesPerHour has room for its moves"
    return None


def unavailable(ended: Iterable[MigrationPlanStatus], now: float) -> frozenset[str]:
    """The offerings that gave no node a short while ago."""
    recent = (status for status in ended if status.finished and now < epoch(status.finished) + _UNAVAILABLE_FOR)
    return frozenset(offering for status in recent for launch in status.launches for offering in launch.refused)


def backed_off(ended: Iterable[MigrationPlanStatus], policy: MigrationPolicy, now: float) -> frozenset[str]:
    """The controllers, as `namespace/Kind/name`, whose pods are left alone. Each failure doubles the time."""
    failed_at: dict[str, list[float]] = {}
    for status in ended:
        for owner in {failure.controller for failure in status.failures}:
            failed_at.setdefault(owner, []).append(epoch(status.finished) if status.finished else now)
    base = max(_SHORTEST_BACK_OFF, seconds(policy.interval))
    return frozenset(
        owner for owner, times in failed_at.items() if now < max(times) + min(_LONGEST_BACK_OFF, base * 2 ** len(times))
    )
