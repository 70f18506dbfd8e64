"""The real Karpenter, with its kwok provider: a launched node is an object that kwok plays, and boots at once."""

import json

from stowplan.groups.list_prices import listing
from stowplan.provisioning.instance_types import listed_room
from tests.e2e.harness import binaries
from tests.e2e.harness.client import condition
from tests.e2e.harness.definitions import wait_until_established
from tests.e2e.harness.processes import eventually, free_port, http_get

TYPE, ZONE, CAPACITY_TYPE = (
    "node.kubernetes.io/instance-type",
    "topology.kubernetes.io/zone",
    "karpenter.sh/capacity-type",
)
REGION = "us-east-1"
ZONES = [REGION + letter for letter in "abc"]
NODE_CLASS = {"group": "karpenter.kwok.sh", "kind": "KWOKNodeClass", "name": "plain"}
_PRICE = "eks-node-viewer/instance-price"


def start_karpenter(cluster, type_names):
    """It sells these types of AWS on demand in three zones, with the list prices and the room of real nodes."""
    folder, types = binaries.karpenter_folder(), cluster.folder / "instance-types.json"
    cluster.kubectl("apply", "--server-side", "-f", folder / "crds")
    wait_until_established(cluster)
    cluster.start_pod_collector()
    node_class = {"apiVersion": "karpenter.kwok.sh/v1alpha1", "kind": "KWOKNodeClass", "metadata": {"name": "plain"}}
    if not cluster.get("KWOKNodeClass", "plain"):
        cluster.create(node_class | {"spec": {}})
    types.write_text(json.dumps([_instance_type(name) for name in type_names]))
    health = free_port()
    flags = [f"--instance-types-file-path={types}", f"--metrics-port={free_port()}", f"--health-probe-port={health}"]
    flags += ["--disable-leader-election", "--disable-cluster-state-observability"]
    process = cluster.spawn("karpenter", [folder / "karpenter", *flags], KUBECONFIG=str(cluster.kubeconfig))
    process.wait_until(lambda: http_get(f"http://127.0.0.1:{health}/readyz"))
    return process


def _instance_type(name):
    listed = listing(name)
    room, price = listed_room(listed), listed.price_in(REGION)[0]
    # The provider keeps 100m and 10Mi of each node for itself.
    resources = {"cpu": f"{room['cpu'] + 100}m", "memory": str(room["memory"] + 10 * 2**20), "pods": str(room["pods"])}
    offerings = [
        {"Price": price, "Requirements": [_one_of(CAPACITY_TYPE, "on-demand"), _one_of(ZONE, z)]} for z in ZONES
    ]
    shape = {"architecture": "amd64", "operatingSystems": ["linux"], "resources": resources}
    return {"name": name, "offerings": offerings, **shape}


def _one_of(key, *values):
    return {"key": key, "operator": "In", "values": list(values)}


def create_pool(cluster, type_names, **spec):
    """The NodePool `main`. Unless `spec` says otherwise, Karpenter removes none of its nodes."""
    requirements = [_one_of(TYPE, *type_names), _one_of(CAPACITY_TYPE, "on-demand")]
    disruption = {"consolidateAfter": "Never", "budgets": [{"nodes": "100%"}]}
    template = {"spec": {"nodeClassRef": NODE_CLASS, "requirements": requirements}}
    spec = {"template": template, "disruption": disruption, **spec}
    cluster.create({"apiVersion": "karpenter.sh/v1", "kind": "NodePool", "metadata": {"name": "main"}, "spec": spec})
    eventually(lambda: condition(cluster.get("NodePool", "main"), "Ready").get("status") == "True")


def launch(cluster, *offerings):
    """Have the pool launch a node for each pair of a type and a zone. Returns their names."""
    claims = []
    for name, zone in offerings:
        requirements = [_one_of(TYPE, name), _one_of(ZONE, zone), _one_of(CAPACITY_TYPE, "on-demand")]
        metadata = {"generateName": "main-", "labels": {"karpenter.sh/nodepool": "main"}}
        spec = {"nodeClassRef": NODE_CLASS, "requirements": requirements}
        claim = {"apiVersion": "karpenter.sh/v1", "kind": "NodeClaim", "metadata": metadata, "spec": spec}
        claims.append(cluster.create(claim)["metadata"]["name"])

    def node_names():
        ready = (each for each in cluster.list("NodeClaim") if condition(each, "Initialized").get("status") == "True")
        names = {each["metadata"]["name"]: each["status"]["nodeName"] for each in ready}
        return all(claim in names for claim in claims) and [names[claim] for claim in claims]

    return eventually(node_names, timeout=180)


def fleet(cluster):
    """The instance type of each node."""
    return sorted(node["metadata"]["labels"][TYPE] for node in cluster.list("Node"))


def bill(cluster):
    """What the provider charges an hour for all nodes, empty ones included."""
    return round(sum(float(node["metadata"]["labels"][_PRICE]) for node in cluster.list("Node")), 6)
