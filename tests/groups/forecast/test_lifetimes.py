import math
from datetime import datetime
from itertools import islice

import numpy as np
import pytest

from stowplan.api.base import timestamp
from stowplan.groups.forecast import node_time, schedules
from stowplan.groups.forecast.lifetimes import EXPECTED_DURATION, EXPECTED_END, Lifetimes, Run
from stowplan.model.parse import parse_object, parse_pod
from tests import builders as b

HOUR = 3600
KUEUE = "kueue.x-k8s.io/max-exec-time-seconds"


def job(name, started=None, completed=None, **spec):
    result = b.workload(name, kind="Job", **spec)
    result["metadata"]["ownerReferences"] = [{"kind": "CronJob", "name": "nightly", "controller": True}]
    times = {"startTime": started, "completionTime": completed}
    return result | {"status": {key: timestamp(value) for key, value in times.items() if value is not None}}


def cron_job(**spec):
    template = {"spec": b.workload("nightly", 2, kind="Job")["spec"]}
    return b.resource("batch/v1", "CronJob", "nightly", spec={"schedule": "0 3 * * *", "jobTemplate": template, **spec})


@pytest.mark.parametrize(
    ("options", "end"),
    [
        ({}, math.inf),
        ({"annotations": {EXPECTED_DURATION: "1m"}}, 160),
        ({"annotations": {EXPECTED_DURATION: "soon", EXPECTED_END: "later"}}, math.inf),
        ({"annotations": {EXPECTED_END: "1970-01-01T02:00:00+01:00", EXPECTED_DURATION: "1m"}}, HOUR),
        ({"activeDeadlineSeconds": 20}, 120),
        ({"activeDeadlineSeconds": 20, "annotations": {EXPECTED_DURATION: "1m"}}, 120),
        ({"labels": {KUEUE: "30"}}, 130),
        ({"labels": {KUEUE: "x"}}, math.inf),
    ],
)
def test_a_pods_end_counts_from_its_start_or_from_now_while_it_waits(options, end):
    waiting = b.pod("p", **options)
    running = waiting | {"status": {"startTime": timestamp(100)}}
    assert Lifetimes().end_of(parse_pod(waiting), 100) == Lifetimes().end_of(parse_pod(running), 5000) == end


def test_a_jobs_deadline_counts_from_the_jobs_start():
    lifetimes = Lifetimes.of(b.snapshot(job("j", started=100, activeDeadlineSeconds=500)))
    assert lifetimes.end_of(parse_pod(b.pod("p", app="j", owner="Job")), 300) == 600


def test_earlier_runs_of_a_cron_job_are_remembered_after_their_jobs_have_gone():
    earlier = [job("a", 0, 60), job("b", 1000, 1070), job("c", 2000, 2900), job("failed", 3000)]
    lifetimes = Lifetimes.of(b.snapshot(cron_job(timeZone="Asia/Tokyo"), earlier, job("now")))
    for each in earlier:
        lifetimes.remove(parse_object(each))
    assert lifetimes.end_of(parse_pod(b.pod("p", app="now", owner="Job")), 5000) == 5070
    (run,) = lifetimes.next_runs(0, 24 * HOUR)
    assert (run.start, run.end, run.count, run.pod.requests["cpu"]) == (18 * HOUR, 18 * HOUR + 70, 2, 1000)
    assert lifetimes.next_runs(18 * HOUR, 24 * HOUR) == []


@pytest.mark.parametrize("spec", [{"suspend": True}, {"schedule": "often"}, {"timeZone": "../x"}, {"jobTemplate": 3}])
def test_a_cron_job_that_is_suspended_or_invalid_has_no_runs(spec):
    assert Lifetimes.of(b.snapshot(cron_job(**spec))).next_runs(0, math.inf) == []


def test_a_node_drains_with_its_last_pod_whatever_its_daemons():
    pods = [b.pod("a", activeDeadlineSeconds=5), b.pod("b", activeDeadlineSeconds=9), b.pod("d", owner="DaemonSet")]
    pods = list(map(parse_pod, [*pods, b.pod("web")]))
    assert [Lifetimes().busy_until(some, 0) for some in (pods[:3], pods, pods[2:3])] == [9, math.inf, -math.inf]


@pytest.mark.parametrize(
    ("schedule", "zone", "after", "expected"),
    [
        ("@daily", None, "2026-01-01T00:00Z", ["2026-01-02T00:00Z", "2026-01-03T00:00Z"]),
        ("CRON_TZ=Asia/Tokyo 0 9 ? * mon", None, "2026-01-01T00:00Z", ["2026-01-05T00:00Z", "2026-01-12T00:00Z"]),
        ("0 0 */15 * fri", None, "2026-01-01T00:00Z", ["2026-01-02T00:00Z", "2026-01-09T00:00Z"]),
        ("30 2 * * *", "Europe/Paris", "2026-03-28T00:00Z", ["2026-03-28T01:30Z", "2026-03-30T00:30Z"]),
        ("30 2 * * *", "Europe/Paris", "2026-10-25T00:00Z", ["2026-10-25T00:30Z", "2026-10-25T01:30Z"]),
        ("@every 90m", None, "1970-01-01T01:00Z", ["1970-01-01T01:30Z", "1970-01-01T03:00Z"]),
        ("0 0 31 2 *", None, "2026-01-01T00:00Z", []),
    ],
)
def test_schedules(schedule, zone, after, expected):
    found = schedules.starts(schedule, zone, datetime.fromisoformat(after).timestamp(), last=0)
    assert list(islice(found, 2)) == [datetime.fromisoformat(each).timestamp() for each in expected]


def costs(hours, busy_until, runs=(), suits=None):
    until, suits = np.array(busy_until) * HOUR, np.array(suits or [True] * len(busy_until))
    options = {"now": 0, "boot_cost": 0.25, "runs": list(runs), "could_hold": lambda pod: suits}
    return node_time.added_cost(hours * HOUR, until, np.ones(len(until)), **options).tolist()


def test_a_job_costs_the_hours_by_which_it_keeps_a_node_and_a_boot():
    assert costs(6, [1, 8, math.inf, -3, -math.inf]) == [5, 0, 0, 6, 6.25]


def test_a_node_that_can_take_the_next_run_is_worth_keeping_alive_unless_another_will_be():
    run = Run(2 * HOUR, 3 * HOUR, parse_pod(b.pod("p")), 1)
    assert costs(6, [1, 1], [run], [True, False]) == [5 - 1.25, 5]
    assert costs(6, [1, 1, 4], [run], [True, False, True]) == [5, 5, 2]
