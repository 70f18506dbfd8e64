"""The extender's four verbs, as the real kube-scheduler uses them and as a careless caller does."""

import time

import pytest
import yaml

from stowplan.extender.server import LARGEST_REQUEST
from tests.e2e.harness import objects as o
from tests.e2e.harness.client import condition
from tests.e2e.harness.history import History
from tests.e2e.harness.processes import eventually
from tests.e2e.harness.release import CHART
from tests.e2e.scheduling import bound, metric, pod_group, post, unbound, waits, waits_for_its_gang


def call(operator, verb, body):
    reply = post(f"{operator.extender_url}/{verb}", json=body)
    assert reply.status_code == 200
    return reply.json()


def binding_of(pod, node):
    metadata = pod["metadata"]
    return {"PodName": metadata["name"], "PodNamespace": metadata["namespace"], "PodUID": metadata["uid"], "Node": node}


def waiting_volume(name, node=None):
    """A class that waits for the first consumer, a claim, and a volume on `node` if one is given."""
    size = {"storage": "1Gi"}
    common = {"storageClassName": name, "accessModes": ["ReadWriteOnce"]}
    here = {"key": "kubernetes.io/hostname", "operator": "In", "values": [node]}
    place = {
        "local": {"path": "/data"},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [here]}]}},
    }
    items = [
        {
            "kind": "StorageClass",
            "provisioner": "kubernetes.io/no-provisioner",
            "volumeBindingMode": "WaitForFirstConsumer",
        },
        {"kind": "PersistentVolumeClaim", "spec": common | {"resources": {"requests": size}}},
        {"kind": "PersistentVolume", "spec": common | place | {"capacity": size}},
    ]
    return [item | {"metadata": {"name": name}} for item in items]


def mounting(claim):
    return {"volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": claim}}]}


# Only kube-scheduler judges device claims, and it finds no node for a claim that does not exist.
REFUSED_BY_THE_SCHEDULER = {"resourceClaims": [{"name": "gpu", "resourceClaimName": "missing"}]}


def test_a_claim_that_waits_for_its_first_consumer_is_bound_with_its_pod(cluster, stowplan):
    cluster.create(o.node("n1"), o.node("n2", price=5), *waiting_volume("data", "n2"))
    service, first, _ = pod_group("db", 2)
    cluster.create(service, first, o.pod("db-1", app="db", **mounting("data")))
    assert bound(cluster, 2)["db-1"] == "n2"
    eventually(lambda: cluster.get("PersistentVolumeClaim", "data")["status"]["phase"] == "Bound")


def test_a_member_that_the_scheduler_refuses_leaves_the_others_unbound(cluster, stowplan):
    history = History(cluster)
    service, *pods, _ = pod_group("web", 3)
    cluster.create(o.node("n1"), service, *pods, o.pod("web-2", app="web", **REFUSED_BY_THE_SCHEDULER))
    cluster.create(o.pod("other", cpu=4))
    assert list(bound(cluster, 1)) == ["other"]  # The set's room is not held for ever.
    assert not any(pod["spec"].get("nodeName") for _, pod in history.events() if pod["metadata"]["name"] != "other")
    cluster.delete("Pod", "other", gracePeriodSeconds=0)
    waits_for_its_gang(cluster, "web-0", "kube-scheduler finds no node for pod web-2")
    cluster.delete("Pod", "web-2")
    cluster.create(o.pod("web-2", app="web"))
    bound(cluster, 3, "app=web")


def test_the_scheduler_preempts_for_a_lone_pod_but_not_for_one_that_waits_for_its_set(cluster, stowplan):
    cluster.create(o.priority_class("high", 100), o.node("n1"), o.node("n2"), o.pod("low", cpu=4, nodeName="n1"))
    before = metric(stowplan.operator, "stowplan_extender_request_duration_seconds_count", verb="preempt")
    cluster.create(*pod_group("web", 2, cpu=3, priorityClassName="high", nodeSelector={"kubernetes.io/hostname": "n1"}))
    waits(cluster, "web-0")
    eventually(
        lambda: metric(stowplan.operator, "stowplan_extender_request_duration_seconds_count", verb="preempt") > before
    )
    assert cluster.placement() == {"low": "n1", "web-0": None, "web-1": None}

    cluster.create(o.pod("lone", cpu=4, priorityClassName="high", nodeSelector={"kubernetes.io/hostname": "n1"}))
    eventually(lambda: cluster.placement() == {"lone": "n1", "web-0": None, "web-1": None})


def test_a_higher_priority_preempts_a_whole_service(cluster, stowplan):
    cluster.create(o.priority_class("high", 100), o.node("n1"), o.node("n2"))
    cluster.create(o.elastic_service("web"), o.deployment("web", 2, cpu=4))
    bound(cluster, 2)
    cluster.create(o.pod("lone", cpu=4, priorityClassName="high"))
    eventually(lambda: [name for name, node in cluster.placement().items() if node] == ["lone"])
    eventually(lambda: len(unbound(cluster)) == 2)


