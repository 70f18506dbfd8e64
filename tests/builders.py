"""Short factories of Kubernetes objects, as the API writes them.

Unless told otherwise, a node has 4 CPUs, and a pod asks for 1 and has a controller. Further keywords of `pod` and
`node` go into the spec under their API names, as in `pod("a", nodeSelector={"disk": "ssd"})`.
"""

from stowplan.model.parse import parse_object
from stowplan.model.snapshot import Snapshot

HOSTNAME = "kubernetes.io/hostname"
ZONE = "topology.kubernetes.io/zone"
REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"


def resource(api_version, kind, name, namespace=None, labels=None, annotations=None, **fields):
    metadata = {"name": name, "namespace": namespace, "labels": labels, "annotations": annotations}
    metadata = {key: value for key, value in metadata.items() if value}
    return {"apiVersion": api_version, "kind": kind, "metadata": metadata, **fields}


def node(
    name,
    cpu=4,
    memory="16Gi",
    *,
    pods=110,
    price=None,
    zone=None,
    labels=None,
    annotations=None,
    resources=None,
    ready=True,
    **spec,
):
    room = {key: str(value) for key, value in {"cpu": cpu, "memory": memory, "pods": pods, **(resources or {})}.items()}
    labels = {HOSTNAME: name, **({ZONE: zone} if zone else {}), **(labels or {})}
    annotations = {**({} if price is None else {"stowplan.dev/hourly-price": str(price)}), **(annotations or {})}
    status = {"capacity": room, "allocatable": dict(room), "conditions": [{"type": "Ready", "status": str(ready)}]}
    return resource("v1", "Node", name, None, labels, annotations, spec=spec, status=status)


def pod(
    name,
    node=None,
    cpu=1,
    memory=None,
    *,
    namespace="default",
    app=None,
    labels=None,
    annotations=None,
    resources=None,
    owner="ReplicaSet",
    pinned=False,
    ready=True,
    phase=None,
    terminating=False,
    claims=(),
    **spec,
):
    """`app` sets that label and names the controller. `owner` is the controller's kind, or None for a bare pod."""
    requests = {key: str(value) for key, value in {"cpu": cpu, "memory": memory, **(resources or {})}.items() if value}
    labels = {**({"app": app} if app else {}), **(labels or {})}
    annotations = {**({"karpenter.sh/do-not-disrupt": "true"} if pinned else {}), **(annotations or {})}
    limits = {key: value for key, value in requests.items() if key not in ("cpu", "memory")}
    container = {"name": "app", "image": "app", "resources": {"requests": requests, "limits": limits}}
    spec = {"containers": [container], **spec}
    if claims:
        mounts = [{"name": f"v{i}", "persistentVolumeClaim": {"claimName": claim}} for i, claim in enumerate(claims)]
        spec["volumes"] = spec.get("volumes", []) + mounts
    status = {"phase": phase or ("Running" if node else "Pending")}
    if node:
        spec["nodeName"] = node
        status["conditions"] = [{"type": "Ready", "status": str(ready)}]
    result = resource("v1", "Pod", name, namespace, labels, annotations, spec=spec, status=status)
    result["metadata"]["uid"] = f"{namespace}-{name}"
    if owner:
        api_version, owner_name = "batch/v1" if owner == "Job" else "apps/v1", app or name
        reference = {"apiVersion": api_version, "kind": owner, "name": owner_name, "uid": owner_name}
        result["metadata"]["ownerReferences"] = [reference | {"controller": True}]
    if terminating:
        result["metadata"]["deletionTimestamp"] = "2026-01-01T00:00:00Z"
    return result


def selector(app):
    return {"matchLabels": {"app": app}}


def term(app, key=HOSTNAME, **fields):
    return {"labelSelector": selector(app), "topologyKey": key, **fields}


def away_from(app, key=HOSTNAME, **fields):
    """A pod's `affinity`: required anti-affinity to an app."""
    return {"podAntiAffinity": {REQUIRED: [term(app, key, **fields)]}}


