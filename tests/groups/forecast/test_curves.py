import asyncio
import math
import random
import re
from types import SimpleNamespace

import pytest

from stowplan.api import ElasticService
from stowplan.api.demand import Demand, DemandPolicy
from stowplan.groups.forecast import curves, fitting, learning, queries
from stowplan.model.parse import parse_pod
from stowplan.state.cluster_state import ClusterState
from stowplan_optimizer.errors import InputError
from tests import builders as b

DAY = 86_400
NOW = 100 * DAY


def service(app, **demand):
    components = [{"name": "main", "selector": b.selector(app), "demand": demand}]
    return ElasticService.parse(
        b.resource("stowplan.dev/v1alpha1", "ElasticService", app, spec={"components": components})
    )


def peaking(app, hour):
    return service(app, mean="1500m", amplitude=1, peakHour=hour)


def history(shape, days=7, noise=0.0):
    rng = random.Random(0)
    return {t: shape((t - 150) % DAY / 3600) + rng.gauss(0, noise) for t in range(NOW - days * DAY + 300, NOW + 1, 300)}


def wave(hour):
    return 1000 + 500 * math.cos(2 * math.pi * (hour - 14.5) / 24)


def test_a_declared_curve_takes_the_highest_value_within_each_hour():
    assert curves.declared(Demand(curve=["1", 2, 0.5])) == (1000,) * 8 + (2000,) * 8 + (500,) * 8
    assert curves.declared(Demand(curve=[1] * 47 + [3])) == (1000,) * 23 + (3000,)
    assert curves.declared(Demand(curve=[3, 1, 1, 1, 1]))[3:6] == (3000, 3000, 1000)
    hours = curves.declared(Demand(mean=1, amplitude=2, peak_hour=0))
    assert (hours[23], hours[0], hours[6], hours[12]) == (3000, 3000, 1000, 0)


@pytest.mark.parametrize(
    "demand",
    [
        {"learned": False},
        {"mean": 1, "learned": True},
        {"mean": 1, "amplitude": 1},
        {"mean": "lots"},
        {"curve": [True]},
    ],
)
def test_a_demand_that_makes_no_sense_is_refused(demand):
    with pytest.raises(InputError, match=r"ElasticService default/web: spec.components\[0\].demand"):
        service("web", **demand)


def test_opposite_peaks_share_a_node_and_equal_peaks_do_not():
    snapshot = b.snapshot(b.node("n"), b.pod("old", "n", "250m", app="day"))
    curves.add_day_curves(snapshot, [peaking("day", 12), peaking("night", 0), peaking("noon", 12)])
    state = ClusterState(snapshot)

    def refusal(app, cpu):
        found = state.why_not(parse_pod(b.pod("new", cpu=cpu, app=app)), "n")
        return found and found.rule

    assert [refusal("night", "250m"), refusal("noon", "250m"), refusal("night", 4)] == [None, "day-curve", "resources"]
    assert [refusal("plain", "1500m"), refusal("plain", "1501m")] == [None, "day-curve"]
    state.add(curves.day_curves(peaking("day", 0)))
    assert [refusal("night", "250m"), refusal("noon", "250m")] == ["day-curve", None]
    state.remove(curves.day_curves(peaking("day", 0)))
    assert [refusal("night", "250m"), refusal("plain", "3750m")] == [None, None]
    state.add(curves.day_curves(peaking("day", 0)))
    state.unplace(state.pods["default/old"])
    assert refusal("plain", 4) is None


def test_requests_are_lowered_to_the_mean_of_the_curve_and_never_raised():
    pods = [b.pod("a", "n", 3, app="day"), b.pod("b", "n", "100m", app="day"), b.pod("c", "n", 3)]
    snapshot, services = b.snapshot(b.node("n"), pods), [service("day", curve=[3, 1])]
    curves.add_day_curves(snapshot, services)
    lowered, changes = curves.with_lower_requests(snapshot, services)
    assert [pod.requests["cpu"] for pod in lowered.pods.values()] == [2000, 100, 3000]
    assert changes == [curves.LowerRequest("default/day", "main", pods=1, now=3000, suggested=2000)]
    assert snapshot.pods["default/a"].requests["cpu"] == 3000


def test_the_model_that_predicts_unseen_days_better_is_chosen():
    smooth = fitting.fit(history(wave, noise=200), NOW)
    assert (smooth.model, smooth.expected.argmax()) == ("Sinusoid", 14)
    assert smooth.with_margin(0)[14] == pytest.approx(1500, abs=30)
    assert smooth.with_margin(2)[2] == pytest.approx(500 + 2 * 200, abs=100)
    assert max(smooth.with_margin(100)) == math.ceil(smooth.highest)
    nightly = fitting.fit(history(lambda hour: 3000 if 2 <= hour < 3 else 100), NOW)
    assert (nightly.model, nightly.with_margin(2)) == ("Hourly", [100, 100, 3000] + [100] * 21)


