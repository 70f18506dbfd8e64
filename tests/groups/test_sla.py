import random

import pytest

from stowplan.api import Tier
from stowplan.groups import sla

HOUR = 3600
# One hour of downtime is allowed in each period.
TIER = Tier(name="Gold", price=2, availability=99, billing_period="100h", service_credit=25)


def record_after(*observations):
    record = None
    for hours, available in observations:
        record = sla.account(record, TIER, available=available, now=hours * HOUR)
    return record


def test_counting_starts_when_the_service_is_first_available():
    assert record_after((0, False), (5, False)) is None
    record = record_after((0, False), (5, True), (15, False), (15.5, True), (25, True))
    assert (record.downtime_seconds, record.remaining_downtime_seconds, record.availability) == (1800, 1800, 97.5)


@pytest.mark.parametrize(("hours_down", "stake"), [(0.5, 0), (0.8, 0.25 * 40), (1.2, 0)])
def test_the_credit_is_at_stake_only_just_before_a_breach(hours_down, stake):
    record = record_after((0, True), (10, False), (10 + hours_down, True), (40, True))
    assert sla.credit_at_stake(TIER, record) == pytest.approx(stake)
    assert (record.breached, record.breaches) == (hours_down > 1, hours_down > 1)


def test_downtime_is_split_between_periods():
    record = record_after((0, True), (99.2, False), (100.5, True))
    assert (record.downtime_seconds, record.breaches) == (1800, 0)
    assert record_after((0, True), (98, False), (300.5, True)).breaches == 3


def test_a_clock_that_steps_back_takes_nothing_away():
    assert record_after((0, True), (1, False), (1.5, False), (1.2, True)).downtime_seconds == 1800


@pytest.mark.parametrize("seed", range(10))
def test_the_record_does_not_depend_on_how_often_it_is_refreshed(seed):
    rng = random.Random(seed)
    changes = [(0, True), *((hours / 2, rng.random() < 0.7) for hours in sorted(rng.sample(range(1, 900), 12)))]
    refreshed = [
        (hours / 2, next(up for at, up in reversed(changes) if at <= hours / 2))
        for hours in range(int(changes[-1][0] * 2) + 1)
    ]
    assert record_after(*changes) == record_after(*refreshed)
