import copy
import math
import random
import weakref
from fractions import Fraction

import pytest
from kubernetes.utils import parse_quantity

from stowplan.model.parse import parse_object, parse_pod
from stowplan.model.quantity import format_amount, parse_amount
from stowplan_optimizer.errors import InputError
from tests import builders as b


@pytest.mark.parametrize(
    ("resource", "text", "amount"),
    [
        ("cpu", "100m", 100),
        ("cpu", 0.1, 100),
        ("cpu", "1n", 1),
        ("cpu", ".5", 500),
        ("cpu", "+2.", 2000),
        ("memory", "100m", 1),
        ("memory", "1.5Gi", 3 * 2**29),
        ("memory", "1E", 10**18),
        ("memory", "1E3", 1000),
        ("memory", "9007199254740993", 2**53 + 1),
        ("memory", "1e-9999", 1),
    ],
)
def test_quantities_are_exact_and_round_up(resource, text, amount):
    assert parse_amount(resource, text) == amount


@pytest.mark.parametrize("text", ["1K", "1GB", "1 Gi", "", ".", "Gi", "-1", "1,5", "1_0", "nan", "8Ei", "1e9999", "٣"])
def test_what_kubernetes_would_refuse_is_refused(text):
    with pytest.raises(InputError):
        parse_amount("memory", text)


def test_any_text_is_refused_or_read_as_the_official_client_reads_it():
    rng, read = random.Random(0), 0
    for _ in range(5000):
        text = "".join(rng.choices([*"0123456789" * 2, *".+-eEmkKMGinu", "Gi", "Ki"], k=rng.randint(1, 5)))
        try:
            amount = parse_amount("cpu", text)
        except InputError:
            continue
        read += 1
        assert amount == math.ceil(Fraction(parse_quantity(text)) * 1000), text
        for resource in ("cpu", "memory", "pods") if amount < 2**63 else ():
            assert parse_amount(resource, format_amount(resource, amount)) == amount
    assert read > 1000


def container(cpu, name="c", **fields):
    return {"name": name, "resources": {"requests": {"cpu": cpu}}, **fields}


SIDECAR = container("1", "s", restartPolicy="Always")
INFEASIBLE = [{"type": "PodResizePending", "status": "True", "reason": "Infeasible"}]


@pytest.mark.parametrize(
    ("spec", "status", "millicores"),
    [
        ({"containers": [container("500u"), container("500u")]}, {}, 1),
        ({"containers": [{"resources": {"limits": {"cpu": "2"}}}]}, {}, 2000),
        ({"containers": [{"resources": {"limits": {"cpu": "2"}, "requests": {"cpu": "0"}}}]}, {}, 0),
        ({"initContainers": [container("3"), SIDECAR]}, {}, 3000),
        ({"initContainers": [SIDECAR, container("3")]}, {}, 4000),
        ({"initContainers": [container("1"), SIDECAR]}, {}, 2000),
        ({"overhead": {"cpu": "250m"}, "resources": {"requests": {"cpu": "3"}}}, {}, 3250),
        ({"resources": {"limits": {"cpu": "3"}}}, {}, 1000),
        ({}, {"containerStatuses": [{"name": "app", "allocatedResources": {"cpu": "2"}}]}, 2000),
        ({}, {"containerStatuses": [container("3", "app")]}, 3000),
        ({}, {"containerStatuses": [container("500m", "app")]}, 1000),
        ({}, {"containerStatuses": [container("500m", "app")], "conditions": INFEASIBLE}, 500),
        ({}, {"allocatedResources": {"cpu": "2"}, "resources": {"requests": {"cpu": "1"}}}, 2000),
    ],
)
def test_effective_requests(spec, status, millicores):
    pod = b.pod("p")
    pod["spec"] |= spec
    assert parse_pod(pod | {"status": status}).requests.get("cpu", 0) == millicores


def test_replicas_share_their_owner_and_it_goes_with_the_last_of_them():
    pods = [parse_pod(b.pod(name, app="short-lived")) for name in "ab"]
    owner = weakref.ref(pods[0].owner)
    assert pods[1].owner is owner()
    pods.clear()
    assert owner() is None


def test_replicas_share_their_labels_and_needs():
    first, second = (parse_pod(b.pod(name, name, app="web", affinity=b.away_from("web"))) for name in "ab")
    assert first.constraints is second.constraints
    assert first.labels is second.labels
    assert len({first.shape, second.shape, parse_pod(b.pod("c", app="web")).shape}) == 2
    with pytest.raises(TypeError):
        first.labels["app"] = "db"