def test_a_dip_during_a_rollout_does_not_widen_the_margin():
    use = history(wave, noise=10)
    dipped = fitting.fit(use | {NOW - DAY + 7200: 0, NOW - DAY + 7500: 0}, NOW)
    assert dipped.with_margin(2) == pytest.approx(fitting.fit(use, NOW).with_margin(2), abs=30)


def learn(subject, use, resets=None, now=NOW):
    async def query_range(query, start, end, step, series):
        if isinstance(use, OSError):
            raise use
        return (resets or {}) if "resets" in query else {time: value / 1000 for time, value in use.items()}

    pods = [parse_pod(b.pod("web-1", app="web"))]
    history = SimpleNamespace(query_range=query_range, matchers=())
    return asyncio.run(learning.learn(subject, pods, None if use is None else history, DemandPolicy(), now))


@pytest.mark.parametrize(
    ("use", "resets", "reason"),
    [
        (None, None, "NoPrometheus"),
        (OSError("refused"), None, "PrometheusFailed"),
        ({}, None, "TooLittleHistory"),
        (history(wave, days=2), None, "TooLittleHistory"),
        ({t: v for t, v in history(wave).items() if t < NOW - DAY}, None, "Gaps"),
        ({t: v for t, v in history(wave).items() if not 3600 < t % DAY <= 7200}, None, "Gaps"),
        (history(wave), {NOW - DAY: 1}, "CounterResets"),
        (history(lambda hour: 1000, noise=100), None, "NoDailyPattern"),
        (history(lambda hour: 333.3), None, "NoDailyPattern"),
    ],
)
def test_the_request_is_used_when_history_is_not_good_enough_and_the_status_says_why(use, resets, reason):
    web = service("web", learned=True)
    (status,) = learn(web, use, resets)
    assert (status.source, status.reason) == ("Request", reason)
    assert curves.day_curves(learning.with_demand(web, [status])) is None


def test_a_learned_curve_outlasts_a_short_outage_but_not_a_long_one_nor_the_loss_of_its_pattern():
    web = service("web", learned=True)
    web = learning.with_demand(web, learn(web, history(wave)))
    assert max(curves.day_curves(web).parts[0][1]) == pytest.approx(1500, abs=10)
    (kept,) = learn(web, OSError("refused"), now=NOW + DAY)
    assert (kept.millicores, kept.reason) == (web.status.demand[0].millicores, "PrometheusFailed")
    assert learn(web, OSError("refused"), now=NOW + 3 * DAY)[0].source == "Request"
    assert learn(web, history(lambda hour: 5))[0].source == "Request"


LONG = "w" * 54


@pytest.mark.parametrize(
    ("kind", "owner", "name", "same", "other"),
    [
        ("ReplicaSet", "a.b-5d757b9fdd", "a.b-5d757b9fdd-gzn4f", "a.b-77d8f889b-8dsgw", "axb-77d8f889b-8dsgw"),
        ("ReplicaSet", "web-5d757b9fdd", "web-5d757b9fdd-gzn4f", "web-77d8f889b7-8dsgw", "web-db-77d8f889b7-8dsgw"),
        ("ReplicaSet", f"{LONG}-5d757b9fdd", f"{LONG}-5d7gzn4f", f"{LONG}-77d8dsgw", f"{LONG}-db-8dsgw"),
        ("StatefulSet", "db", "db-0", "db-12", "db-cache-0"),
        ("Job", "sync-29000000", "sync-29000000-gzn4f", "sync-29000060-8dsgw", "sync-all-29000060-8dsgw"),
        ("Job", "train", "train-0-gzn4f", "train-7-8dsgw", "train-more-8dsgw"),
    ],
)
def test_a_query_finds_the_workloads_earlier_pods_and_no_others(kind, owner, name, same, other):
    pod = parse_pod(b.pod(name, app=owner, owner=kind, labels={"pod-template-hash": "5d757b9fdd"}))
    pattern = re.search('pod=~"(.*?)"', queries.use_query("shop", [pod], 300))[1].replace("\\\\", "\\")
    assert [bool(re.fullmatch(pattern, each)) for each in (name, same, other)] == [True, True, False]


@pytest.mark.parametrize(
    ("kind", "owner", "name"),
    [
        ("Cluster", "pg", "pg-1"),
        ("StrimziPodSet", "kafka", "kafka-0"),
        ("Job", "sync-29000000", "sync-29000000-3-gzn4f"),
    ],
)
def test_a_query_finds_a_pod_however_it_is_named(kind, owner, name):
    query = queries.cpu_query("shop", [parse_pod(b.pod(name, app=owner, owner=kind))], 300, ())
    assert re.fullmatch(re.search('pod=~"(.*?)"', query)[1], name)
