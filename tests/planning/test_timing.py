import time

import pytest

from stowplan.api.base import timestamp
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from tests import builders as b

HOUR = 3600


def job(name, node, hours, **options):
    pod = b.pod(name, node, owner="Job", activeDeadlineSeconds=int(hours * HOUR), **options)
    pod["status"]["startTime"] = timestamp(HOUR) if node else None
    return pod


@pytest.mark.parametrize(("short", "long"), [("n1", "n2"), ("n2", "n1")])
@pytest.mark.parametrize("now", [HOUR, 1000 * HOUR])
@pytest.mark.parametrize("arriving", [job("new", None, 6), b.pod("new")])
def test_a_long_pod_joins_the_node_that_stays_busy_anyway(short, long, now, arriving):
    running = [job("short", short, 5 / 60, cpu=2, pinned=True), job("long", long, 8, pinned=True)]
    snapshot = b.snapshot(b.node("n1"), b.node("n2"), running, arriving)
    found = plan(snapshot, PlanSettings(iterations=100), now=now, clock=time.monotonic)
    assert [(step.action, step.target) for step in found.steps] == [("bind", long)]


def test_the_room_of_a_job_that_has_overrun_is_given_to_nobody():
    snapshot = b.snapshot(b.node("n1"), job("late", "n1", 1, cpu=4), job("new", None, 1))
    found = plan(snapshot, PlanSettings(iterations=100), now=10 * HOUR, clock=time.monotonic)
    assert (found.steps, list(found.unplaced)) == ([], ["default/new"])