def test_label_keys_are_merged_once_even_if_the_label_has_changed_since():
    merged = {"matchExpressions": [{"key": "version", "operator": "In", "values": ["1"]}]}
    affinity = b.away_from("", labelSelector=merged, matchLabelKeys=["version"])
    pod = parse_pod(b.pod("p", labels={"version": "2"}, affinity=affinity))
    assert str(pod.constraints.anti_affinity[0].selector) == "version=1"


def test_nothing_is_kept_of_an_environment():
    pod = b.pod("p", annotations={"kubectl.kubernetes.io/last-applied-configuration": "hunter2", "stowplan.dev/a": "b"})
    pod["spec"]["containers"][0] |= {"env": [{"name": "PASSWORD", "value": "hunter2"}], "args": ["hunter2"]}
    cron_job = b.resource("batch/v1", "CronJob", "c", spec={"jobTemplate": {"spec": {"template": pod}}})
    cron_job["metadata"]["annotations"] = pod["metadata"]["annotations"]
    assert "hunter2" not in repr(b.snapshot(pod, b.workload("w", template=pod), cron_job))
    assert parse_pod(pod).annotations == {"stowplan.dev/a": "b"}


def test_a_kind_of_another_group_is_not_mistaken_for_ours():
    assert parse_object(b.resource("longhorn.io/v1beta2", "Node", "n")) is None
    assert parse_object(b.resource("batch.volcano.sh/v1alpha1", "Job", "j")) is None
    assert parse_object(b.pdb("web") | {"apiVersion": "v1"}).key == "default/web"
    groups = [b.resource(f"{group}/v1", "PodGroup", "g") for group in ("scheduling.x-k8s.io", "scheduling.volcano.sh")]
    assert len(b.snapshot(groups).resources_of("PodGroup")) == 2


def test_an_ephemeral_volume_is_a_claim_of_a_pod_but_not_yet_of_its_template():
    pod = b.pod("p", volumes=[{"name": "scratch", "ephemeral": {}}], claims=["data"])
    assert parse_pod(pod).claims == ("default/p-scratch", "default/data")
    assert parse_object(b.workload("w", template=pod)).template.claims == ("default/data",)


def test_a_node_that_an_autoscaler_drains_is_not_open():
    assert parse_object(b.node("n")).open
    assert not parse_object(
        b.node("n", taints=[b.taint("DeletionCandidateOfClusterAutoscaler", "1", "PreferNoSchedule")])
    ).open


@pytest.mark.parametrize(
    ("spec", "status", "replicas"),
    [
        ({}, {}, 4),
        ({"completions": 10}, {"succeeded": 7}, 3),
        ({}, {"succeeded": 1, "active": 2}, 2),
        ({"suspend": True}, {}, 0),
        ({}, {"conditions": [{"type": "Failed", "status": "True"}]}, 0),
    ],
)
def test_a_job_asks_for_the_pods_that_should_run_now(spec, status, replicas):
    assert parse_object(b.workload("j", 4, kind="Job", **spec) | {"status": status}).replicas == replicas


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b.pod("p", cpu="lots"), "Pod default/p: spec.containers[0].resources.requests.cpu: 'lots' is not a quantity"),
        (b.pod("p", priority="high"), "Pod default/p: spec.priority: expected int, got str"),
        (b.pod("p", labels={"version": 1}), "Pod default/p: metadata.labels.version: expected str, got int"),
        (b.node("n", memory="-1Gi"), "Node n: status.allocatable.memory: '-1Gi' is negative"),
        (
            b.node("n", resources={"cpu": 1}) | {"status": {"capacity": {"cpu": []}}},
            "Node n: status.capacity.cpu: expected",
        ),
        (b.node("n", taints=[{"key": "k"}]), "Node n: spec.taints[0].effect: is missing"),
        (b.pdb("web", minAvailable="half"), "PodDisruptionBudget default/web: spec.minAvailable: expected"),
        (b.pod("p", affinity=b.on_nodes("k", "Near")), "matchExpressions[0].operator: invalid enum value 'Near'"),
        (b.workload("w", template=b.pod("p", cpu="x")), "Deployment default/w: spec.template.spec.containers[0]."),
        (b.pod("p") | {"kind": "pods"}, "kind: should be Pod"),
        ({"kind": "Pod", "metadata": {}}, "a Pod with no name: metadata.name: is missing"),
    ],
)
def test_an_error_names_the_object_and_the_field(raw, message):
    with pytest.raises(InputError) as caught:
        parse_object(copy.deepcopy(raw))
    assert message in str(caught.value)
