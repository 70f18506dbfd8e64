"""A waiting gang's ProvisioningRequest, on the real API server. The test plays cluster-autoscaler."""

from tests.e2e.harness.objects import component, elastic_service, node, pod, stateful_set
from tests.e2e.harness.processes import eventually
from tests.e2e.scheduling import bound

GROUP = "autoscaling.x-k8s.io"
SCHEMA = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
DEFINITION = {
    "apiVersion": "apiextensions.k8s.io/v1",
    "kind": "CustomResourceDefinition",
    "metadata": {"name": f"provisioningrequests.{GROUP}", "annotations": {"api-approved.kubernetes.io": "unapproved"}},
    "spec": {
        "group": GROUP,
        "scope": "Namespaced",
        "names": {"kind": "ProvisioningRequest", "plural": "provisioningrequests"},
        "versions": [{"name": "v1", "served": True, "storage": True, "schema": SCHEMA, "subresources": {"status": {}}}],
    },
}


def consumers(cluster):
    names = {each["metadata"]["name"]: each["metadata"].get("annotations", {}) for each in cluster.list("Pod")}
    return {name: each[key] for name, each in names.items() if (key := f"{GROUP}/consume-provisioning-request") in each}


def test_a_waiting_gang_asks_for_all_its_nodes_at_once(cluster, release):
    cluster.create(DEFINITION)
    database = stateful_set("db", 3, 2)
    database["spec"]["template"]["spec"]["containers"][0]["env"] = [{"name": "PASSWORD", "value": "secret"}]
    service = elastic_service("shop", component("db"), component("web"), antiCollocation={})
    cluster.create(node("n0"), service, database, pod("web"), pod("alone", 9))
    eventually(lambda: cluster.get("Pod", "db-0"))  # A gang that is seen without it gets a request of its own.
    release.serve("direct")

    eventually(lambda: consumers(cluster).keys() == {"db-0", "web"})
    (request,) = cluster.list("ProvisioningRequest")
    name, asked = request["metadata"]["name"], []
    assert set(consumers(cluster).values()) == {name}
    for each in request["spec"]["podSets"]:
        spec = cluster.get("PodTemplate", each["podTemplateRef"]["name"])["template"]["spec"]
        assert "secret" not in str(spec)
        cap = spec["topologySpreadConstraints"][0]["maxSkew"]
        asked.append((each["count"], spec["containers"][0]["resources"]["requests"]["cpu"], cap))
    assert asked == [(3, "2", 1), (1, "1", 1)]

    failed = {"type": "Failed", "status": "True", "reason": "NoGroup", "message": ""}
    failed["lastTransitionTime"] = request["metadata"]["creationTimestamp"]
    cluster.patch("ProvisioningRequest", f"{name}/status", {"status": {"conditions": [failed]}})
    eventually(lambda: not consumers(cluster))

    cluster.create(node("n1"), node("n2"), node("n3"))
    bound(cluster, 4)
    eventually(lambda: not (cluster.list("ProvisioningRequest") or cluster.list("PodTemplate")))
    cluster.delete("CustomResourceDefinition", DEFINITION["metadata"]["name"])
