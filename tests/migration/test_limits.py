import pytest

from stowplan.api.base import epoch, timestamp
from stowplan.api.plan import Failure, MigrationPlanStatus
from stowplan.api.policy import MigrationPolicy
from stowplan.migration import limits


@pytest.mark.parametrize(
    ("time", "allowed"),
    [
        ("2026-07-03T19:59:00Z", False),
        ("2026-07-03T20:00:00Z", True),  # Friday, 22:00 in summer time
        ("2026-07-04T02:59:00Z", True),
        ("2026-07-04T03:00:00Z", False),
        ("2026-07-04T20:00:00Z", False),
        ("2026-07-03T01:00:00Z", False),
        ("2026-01-02T20:30:00Z", False),  # Friday, 21:30 in winter
    ],
)
def test_a_night_window_follows_the_local_clock_into_the_next_day(time, allowed):
    policy = MigrationPolicy(hours=[{"days": ["Fri"], "start": "22:00", "end": "05:00"}], time_zone="Europe/Paris")
    assert limits.within_hours(policy, epoch(time)) == allowed


def test_the_hourly_limit_holds_for_a_full_hour_and_across_a_restart():
    policy, log, successor = MigrationPolicy(max_moves_per_hour=2), limits.MoveLog(), limits.MoveLog()
    log.note(59)
    assert limits.why_no_move(policy, log, 60) is None
    log.note(100)
    successor.merge(log.recent(100))
    successor.merge(log.recent(100))
    assert "maxMovesPerHour" in limits.why_no_move(policy, successor, 59 + 3599)
    assert limits.why_no_move(policy, successor, 3660) is None


def test_each_failure_doubles_the_time_that_a_workload_is_left_alone():
    failure = Failure(step=0, pod="shop/web-1", owner="ReplicaSet/web", message="refused")
    failed = MigrationPlanStatus(phase="Failed", failures=[failure], finished=timestamp(0))
    left_alone = [
        [bool(limits.backed_off([failed] * count, MigrationPolicy(), minutes * 60)) for minutes in (9, 19, 21)]
        for count in (1, 2)
    ]
    assert left_alone == [[True, False, False], [True, True, False]]
