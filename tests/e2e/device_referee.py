"""Judges allocations from the API server's own record, since it checks none. No code is shared with the operator."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from kubernetes.utils import parse_quantity

from tests import dra
from tests.e2e.harness.history import holds_room
from tests.e2e.harness.objects import pod as make_pod

_LAST = "end-of-record"


def results_of(claim):
    return claim.get("status", {}).get("allocation", {}).get("devices", {}).get("results", [])


def claim_names(pod):
    """None for a claim that has not been made."""
    made = {each["name"]: each["resourceClaimName"] for each in pod["status"].get("resourceClaimStatuses", [])}
    names = [each.get("resourceClaimName") or made.get(each["name"]) for each in pod["spec"].get("resourceClaims", [])]
    extended = pod["status"].get("extendedResourceClaimStatus")
    return [*names, *([extended["resourceClaimName"]] if extended else [])]


class DeviceReferee:
    """Follows the namespace's pods and claims from now on. `faults` ends that, and replays every change."""

    def __init__(self, cluster):
        self._cluster = cluster
        pool = ThreadPoolExecutor()
        self._histories = [pool.submit(self._follow, self._watch(kind)) for kind in ("Pod", "ResourceClaim")]
        pool.shutdown(wait=False)

    def faults(self):
        end = _version(self._cluster.create(make_pod(_LAST, schedulerName="nobody")))
        self._cluster.create(dra.claim(_LAST))
        self._cluster.delete("Pod", _LAST)
        events = [event for each in self._histories for event in each.result(60) if _version(event["object"]) < end]
        slices = [each["spec"] for each in self._cluster.list("ResourceSlice")]
        devices = {
            (spec["driver"], spec["pool"]["name"], device["name"]): device | {"node": spec["nodeName"]}
            for spec in slices
            for device in spec["devices"]
        }
        assert events
        now, faults = {"Pod": {}, "ResourceClaim": {}}, set()
        for event in sorted(events, key=lambda event: _version(event["object"])):
            item = event["object"]
            now[item["kind"]][item["metadata"]["name"]] = item
            if event["type"] == "DELETED":
                del now[item["kind"]][item["metadata"]["name"]]
            faults |= set(faults_of(now["Pod"].values(), now["ResourceClaim"], devices))
        return faults

    def _watch(self, kind):
        """A test that fails asks for no faults, so the watch also ends by itself."""
        query = {"watch": 1, "timeoutSeconds": 180}
        return self._cluster.session.get(self._cluster.server + self._cluster.path(kind), params=query, stream=True)

    def _follow(self, watch):
        events = []
        with watch:
            for event in map(json.loads, filter(None, watch.iter_lines(chunk_size=None))):
                if event["object"]["metadata"]["name"] == _LAST:
                    return events
                events.append(event)
        raise AssertionError("the watch broke off")


def _version(item):
    return int(item["metadata"]["resourceVersion"])


def faults_of(pods, claims, devices):
    """What is wrong at one moment. Even a claim whose pod is not bound must not have another's device."""
    for pod in filter(holds_room, pods):
        name = pod["metadata"]["name"]
        for claim in (claims.get(each, {}) for each in claim_names(pod)):
            if not results_of(claim):
                yield f"{name} is bound without its devices"
                continue
            if pod["metadata"]["uid"] not in [each["uid"] for each in claim["status"].get("reservedFor", [])]:
                yield f"the claim of {name} is not reserved for it"
            if not claim["metadata"].get("finalizers"):
                yield f"the claim of {name} would never be freed"
            wanted = {each["name"]: each["exactly"]["count"] for each in claim["spec"]["devices"]["requests"]}
            if Counter(each["request"] for each in results_of(claim)) != wanted:
                yield f"{name} has not the devices that it asked for"
            if any(
                devices.get(_identity(each), {}).get("node") != pod["spec"]["nodeName"] for each in results_of(claim)
            ):
                yield f"{name} has a device that is not on its node"
    taken = Counter()
    for result in (each for claim in claims.values() for each in results_of(claim) if _identity(each) in devices):
        device = devices[_identity(result)]
        for name, capacity in device["capacity"].items():
            whole = parse_quantity(capacity["value"])
            shared = device.get("allowMultipleAllocations") and "shareID" in result
            taken[_identity(result), name] += parse_quantity(result["consumedCapacity"][name]) if shared else whole
            if taken[_identity(result), name] > whole:
                yield f"{'/'.join(_identity(result))} is given twice"


def _identity(result):
    return result["driver"], result["pool"], result["device"]
