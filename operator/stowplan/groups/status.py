"""The status of ElasticServices and PlacementPolicies, as merge patches that leave the SLA record alone."""

from collections.abc import Iterable
from typing import Any

from stowplan.api import POLICY_NAME
from stowplan.api.base import timestamp
from stowplan.groups import tiers
from stowplan.groups.catalog import Catalog, key_of_resource
from stowplan.groups.forecast.curves import why_capped
from stowplan.groups.pod_group import PodGroup
from stowplan.model.objects import Resource

_Finding = tuple[bool, str, str]


def status_patch(
    catalog: Catalog, resource: Resource, now: float, *, no_room: str = "", paused: str | None = None
) -> dict[str, Any] | None:
    """The new `status`, or None if it would say nothing new. `no_room` is why the gang's pods found no node."""
    key = key_of_resource(resource)
    status: dict[str, Any] = {}
    if resource.kind == "PlacementPolicy":
        findings = {"Active": _active(catalog, key)}
        if key.endswith(f"/{POLICY_NAME}"):
            findings["MigrationPaused"] = (True, "MovesFailed", paused) if paused else (False, "NotPaused", "")
    else:
        pod_group, service = catalog.get(key), catalog.service(key)
        tier = tiers.tier_of(catalog.policy, service) if service else None
        findings = {"Valid": _valid(catalog, pod_group), "Placed": _placed(pod_group, no_room)}
        status = {
            "observedGeneration": resource.raw["metadata"].get("generation"),
            "tier": tier.name if tier else None,
            "desired": pod_group.desired,
            "bound": len(pod_group.bound),
            "lastWhole": sizes_json(pod_group.last_whole),
            "waiting": len(pod_group.required) + len(pod_group.extras) + len(pod_group.held),
        }
    status["conditions"] = [_condition(resource, kind, finding, now) for kind, finding in findings.items()]
    old = resource.raw.get("status") or {}
    return status if any(old.get(name) != value for name, value in status.items()) else None


def sizes_json(sizes: Iterable[tuple[str, int]]) -> list[dict[str, Any]]:
    return [{"workload": name, "pods": pods} for name, pods in sizes]


def _active(catalog: Catalog, key: str) -> _Finding:
    if not key.endswith(f"/{POLICY_NAME}"):
        return False, "Ignored", f"only the PlacementPolicy named {POLICY_NAME} counts"
    if key in catalog.errors:
        return False, "Invalid", f"{catalog.errors[key]}; no pod is moved until this is mended"
    return True, "InEffect", "this policy is in effect"


def _valid(catalog: Catalog, pod_group: PodGroup) -> _Finding:
    service = catalog.service(key := pod_group.key)
    if service is None or key in catalog.errors:
        return False, "Invalid", catalog.errors.get(key, "")
    problems = {}
    if rivals := catalog.rivals(key):
        names = ", ".join(rival.rpartition("/")[2] for rival in rivals)
        problems["SelectorOverlap"] = f"some of its pods are also selected by {names}; the oldest service places them"
    if refusal := tiers.refusal(catalog.policy, service):
        problems["TierNotGranted"] = refusal
    if capped := why_capped(service, pod_group.members, catalog.policy.demand):
        problems["DemandCapped"] = capped
    return (False, next(iter(problems)), "; ".join(problems.values())) if problems else (True, "Accepted", "")


def _placed(pod_group: PodGroup, no_room: str) -> _Finding:
    if pod_group.whole:
        return True, "Whole", "every pod that the set needs has a node"
    if pod_group.required:
        return False, "Unschedulable" if no_room else "Binding", no_room or "its pods are being bound"
    if pod_group.future:
        return False, "Starting", "its workloads are creating their pods in turn"
    holds = (hold.message for hold in pod_group.held.values() if hold.reason == "SetIncomplete")
    return False, "SetIncomplete", next(holds, "some of its pods do not exist yet")


def _condition(resource: Resource, kind: str, finding: _Finding, now: float) -> dict[str, Any]:
    holds, reason, message = finding
    before = (resource.raw.get("status") or {}).get("conditions") or []
    since = (each.get("lastTransitionTime") for each in before if (each["type"], each["status"]) == (kind, str(holds)))
    condition = {"type": kind, "status": str(holds), "reason": reason, "message": message}
    condition["lastTransitionTime"] = next(since, None) or timestamp(now)
    generation = resource.raw["metadata"].get("generation")
    return condition if generation is None else condition | {"observedGeneration": generation}
