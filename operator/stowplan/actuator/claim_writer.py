"""Writes to ResourceClaims, in the order that kube-scheduler does. Each names the version that it read."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from http import HTTPStatus
from weakref import WeakValueDictionary

from stowplan.actuator.allocations import Choice, allocation_json, extended_claim
from stowplan.kube.client import PODS, RESOURCE_CLAIMS, Api, ApiError, Json
from stowplan.model.dra.objects import FINALIZER, ResourceClaim
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot

_TRIES = 5


class ClaimError(Exception):
    """A pod cannot have its devices now."""


def _path(claim: ResourceClaim, subresource: str | None = None) -> str:
    namespace, _, name = claim.key.partition("/")
    return RESOURCE_CLAIMS.path(namespace, name, subresource)


class ClaimWriter:
    """Its methods return the claim's resource version after them. They raise ApiError or ClaimError."""

    def __init__(self, api: Api, objects: Snapshot) -> None:
        self._api, self._objects = api, objects
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def reserve(self, claim: ResourceClaim, pod: Pod, choice: Choice | None = None) -> int:
        """Reserve the claim for the pod. If it has no allocation, it gets that of `choice`."""
        for attempt in range(1, _TRIES + 1):
            try:
                async with self._reading(claim) as found:
                    return _version(await self._reserve(claim, found, pod, choice))
            except ApiError as error:
                if error.status != HTTPStatus.CONFLICT or attempt == _TRIES:
                    raise
        raise AssertionError

    async def version(self, claim: ResourceClaim) -> int:
        async with self._reading(claim) as found:
            return _version(found)

    async def create_extended(self, claim: ResourceClaim, pod: Pod, choice: Choice) -> int:
        """Make the claim for the pod's extended resources, and tell the kubelet which container gets which device."""
        namespace, _, name = claim.key.partition("/")
        made = extended_claim(name, await self._api.get(PODS.path(namespace, pod.name)), choice)
        found = await self._api.post(RESOURCE_CLAIMS.path(namespace), made.body)
        status = {"extendedResourceClaimStatus": {"resourceClaimName": name, "requestMappings": made.mappings}}
        await self._api.patch(
            PODS.path(namespace, pod.name, "status"), {"metadata": {"uid": pod.uid}, "status": status}
        )
        allocation = allocation_json(found, choice, self._objects.device_classes, made.request_names)
        found["status"] = {"allocation": allocation, "reservedFor": [_consumer(pod)]}
        return _version(await self._api.put(_path(claim, "status"), found))

    async def release(self, claim: ResourceClaim, may_release: Callable[[set[str]], bool]) -> None:
        """Free the devices, if `may_release` agrees once it is given the UIDs for which the claim is reserved now."""
        async with self._reading(claim) as found:
            status = found.get("status") or {}
            if not may_release({each["uid"] for each in status.get("reservedFor") or ()}):
                return
            if status.get("allocation") is not None:
                found = await self._api.put(_path(claim, "status"), found | {"status": {}})
            if claim.extended:  # kube-scheduler refuses a pod that has one already.
                await self._api.delete(_path(claim), uid=found["metadata"]["uid"])

    @asynccontextmanager
    async def _reading(self, claim: ResourceClaim) -> AsyncIterator[Json]:
        async with self._locks.setdefault(claim.key, asyncio.Lock()):
            found = await self._api.get(_path(claim))
            if claim.uid not in ("", found["metadata"]["uid"]):
                raise ClaimError(f"the ResourceClaim {claim.key} has been replaced")
            yield found

    async def _reserve(self, claim: ResourceClaim, found: Json, pod: Pod, choice: Choice | None) -> Json:
        if found["metadata"].get("deletionTimestamp"):
            raise ClaimError(f"the ResourceClaim {claim.key} is being deleted")
        status = found.get("status") or {}
        consumers = status.get("reservedFor") or []
        if status.get("allocation") is None:
            if choice is None:
                raise ClaimError(f"the ResourceClaim {claim.key} has no devices")
            # Without the finalizer, the controller would not free the devices when the pod ends.
            if FINALIZER not in (finalizers := found["metadata"].setdefault("finalizers", [])):
                finalizers.append(FINALIZER)
                found = await self._api.put(_path(claim), found)
            status = {"allocation": allocation_json(found, choice, self._objects.device_classes)}
        elif any(each["uid"] == pod.uid for each in consumers):
            return found
        status["reservedFor"] = [*consumers, _consumer(pod)]
        return await self._api.put(_path(claim, "status"), found | {"status": status})


def _consumer(pod: Pod) -> Json:
    return {"resource": "pods", "name": pod.name, "uid": pod.uid}


def _version(found: Json) -> int:
    return int(found["metadata"]["resourceVersion"])