def near(app, key=HOSTNAME, **fields):
    """A pod's `affinity`: required affinity to an app."""
    return {"podAffinity": {REQUIRED: [term(app, key, **fields)]}}


def node_selector(key, operator, *values):
    return {"nodeSelectorTerms": [{"matchExpressions": [{"key": key, "operator": operator, "values": list(values)}]}]}


def on_nodes(key, operator, *values):
    """A pod's `affinity`: required node affinity."""
    return {"nodeAffinity": {REQUIRED: node_selector(key, operator, *values)}}


def spread(app, key=ZONE, max_skew=1, **fields):
    """One of a pod's `topologySpreadConstraints`."""
    return {"maxSkew": max_skew, "whenUnsatisfiable": "DoNotSchedule", **term(app, key, **fields)}


def taint(key, value="", effect="NoSchedule"):
    return {"key": key, "value": value, "effect": effect}


def pdb(app, *, name=None, namespace="default", allowed=None, **spec):
    """A budget over an app, as in `pdb("web", minAvailable=2)`. Without `allowed` it has no status."""
    result = resource("policy/v1", "PodDisruptionBudget", name or app, namespace)
    result["spec"] = {"selector": selector(app), **spec}
    if allowed is not None:
        result["status"] = {"disruptionsAllowed": allowed}
    return result


def pv(name, *, zone=None, driver="disk.example.com", labels=None, size="1Gi", **spec):
    spec = {"capacity": {"storage": size}, "accessModes": ["ReadWriteOnce"], **spec}
    if driver:
        spec["csi"] = {"driver": driver, "volumeHandle": name}
    if zone:
        spec["nodeAffinity"] = {"required": node_selector(ZONE, "In", zone)}
    return resource("v1", "PersistentVolume", name, labels=labels, spec=spec)


def pvc(name, volume=None, *, namespace="default", mode="ReadWriteOnce", size="1Gi", annotations=None, **spec):
    spec = {"accessModes": [mode], "resources": {"requests": {"storage": size}}, **spec}
    if volume:
        spec["volumeName"] = volume
    status = {"phase": "Bound" if volume else "Pending"}
    return resource("v1", "PersistentVolumeClaim", name, namespace, None, annotations, spec=spec, status=status)


def storage_class(name, provisioner="disk.example.com", mode="WaitForFirstConsumer", **fields):
    return resource(
        "storage.k8s.io/v1", "StorageClass", name, provisioner=provisioner, volumeBindingMode=mode, **fields
    )


def csi_node(name, limit, driver="disk.example.com"):
    drivers = [{"name": driver, "nodeID": name, "allocatable": {"count": limit}}]
    return resource("storage.k8s.io/v1", "CSINode", name, spec={"drivers": drivers})


def namespace(name, **labels):
    return resource("v1", "Namespace", name, labels=labels)


def workload(app, replicas=1, *, kind="Deployment", namespace="default", template=None, **spec):
    """`template` is a pod, by default `pod(app, app=app)`."""
    template = template or pod(app, app=app)
    metadata = {key: value for key, value in template["metadata"].items() if key in ("labels", "annotations")}
    spec = {"selector": selector(app), "template": {"metadata": metadata, "spec": template["spec"]}, **spec}
    if kind != "DaemonSet":
        spec["parallelism" if kind == "Job" else "replicas"] = replicas
    return resource("batch/v1" if kind == "Job" else "apps/v1", kind, app, namespace, spec=spec)


def flatten(items):
    return [each for item in items for each in ([item] if isinstance(item, dict) else flatten(item))]


def dump(*items):
    """What `kubectl get -o json` prints. Each argument is an object or a list of them."""
    return {"apiVersion": "v1", "kind": "List", "items": flatten(items)}


def snapshot(*items):
    return Snapshot.of(parse_object(item) for item in flatten(items))
