"""Karpenter's objects, as the API server shows them. Prices and sizes are those of the built-in catalogue."""

from stowplan.groups.list_prices import listing
from stowplan.provisioning.instance_types import listed_room
from tests import builders as b

TYPE, CAPACITY_TYPE, POOL = "node.kubernetes.io/instance-type", "karpenter.sh/capacity-type", "karpenter.sh/nodepool"
ZONE = "us-east-1a"
NODE_CLASS = {"group": "karpenter.k8s.aws", "kind": "EC2NodeClass", "name": "default"}


def requirement(key, operator, *values):
    return {"key": key, "operator": operator, "values": list(values)}


def pool(*requirements, name="main", types=None, labels=None, taints=(), budgets=({"nodes": "100%"},), **spec):
    requirements = [*requirements, *([requirement(TYPE, "In", *types)] if types else [])]
    claim = {"nodeClassRef": NODE_CLASS, "requirements": requirements, "taints": list(taints), "expireAfter": "24h"}
    disruption = {"consolidationPolicy": "WhenEmpty", "consolidateAfter": "1m", "budgets": list(budgets)}
    spec = {"template": {"metadata": {"labels": labels}, "spec": claim}, "disruption": disruption, **spec}
    made = b.resource("karpenter.sh/v1", "NodePool", name, annotations={"karpenter.sh/nodepool-hash": "42"}, spec=spec)
    made["metadata"]["uid"] = f"uid-of-{name}"
    return made


def node(name, type_name, *, pool="main", zone=ZONE, capacity_type="on-demand"):
    room = listed_room(listing(type_name))
    labels = {TYPE: type_name, POOL: pool, CAPACITY_TYPE: capacity_type, b.ZONE: zone, "kubernetes.io/arch": "amd64"}
    return b.node(name, f"{room['cpu']}m", str(room["memory"]), pods=room["pods"], labels=labels)


def claim(name, node_name=None, *, pool="main", conditions=("Launched", "Initialized"), annotations=None):
    status = {"nodeName": node_name, "conditions": [{"type": each, "status": "True"} for each in conditions]}
    return b.resource("karpenter.sh/v1", "NodeClaim", name, None, {POOL: pool}, annotations, status=status)


def launched(name, type_name, **options):
    """A node, and its claim `for-NAME`."""
    return [node(name, type_name, **options), claim(f"for-{name}", name, pool=options.get("pool", "main"))]
