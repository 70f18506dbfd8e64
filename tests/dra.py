"""Short factories of DRA's objects. They name no namespace, so that the live tests can use them too."""

from tests.builders import resource

API = "resource.k8s.io/v1"
DRIVER = "gpu.example.com"
GPU = "example.com/gpu"
FINALIZER = "resource.kubernetes.io/delete-protection"


def device(name, memory="80Gi", *, shared=False, policy=None, attributes=None, **fields):
    types = {bool: "bool", int: "int", str: "string"}
    values = {
        key: each if isinstance(each, dict) else {types[type(each)]: each} for key, each in (attributes or {}).items()
    }
    capacity = {"memory": {"value": memory, **({"requestPolicy": policy} if policy else {})}}
    sharing = {"allowMultipleAllocations": True} if shared else {}
    return {"name": name, "attributes": values, "capacity": capacity, **sharing, **fields}


def gpus(node, count=2, **options):
    """The slice of a node with equal devices, `gpu-0` and so on."""
    return resource_slice(node, [device(f"gpu-{i}", **options) for i in range(count)])


def resource_slice(node, devices, *, name=None, generation=1, slices=1, driver=DRIVER, **spec):
    pool = {"name": node, "generation": generation, "resourceSliceCount": slices}
    spec = {"driver": driver, "nodeName": node, "pool": pool, "devices": devices, **spec}
    return resource(API, "ResourceSlice", name or node, spec=spec)


def selectors(*expressions):
    return [{"cel": {"expression": each}} for each in expressions]


def attribute(name):
    return f"device.attributes['{DRIVER}'].{name}"


def device_class(name="gpu", **spec):
    return resource(API, "DeviceClass", name, spec={"selectors": selectors(f"device.driver == '{DRIVER}'"), **spec})


def request(name="gpu", *, where=None, memory=None, **fields):
    fields |= {"selectors": selectors(where)} if where else {}
    fields |= {"capacity": {"requests": {"memory": memory}}} if memory else {}
    return {"name": name, "exactly": {"deviceClassName": "gpu", **fields}}


def template(name, *requests, **devices):
    spec = {"devices": {"requests": list(requests) or [request()], **devices}}
    return resource(API, "ResourceClaimTemplate", name, spec={"spec": spec})


def allocation(node, *names, memory=None):
    share = (
        {"shareID": "6f1d2c1e-0000-4000-8000-000000000000", "consumedCapacity": {"memory": memory}} if memory else {}
    )
    results = [{"request": "gpu", "driver": DRIVER, "pool": node, "device": name, **share} for name in names]
    term = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}
    return {"devices": {"results": results}, "nodeSelector": {"nodeSelectorTerms": [term]}}


def claim(name, *requests, allocated=None):
    found = resource(API, "ResourceClaim", name, spec={"devices": {"requests": list(requests) or [request()]}})
    return found | ({"status": {"allocation": allocated}} if allocated else {})


def from_template(name):
    """Fields for a pod's spec."""
    return {"resourceClaims": [{"name": "gpu", "resourceClaimTemplateName": name}]}


def from_claim(name):
    return {"resourceClaims": [{"name": "gpu", "resourceClaimName": name}]}


def with_claim(pod, *requests, allocated=None):
    """The pod and its claim, as the controller leaves them."""
    of = pod["metadata"]
    made = claim(f"{of['name']}-gpu", *requests, allocated=allocated)
    owner = {"apiVersion": "v1", "kind": "Pod", "name": of["name"], "uid": of["uid"], "controller": True}
    made["metadata"] |= {
        "ownerReferences": [owner],
        "finalizers": [FINALIZER] * bool(allocated),
        "resourceVersion": "1",
    }
    pod["status"]["resourceClaimStatuses"] = [{"name": "gpu", "resourceClaimName": made["metadata"]["name"]}]
    return [pod, made]
