"""Judges allocations from the API server's own record, since it checks none. No code is shared with the operator."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from kubernetes.utils import parse_quantity

from tests.e2e.harness.history import holds_room


def results_of(claim):
    return claim.get("status", {}).get("allocation", {}).get("devices", {}).get("results", [])


def claim_names(pod):
    """None for a claim that has not been made."""
    made = {each["name"]: each["resourceClaimName"] for each in pod["status"].get("resourceClaimStatuses", [])}
    names = [each.get("resourceClaimName") or made.get(each["name"]) for each in pod["spec"].get("resourceClaims", [])]
    extended = pod["status"].get("extendedResourceClaimStatus")
    return [*names, *([extended["resourceClaimName"]] if extended else [])]


class DeviceReferee:
    """Make one before the pods. `faults` replays every change to the namespace's pods and claims since then."""

    def __init__(self, cluster):
        self._cluster = cluster
        self._since = cluster.request("GET", cluster.path("Pod"))["metadata"]["resourceVersion"]

    def faults(self):
        slices = [each["spec"] for each in self._cluster.list("ResourceSlice")]
        devices = {
            (spec["driver"], spec["pool"]["name"], device["name"]): device | {"node": spec["nodeName"]}
            for spec in slices
            for device in spec["devices"]
        }
        with ThreadPoolExecutor() as pool:
            events = [event for each in pool.map(self._events, ["Pod", "ResourceClaim"]) for event in each]
        assert events
        now, faults = {"Pod": {}, "ResourceClaim": {}}, set()
        for event in sorted(events, key=lambda event: int(event["object"]["metadata"]["resourceVersion"])):
            item = event["object"]
            now[item["kind"]][item["metadata"]["name"]] = item
            if event["type"] == "DELETED":
                del now[item["kind"]][item["metadata"]["name"]]
            faults |= set(faults_of(now["Pod"].values(), now["ResourceClaim"], devices))
        return faults

    def _events(self, kind):
        query = {"watch": 1, "resourceVersion": self._since, "timeoutSeconds": 1}
        reply = self._cluster.session.get(self._cluster.server + self._cluster.path(kind), params=query)
        events = [json.loads(line) for line in reply.text.splitlines()]
        assert all(event["type"] != "ERROR" for event in events), events[-1]
        return events


def faults_of(pods, claims, devices):
    """What is wrong at one moment with the devices of the pods that are bound."""
    in_use = {}
    for pod in filter(holds_room, pods):
        name = pod["metadata"]["name"]
        for claim in (claims.get(each, {}) for each in claim_names(pod)):
            if not results_of(claim):
                yield f"{name} is bound without its devices"
                continue
            in_use[claim["metadata"]["name"]] = claim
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
    for result in (each for claim in in_use.values() for each in results_of(claim) if _identity(each) in devices):
        device = devices[_identity(result)]
        for name, capacity in device["capacity"].items():
            whole = parse_quantity(capacity["value"])
            shared = device.get("allowMultipleAllocations") and "shareID" in result
            taken[_identity(result), name] += parse_quantity(result["consumedCapacity"][name]) if shared else whole
            if taken[_identity(result), name] > whole:
                yield f"{'/'.join(_identity(result))} is given twice"


def _identity(result):
    return result["driver"], result["pool"], result["device"]
