"""Binding when requests are late, refused or lose their replies, and when someone else takes the room."""

import asyncio
import os
import signal
import threading
import time

import pytest

from tests.e2e import faults
from tests.e2e.harness import objects as o
from tests.e2e.harness.history import History
from tests.e2e.harness.processes import eventually, http_get
from tests.e2e.scheduling import (
    bound,
    children_of,
    events_of,
    leads,
    metric,
    pod_group,
    unbound,
    waits,
    waits_for_its_gang,
)


@pytest.fixture(scope="module", params=["extender", "direct"])
def behind_proxy(control_plane, installed, request):
    binding = request.param
    installed.stop()
    installed.install(binding=binding)
    with faults.Proxy(control_plane, installed) as proxy:
        # Longer than kube-scheduler's back-off after a pod's third failure, which is up to 5 s.
        proxy.operator = installed.start_operator("--partial-set-seconds=8", kubeconfig=proxy.kubeconfig, wait=False)
        if binding == "extender":
            installed.start_scheduler(proxy.operator)
        yield proxy
        installed.stop()


@pytest.fixture
def proxy(behind_proxy, cluster, installed):
    installed.wait_until_ready(behind_proxy.operator)
    eventually(lambda: leads(behind_proxy.operator))
    behind_proxy.writes.clear()
    yield behind_proxy
    behind_proxy.rule = None


def bindings(proxy, pod=""):
    return [path for _, _, path in proxy.writes if path.endswith(f"{pod}/binding")]


def test_a_binding_whose_reply_is_lost_counts_once(cluster, proxy):
    async def rule(request):
        return faults.LOSE_REPLY if faults.is_binding(request) else None

    proxy.rule, before = rule, metric(proxy.operator, "stowplan_time_to_bind_seconds_count")
    cluster.create(o.node("n1"), *pod_group("web", 2))
    bound(cluster, 2)
    cluster.create(*(o.pod(f"p{i}") for i in range(3)))
    bound(cluster, 4)
    waits(cluster, *unbound(cluster))
    eventually(lambda: metric(proxy.operator, "stowplan_api_errors_total", method="POST", code="none") >= 4)
    eventually(lambda: metric(proxy.operator, "stowplan_time_to_bind_seconds_count") >= before + 4)
    assert len(bindings(proxy)) == 4
    assert metric(proxy.operator, "stowplan_time_to_bind_seconds_count") == before + 4


def test_throttled_bindings_are_sent_again(cluster, proxy):
    async def rule(request):
        return faults.throttled() if faults.is_binding(request) and len(bindings(proxy)) <= 3 else None

    proxy.rule = rule
    cluster.create(o.node("n1"), *pod_group("web", 2))
    bound(cluster, 2)
    assert metric(proxy.operator, "stowplan_api_errors_total", code="429") >= 3


def test_a_set_is_planned_again_when_another_scheduler_takes_its_room(cluster, proxy):
    """The intruder lands after the plan, while the bindings are being turned away."""
    intruded, history = threading.Event(), History(cluster)

    async def rule(request):
        if faults.is_binding(request) and not intruded.is_set():
            await asyncio.to_thread(intruded.wait, 30)
            return faults.refusal(503)
        return None

    proxy.rule = rule
    cluster.create(o.node("n1"), o.node("n2"), o.node("dear", price=9), *pod_group("web", 2, cpu=4))
    eventually(lambda: len(bindings(proxy)) == 2)
    cluster.create(o.pod("intruder", cpu=4, schedulerName="another", nodeName="n1"))
    cluster.create(o.pod("marker", cpu=5))  # A watch is ordered: whoever has seen this pod has seen the intruder.
    eventually(lambda: metric(proxy.operator, "stowplan_pending_pods") == 3)
    intruded.set()
    assert sorted(bound(cluster, 2, "app=web").values()) == ["dear", "n2"]
    assert not history.overfilled_nodes()


def refuse_bindings_after_the_first(proxy):
    async def rule(request):
        first = bindings(proxy)[:1]
        return faults.refusal(403) if faults.is_binding(request) and [request.path] != first else None

    proxy.rule = rule


def test_a_part_that_cannot_be_completed_is_evicted_and_what_ran_before_stays(cluster, proxy):
    cluster.create(o.node("n1"), o.elastic_service("web"), o.deployment("web", 2))
    before = bound(cluster, 2)
    proxy.writes.clear()
    refuse_bindings_after_the_first(proxy)
    cluster.scale("Deployment", "web", 4)
    (stranded,) = bound(cluster, 3).keys() - before
    eventually(lambda: metric(proxy.operator, "stowplan_partial_sets") == 1)
    assert bound(cluster, 2) == before
    eventually(lambda: events_of(cluster, stranded, "SetNotCompleted"))
    proxy.rule = None
    bound(cluster, 4)


