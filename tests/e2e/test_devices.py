"""Dynamic resource allocation on the real control plane. The nodes and their drivers are simulated."""

import pytest

from tests import dra
from tests.e2e.device_referee import DeviceReferee, claim_names, results_of
from tests.e2e.harness import objects as o
from tests.e2e.harness.processes import eventually
from tests.e2e.migrating import emptying, end_of
from tests.e2e.scheduling import bound, events_of, metric, pod_group, waits

pytestmark = pytest.mark.usefixtures("either_binding", "no_margins")
TAINT = {"key": "example.com/kept", "effect": "NoSchedule"}


@pytest.fixture
def referee(cluster):
    if cluster.minor_version < 36:
        pytest.skip("shares and extended resources are off by default")
    return DeviceReferee(cluster)


def claim_of(cluster, pod):
    return cluster.get("ResourceClaim", claim_names(cluster.get("Pod", pod))[0])


def devices_of(cluster, pod):
    return sorted(f"{each['pool']}/{each['device']}" for each in results_of(claim_of(cluster, pod)))


def model(name):
    return f"{dra.attribute('model')} == '{name}'"


def test_pods_get_the_devices_that_they_ask_for(cluster, binding, referee):
    config = [{"opaque": {"driver": dra.DRIVER, "parameters": {"mode": "fast"}}}]
    small, large = (dra.device(name, attributes={"model": name}) for name in ("small", "large"))
    cluster.create(*(o.node(name) for name in ("mixed", "shared", "plain", "far")))
    cluster.create(dra.resource_slice("mixed", [small, large]))
    for node, shared in (("shared", True), ("plain", False), ("far", False)):
        cluster.create(dra.gpus(node, shared=shared, attributes={"model": node}))
    cluster.create(dra.device_class(config=config))
    cluster.create(dra.device_class("plain", selectors=dra.selectors(model("plain")), extendedResourceName=dra.GPU))
    cluster.create(
        *(dra.template(size, dra.request(where=model("shared"), memory=f"{size}Gi")) for size in ("50", "30", "80"))
    )
    cluster.create(dra.template("large", dra.request(where=model("large"))))
    cluster.create(dra.template("odd", dra.request(where=f"sets.contains([{dra.attribute('model')}], ['far'])")))
    cluster.create(dra.claim("common", dra.request(where=model("small"))))

    cluster.create(o.pod("picky", **dra.from_template("large")), o.pod("odd", **dra.from_template("odd")))
    cluster.create(o.pod("extended", resources={dra.GPU: "2"}))
    cluster.create(*(o.pod(name, **dra.from_claim("common")) for name in ("one", "other")))
    cluster.create(*(o.pod(f"share-{size}", **dra.from_template(size)) for size in ("50", "30", "80")))
    bound(cluster, 8 if binding == "extender" else 7)

    assert devices_of(cluster, "picky") == ["mixed/large"]
    copied = claim_of(cluster, "picky")["status"]["allocation"]["devices"]["config"]
    assert copied == [config[0] | {"source": "FromClass", "requests": ["gpu"]}]
    assert devices_of(cluster, "extended") == ["plain/gpu-0", "plain/gpu-1"]
    assert devices_of(cluster, "other") == ["mixed/small"]
    assert devices_of(cluster, "share-50") == devices_of(cluster, "share-30") != devices_of(cluster, "share-80")
    if binding == "direct":
        waits(cluster, "odd", reason="NeedsScheduler", saying="a CEL selector that does not compile here")
    assert not referee.faults()


def test_a_gang_that_cannot_fit_holds_no_device_and_a_pod_moves_with_a_new_claim(cluster, either_binding, referee):
    cluster.create(o.node("n1"), dra.gpus("n1"), dra.device_class(), dra.template("one"))
    # What a leader leaves that dies after it has written the first of a gang's allocations.
    left = dra.claim("left")
    left["metadata"]["finalizers"] = [dra.FINALIZER]
    cluster.create(left)
    cluster.patch("ResourceClaim", "left/status", {"status": {"allocation": dra.allocation("n1", "gpu-0")}})
    service, _, *pods = pod_group("train", 3, **dra.from_template("one"))
    cluster.create(service, o.pod("train-0", app="train", **dra.from_claim("left")), *pods)
    eventually(lambda: not any(map(results_of, cluster.list("ResourceClaim"))))

    cluster.create(o.deployment("serve", 2, **dra.from_template("one")))
    assert set(bound(cluster, 2).values()) == {"n1"}
    for pod in ("train-0", "train-1", "train-2"):
        cluster.delete("Pod", pod)
    cluster.create(o.node("n2"), dra.gpus("n2"))
    eventually(lambda: cluster.get("Deployment", "serve")["status"].get("readyReplicas") == 2)
    # The plan is stale unless the operator has seen both n2 and its devices.
    eventually(lambda: metric(either_binding.operator, "stowplan_gpus_free") == 2)
    cluster.create(emptying(cluster, "n1", "n2"))
    assert end_of(cluster)["phase"] == "Succeeded"
    assert sorted(devices_of(cluster, pod) for pod in bound(cluster, 2)) == [["n2/gpu-0"], ["n2/gpu-1"]]
    assert not referee.faults()


def test_no_device_is_given_twice_beside_the_stock_scheduler(cluster, referee):
    cluster.start_stock_scheduler()
    cluster.create(o.node("n1", 64), dra.device_class(), dra.template("one"))
    for i in range(6):
        for scheduler in ("stowplan", "default-scheduler"):
            cluster.create(o.pod(f"{scheduler}-{i}", schedulerName=scheduler, **dra.from_template("one")))
    eventually(lambda: len(cluster.list("ResourceClaim")) == 12)
    cluster.create(dra.gpus("n1", 8))  # Both schedulers wake at once, and want more than half.
    bound(cluster, 8)
    assert not referee.faults()

    # An allocation that comes later than any wait cannot be prevented, but it is noticed.
    cluster.create(o.node("n2"), dra.gpus("n2", 1, taints=[TAINT]))
    cluster.create(dra.template("last", dra.request(tolerations=[{"key": TAINT["key"], "operator": "Exists"}])))
    cluster.create(o.pod("last", **dra.from_template("last")), dra.claim("late"))
    assert bound(cluster, 9)["last"] == "n2"
    cluster.patch("ResourceClaim", "late/status", {"status": {"allocation": dra.allocation("n2", "gpu-0")}})
    eventually(lambda: "/late" in events_of(cluster, "last", "DeviceConflict"))
