"""Sets follow what Kubernetes' own controllers do to their workloads."""

import pytest

from tests.e2e.harness.client import condition
from tests.e2e.harness.control_plane import NATIVE_POD_GROUPS_SINCE
from tests.e2e.harness.history import is_ready
from tests.e2e.harness.objects import component, deployment, elastic_service, node, pod, policy, template
from tests.e2e.harness.processes import eventually
from tests.e2e.scheduling import bound, unbound, waits_for_its_gang


def roll_out(cluster, app, cpu=1):
    cluster.patch("Deployment", app, {"spec": {"template": template(app, cpu, labels={"version": "2"})}})


def has_rolled_out(cluster, replicas):
    pods = cluster.list("Pod")
    return [is_ready(each) and "version" in each["metadata"]["labels"] for each in pods] == [True] * replicas


def test_a_rolling_update_ends_although_the_service_is_at_its_maximum_and_on_every_node(cluster, either_binding):
    service = elastic_service("web", component("web", minReplicas=3, maxReplicas=3), antiCollocation={})
    cluster.create(node("n1"), node("n2"), node("n3"), service, deployment("web", 3))
    eventually(lambda: sum(map(is_ready, cluster.list("Pod"))) == 3)
    roll_out(cluster, "web")
    eventually(lambda: has_rolled_out(cluster, 3))
    assert sorted(cluster.placement().values()) == ["n1", "n2", "n3"]


def test_an_update_rescues_a_service_that_never_fitted(cluster, stowplan):
    cluster.create(node("n1"), elastic_service("web"), deployment("web", 4, cpu=8))
    eventually(lambda: condition(cluster.get("ElasticService", "web"), "Placed").get("reason") == "Unschedulable")
    roll_out(cluster, "web")
    eventually(lambda: has_rolled_out(cluster, 4))


def test_a_drained_service_returns_to_its_last_size_while_its_scale_up_waits(cluster, either_binding):
    gated = pod("gated", app="web", schedulingGates=[{"name": "example.com/queue"}])
    cluster.create(node("n1"), elastic_service("web"), deployment("web", 3))
    eventually(lambda: cluster.get("ElasticService", "web").get("status", {}).get("lastWhole"))
    cluster.create(gated)  # As under a quota, a pod of the scale-up is missing.
    cluster.scale("Deployment", "web", 4)
    eventually(lambda: len(unbound(cluster)) == 2)
    lost = bound(cluster, 3)
    for name in lost:
        cluster.delete("Pod", name, gracePeriodSeconds=0)
    assert not lost.keys() & bound(cluster, 3).keys()
    (left,) = eventually(lambda: len(names := set(unbound(cluster)) - {"gated"}) == 1 and names)
    waits_for_its_gang(cluster, left, "are missing")


def test_a_native_pod_group_starts_once_its_minimum_exists(cluster, either_binding):
    if cluster.minor_version < NATIVE_POD_GROUPS_SINCE:
        pytest.skip("this version of Kubernetes has no PodGroup")
    group = {"apiVersion": "scheduling.k8s.io/v1beta1", "kind": "PodGroup", "metadata": {"name": "gang"}}
    members = [pod(f"member-{i}", schedulingGroup={"podGroupName": "gang"}) for i in range(3)]
    cluster.create(node("n1"), group | {"spec": {"schedulingPolicy": {"gang": {"minCount": 3}}}}, *members[:2])
    eventually(
        lambda: "starts together" in condition(cluster.get("Pod", "member-1"), "PodScheduled").get("message", "")
    )
    assert not any(cluster.placement().values())
    cluster.create(members[2])
    eventually(lambda: all(cluster.placement().values()))


def test_overlaps_and_refused_tiers_are_reported_and_stop_nothing(cluster, stowplan):
    tiers = [{"name": "Basic", "price": 1}, {"name": "Gold", "price": 2, "namespaces": ["elsewhere"]}]
    services = [elastic_service("web"), elastic_service("twin", component("web")), elastic_service("db", tier="Gold")]
    cluster.create(policy(tiers=tiers), node("n1"), *services, deployment("web", 2), deployment("db", 1))

    def reasons():
        return {
            each["metadata"]["name"]: condition(each, "Valid").get("reason") for each in cluster.list("ElasticService")
        }

    eventually(lambda: reasons() == {"web": "SelectorOverlap", "twin": "SelectorOverlap", "db": "TierNotGranted"})
    eventually(lambda: list(cluster.placement().values()) == ["n1"] * 3)
    assert cluster.get("ElasticService", "db")["status"]["tier"] == "Basic"
