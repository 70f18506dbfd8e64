"""Several replicas: one leads, the scheduler at work reaches it, and one that has lost the Lease writes nothing."""

import signal
import time

from tests.e2e import faults
from tests.e2e.harness import objects as o
from tests.e2e.harness.processes import eventually, http_get
from tests.e2e.harness.release import NAME, NAMESPACE
from tests.e2e.scheduling import bound, leads, metric, pod_group


def test_the_scheduler_reaches_the_leader_through_a_standby_and_after_a_handover(cluster, release):
    leader = release.start_operator()
    standby = release.start_operator()
    release.start_scheduler(standby)
    assert (leads(leader), leads(standby)) == (True, False)
    cluster.create(o.node("n1"), o.node("n2"), *pod_group("a", 3))
    bound(cluster, 3)
    eventually(lambda: metric(leader, "stowplan_time_to_bind_seconds_count") == 3)

    holder = cluster.get("Lease", NAME, NAMESPACE)["spec"]["holderIdentity"]
    assert leader.stop() == 0
    assert cluster.get("Lease", NAME, NAMESPACE)["spec"].get("holderIdentity") != holder
    cluster.create(*pod_group("b", 3))
    bound(cluster, 6)
    assert leads(standby)


def test_a_standby_takes_over_from_a_killed_replica_and_its_scheduler(cluster, release):
    first = release.start_operator()
    first_scheduler = release.start_scheduler(first)
    cluster.create(o.node("n1"), o.pod("before"))
    bound(cluster, 1)
    second = release.start_operator()
    release.start_scheduler(second)
    first.kill()
    first_scheduler.kill()
    cluster.create(*pod_group("web", 3))
    bound(cluster, 4)
    assert leads(second)


def test_a_leader_renews_without_reading_and_still_notices_what_others_do_to_the_lease(cluster, release):
    calls = []

    async def rule(request):
        if "/leases" in request.path:
            calls.append(request.method)

    def holders():
        leases = cluster.request("GET", cluster.path("Lease", namespace=NAMESPACE))["items"]
        return [each["spec"]["holderIdentity"] for each in leases if each["metadata"]["name"] == NAME]

    with faults.Proxy(cluster, release) as proxy:
        leader = release.start_operator(kubeconfig=proxy.kubeconfig)
        eventually(lambda: leads(leader))
        proxy.rule, before = rule, holders()
        eventually(lambda: len(calls) >= 2)
        assert calls[:2] == ["PUT", "PUT"]

        cluster.request("DELETE", cluster.path("Lease", NAME, NAMESPACE))
        assert eventually(holders) == before
        assert "No longer leading" not in leader.log()

        cluster.patch("Lease", NAME, {"spec": {"holderIdentity": "another", "leaseDurationSeconds": 60}}, NAMESPACE)
        eventually(lambda: not leads(leader))
        assert holders() == ["another"]
        cluster.patch("Lease", NAME, {"spec": {"holderIdentity": ""}}, NAMESPACE)
        eventually(lambda: leads(leader))
        leader.stop()


def test_a_leader_frozen_past_its_lease_writes_nothing_on_waking(cluster, release):
    """It is frozen with a binding to retry, and its successor gives that room to another pod."""

    async def rule(request):
        return faults.throttled() if faults.is_binding(request) else None

    release.install(binding="direct")
    with faults.Proxy(cluster, release) as proxy:
        frozen = release.start_operator("--lease-seconds=6", kubeconfig=proxy.kubeconfig)
        successor = release.start_operator("--lease-seconds=6")
        eventually(lambda: leads(frozen))
        proxy.rule = rule
        cluster.create(o.priority_class("high", 100), o.node("n1"), o.pod("planned", cpu=4))
        eventually(lambda: any(path.endswith("/binding") for _, _, path in proxy.writes))
        frozen.signal(signal.SIGSTOP)
        cluster.create(o.pod("urgent", cpu=4, priorityClassName="high"))
        assert list(bound(cluster, 1)) == ["urgent"]

        proxy.rule = None
        proxy.writes.clear()
        frozen.signal(signal.SIGCONT)
        eventually(lambda: "No longer leading" in frozen.log())
        time.sleep(2)
        assert [path for _, _, path in proxy.writes if "/leases" not in path] == []
        assert (leads(frozen), leads(successor)) == (False, True)
        assert http_get(f"{frozen.metrics_url}/healthz")

        successor.stop()
        cluster.create(o.node("n2"))
        assert bound(cluster, 2)["planned"] == "n2"