@pytest.mark.parametrize("verb", ["filter", "prioritize", "preempt", "bind"])
def test_malformed_and_oversized_requests_are_refused(cluster, stowplan, verb):
    url = f"{stowplan.operator.extender_url}/{verb}"
    for body in (b"", b"{", b"[]", b"null", b'{"Pod": 7}', b'{"PodName": "a"}', b"\xff\xfe", b"[" * 100_000):
        assert post(url, data=body).status_code == 400
    assert post(url, data=b" " * (LARGEST_REQUEST + 1)).status_code == 413
    assert post(f"{stowplan.operator.metrics_url}/peer/{verb}", json={}).status_code == 401


def test_a_binding_that_was_not_planned_is_refused(cluster, stowplan):
    cluster.create(o.node("n1"))
    too_large, theirs = cluster.create(o.pod("large", cpu=5)), cluster.create(o.pod("theirs", schedulerName="another"))
    disguised = too_large | {"spec": {"schedulerName": "another"}}
    call(stowplan.operator, "filter", {"Pod": disguised, "NodeNames": ["n1"]})
    for pod in (too_large, theirs):
        assert "not planned" in call(stowplan.operator, "bind", binding_of(pod, "n1"))["Error"]
    assert unbound(cluster) == ["large", "theirs"]


def test_the_verbs_answer_from_the_ledger(cluster, stowplan):
    """The scheduler never gets as far as asking about this pod, so the test asks in its place."""
    nodes = [cluster.create(o.node("dear", price=2)), cluster.create(o.node("cheap"))]
    pod = cluster.create(o.pod("p", **REFUSED_BY_THE_SCHEDULER))
    by_name, whole = (
        {"Pod": pod, "Nodes": None, "NodeNames": ["dear", "cheap"]},
        {"Pod": pod, "Nodes": {"items": nodes}},
    )
    # /filter answers with an error if the node is not chosen within a second.
    assert eventually(lambda: call(stowplan.operator, "filter", by_name).get("NodeNames")) == ["cheap"]
    assert call(stowplan.operator, "filter", whole)["Nodes"]["items"] == nodes[1:]
    for args in (by_name, whole):
        assert call(stowplan.operator, "prioritize", args) == [
            {"Host": "dear", "Score": 0},
            {"Host": "cheap", "Score": 10},
        ]
    assert call(stowplan.operator, "bind", binding_of(pod, "dear"))["Error"]
    assert call(stowplan.operator, "filter", by_name | {"NodeNames": ["dear"]})["NodeNames"] == ["dear"]
    assert not call(stowplan.operator, "bind", binding_of(pod, "dear"))["Error"]
    assert cluster.placement() == {"p": "dear"}


def test_a_shared_scheduler_without_a_node_cache_serves_both_kinds_of_pod(cluster, release):
    operator = release.start_operator()
    config = yaml.safe_load((CHART.parents[1] / "manifests" / "scheduler-config.yaml").read_text())
    config["extenders"][0] |= {"urlPrefix": operator.extender_url, "nodeCacheCapable": False}
    config["profiles"].append({"schedulerName": "default-scheduler"})
    config |= {"leaderElection": {"leaderElect": False}, "clientConnection": {"kubeconfig": str(cluster.kubeconfig)}}
    cluster.start_scheduler(config, [])
    cluster.create(o.priority_class("high", 100), o.node("n1"), o.node("n2"), o.node("n3"))
    cluster.create(*pod_group("web", 2, cpu=4))
    bound(cluster, 2)
    cluster.create(o.pod("theirs", cpu=4, schedulerName="default-scheduler"))
    node = bound(cluster, 3)["theirs"]
    assert "annotations" not in cluster.get("Pod", "theirs")["metadata"]

    urgent = {"cpu": 4, "priorityClassName": "high"}
    cluster.create(o.pod("ours", **urgent))
    eventually(lambda: cluster.placement().get("ours") == node)
    cluster.create(o.pod("their-urgent", schedulerName="default-scheduler", **urgent))
    eventually(lambda: cluster.placement()["their-urgent"])


def test_direct_binding_leaves_a_pod_that_needs_the_schedulers_set_up(cluster, installed):
    installed.serve("direct")
    cluster.create(o.node("n1"), *waiting_volume("data", "n1"), o.pod("db", **mounting("data")))
    cluster.create(o.pod("gpu", **REFUSED_BY_THE_SCHEDULER))
    waits(cluster, "db", reason="NeedsScheduler", saying="claim")
    waits(cluster, "gpu", reason="NeedsScheduler", saying="device")
    cluster.patch("PersistentVolumeClaim", "data", {"spec": {"volumeName": "data"}})
    assert list(bound(cluster, 1)) == ["db"]
    time.sleep(0.2)
    assert condition(cluster.get("Pod", "db"), "PodScheduled")["status"] == "True"