def test_a_new_leader_finds_the_part_that_the_old_one_left(cluster, proxy):
    refuse_bindings_after_the_first(proxy)
    cluster.create(o.node("n1"), *pod_group("web", 3))
    bound(cluster, 1)
    proxy.operator.stop()
    proxy.operator.start()
    bound(cluster, 0)


def test_nothing_is_bound_before_the_list_of_pods_is_complete(cluster, proxy):
    listed, history = threading.Event(), History(cluster)

    async def rule(request):
        if faults.is_pod_list(request):
            await asyncio.to_thread(listed.wait, 25)

    assert proxy.operator.stop() == 0
    cluster.create(o.node("n1"), o.node("n2", price=9), *(o.pod(f"old{i}", nodeName="n1") for i in range(4)))
    cluster.create(o.pod("new"))
    proxy.rule = rule
    proxy.operator.start()
    eventually(lambda: getattr(http_get(f"{proxy.operator.metrics_url}/readyz"), "text", "") == "still listing pods\n")
    time.sleep(1)
    assert unbound(cluster) == ["new"]
    listed.set()
    assert bound(cluster, 5)["new"] == "n2"
    assert not history.overfilled_nodes()


def test_custom_resources_are_followed_again_after_kopf_has_given_up(cluster, proxy):
    async def rule(request):
        return faults.refusal(400) if "stowplan.dev" in request.path else None

    proxy.rule = rule
    proxy.cut_watches("placementpolicies")
    eventually(lambda: "kopf stopped" in proxy.operator.log())
    cluster.create(o.node("n1"), *pod_group("web", 2, cpu=3), o.pod("lone"))
    proxy.rule = None
    waits(cluster, "web-0", saying="needs its pods together")
    assert list(bound(cluster, 1)) == ["lone"]


@pytest.mark.parametrize("others", [0, 30])
def test_pods_are_not_bound_alone_while_the_watch_of_their_service_lags(cluster, proxy, others):
    cluster.create(o.node("n1"), *(o.elastic_service(f"other{i}") for i in range(others)))
    eventually(lambda: all("status" in each for each in cluster.list("ElasticService")))
    proxy.lagging.add("elasticservices")
    cluster.create(*pod_group("web", 2, cpu=3), o.pod("lone"))
    eventually(lambda: cluster.placement()["lone"])
    proxy.lagging.clear()
    waits(cluster, "web-0", saying="needs its pods together")
    assert list(bound(cluster, 1)) == ["lone"]


def test_deletions_are_noticed_after_a_watch_has_expired(cluster, proxy):
    cluster.create(o.node("n1", cpu=2), o.pod("old", cpu=2), *pod_group("web", 3)[:3])
    waits_for_its_gang(cluster, "web-1", "are missing")
    bound(cluster, 1)
    gap_over, told = threading.Event(), set()

    async def rule(request):
        if faults.is_watch(request) and request.path not in told:
            await asyncio.to_thread(gap_over.wait, 30)
            told.add(request.path)
            return faults.expired()
        return None

    proxy.rule = rule
    proxy.cut_watches()
    cluster.delete("Pod", "old", gracePeriodSeconds=0)
    cluster.delete("ElasticService", "web")
    gap_over.set()
    assert sorted(bound(cluster, 2)) == ["web-0", "web-1"]


def test_pods_are_bound_during_a_long_solve_and_others_while_the_operator_is_frozen(cluster, proxy):
    """Freezing the full optimisation's process makes its solve last for as long as the test likes."""
    operator = proxy.operator
    cluster.create(o.node("n1"), o.pod("first"), o.policy(migration={"interval": "1s"}))
    eventually(lambda: metric(operator, "stowplan_solve_duration_seconds_count", cycle="full"), 120)
    solver = max(children_of(operator), key=lambda pid: os.getpriority(os.PRIO_PROCESS, pid))
    os.kill(solver, signal.SIGSTOP)
    try:
        time.sleep(3)
        solves = metric(operator, "stowplan_solve_duration_seconds_count", cycle="full")
        cluster.create(o.pod("during"))
        bound(cluster, 2, timeout=20)
        assert metric(operator, "stowplan_solve_duration_seconds_count", cycle="full") == solves

        cluster.start_stock_scheduler()
        operator.signal(signal.SIGSTOP)
        cluster.create(o.pod("ours"), o.pod("theirs", schedulerName="default-scheduler"))
        assert "theirs" in bound(cluster, 3)
    finally:
        os.kill(solver, signal.SIGCONT)
        operator.signal(signal.SIGCONT)
    bound(cluster, 4)
