"""Puts the devices that were chosen for a pod into the form that kube-scheduler would write."""

import secrets
import uuid
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

import msgspec

from stowplan.kube.client import RESOURCE_CLAIMS, Json
from stowplan.model.dra.objects import (
    EXTENDED_RESOURCE_CLAIM,
    FINALIZER,
    AllocatedDevice,
    AllocationResult,
    ClaimSpec,
    DeviceClass,
    ResourceClaim,
)
from stowplan.model.dra.requests import DraDevice, DraRequest
from stowplan.model.frozen import Resources, share
from stowplan.model.objects import Owner, Pod
from stowplan.model.quantity import format_amount, parse_amount
from stowplan.model.selectors import NodeSelector, NodeTerm, selector_of

_NANO = 10**9


class Choice(NamedTuple):
    """The devices of one claim."""

    node: str
    devices: tuple[tuple[DraRequest, DraDevice], ...]

    @property
    def allocation(self) -> AllocationResult:
        devices = (
            AllocatedDevice(request.asked.name, each.published.id, _share(request, each))
            for request, each in self.devices
        )
        here = NodeSelector((NodeTerm(fields=selector_of({"metadata.name": self.node})),))
        return AllocationResult(tuple(devices), here if self.devices else None)


def _share(request: DraRequest, device: DraDevice) -> Resources | None:
    return share(request.consumed(device)) if device.shareable else None


def allocation_json(claim: Json, choice: Choice, classes: Mapping[str, DeviceClass], names: Iterable[str] = ()) -> Json:
    """The claim's `status.allocation`. `names`, if any, give the request of each device in turn."""
    wanted, results, by_class = claim["spec"].get("devices") or {}, [], dict[str, dict[str, None]]()
    tolerations = {name: each.get("tolerations") for name, each in _requests(wanted)}
    names = list(names) or [request.asked.name for request, _ in choice.devices]
    for name, (request, device) in zip(names, choice.devices, strict=True):
        driver, pool, own_name = device.published.id
        result = {"request": name, "driver": driver, "pool": pool, "device": own_name, "tolerations": tolerations[name]}
        if (consumed := _share(request, device)) is not None:
            amounts = {capacity: _quantity(amount) for capacity, amount in consumed.items()}
            result |= {"shareID": str(uuid.uuid4()), "consumedCapacity": amounts}
        results.append(result)
        by_class.setdefault(request.asked.device_class, {})[name] = None
    config = [
        each | {"source": "FromClass", "requests": list(requests)}
        for key, requests in by_class.items()
        for each in msgspec.json.decode(classes[key].config)
    ]
    chosen = {*names, *(name.partition("/")[0] for name in names)}
    own = (each for each in wanted.get("config") or () if not each.get("requests") or chosen & set(each["requests"]))
    config += [each | {"source": "FromClaim"} for each in own]
    term = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [choice.node]}]}
    nodes = {"nodeSelectorTerms": [term]} if results else None
    # Without a time kube-scheduler would add one, and fail, since an allocation cannot be changed.
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return {"devices": {"results": results, "config": config}, "nodeSelector": nodes, "allocationTimestamp": now}


def _requests(wanted: Json) -> Iterable[tuple[str, Json]]:
    for request in wanted.get("requests") or ():
        yield request["name"], request.get("exactly") or {}
        yield from ((f"{request['name']}/{each['name']}", each) for each in request.get("firstAvailable") or ())


def _quantity(billionths: int) -> str:
    whole, rest = divmod(billionths, _NANO)
    return f"{Decimal(billionths).scaleb(-9):f}" if rest else format_amount("memory", whole)


def extended_claim_record(pod: Pod) -> ResourceClaim:
    """The claim that we are about to create for a pod's extended resources."""
    name = f"{pod.name[:200].rstrip('.-')}-extended-resources-{secrets.token_hex(3)}"
    owner = Owner("Pod", pod.name, pod.uid, "v1")
    return ResourceClaim(f"{pod.namespace}/{name}", ClaimSpec(), owner=owner, protected=True, extended=True)


class ExtendedClaim(NamedTuple):
    body: Json
    request_names: list[str]  # of each chosen device
    mappings: list[Json]  # for the pod's status: which container gets which request


def extended_claim(name: str, pod: Json, choice: Choice) -> ExtendedClaim:
    """It has a request for each device, so that an init container can borrow some of those of a later container."""
    requests, mappings, names = [], [], [f"request-{index}" for index in range(len(choice.devices))]
    by_resource: dict[str, list[str]] = {}
    for own_name, (request, _) in zip(names, choice.devices, strict=True):
        requests.append({"name": own_name, "exactly": {"deviceClassName": request.asked.device_class}})
        by_resource.setdefault(request.resource, []).append(own_name)
    starting = [(each, each.get("restartPolicy") == "Always") for each in pod["spec"].get("initContainers") or ()]
    for resource, free in by_resource.items():
        for container, keeps in [*starting, *((each, True) for each in pod["spec"]["containers"])]:
            count = parse_amount(resource, ((container.get("resources") or {}).get("requests") or {}).get(resource, 0))
            mapping = {"containerName": container["name"], "resourceName": resource}
            mappings += [mapping | {"requestName": each} for each in free[:count]]
            del free[: count * keeps]
    of = pod["metadata"]
    metadata = {
        "name": name,
        "annotations": {EXTENDED_RESOURCE_CLAIM: "true"},
        "finalizers": [FINALIZER],
        "ownerReferences": [
            {"apiVersion": "v1", "kind": "Pod", "name": of["name"], "uid": of["uid"], "controller": True}
        ],
    }
    head = {"apiVersion": RESOURCE_CLAIMS.api_version, "kind": RESOURCE_CLAIMS.name}
    return ExtendedClaim(head | {"metadata": metadata, "spec": {"devices": {"requests": requests}}}, names, mappings)
