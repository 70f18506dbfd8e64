"""The DeviceSource for DRA: what the slices offer, what each pod's claims ask for, and what claims already hold."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from stowplan.model.devices import Allocation, Device, DeviceRequest, DeviceSource
from stowplan.model.dra.claims import ClaimIndex, Use, devices_of
from stowplan.model.dra.inventory import SEVERAL_NODES, Inventory
from stowplan.model.dra.objects import (
    ClaimRequest,
    DeviceClass,
    DeviceTaintRule,
    ResourceClaim,
    ResourceClaimTemplate,
    ResourceSlice,
)
from stowplan.model.dra.requests import SOURCE, DraRequest, alternatives_of, request_of, thousandths
from stowplan.model.frozen import EMPTY, Resources, share
from stowplan.model.node_devices import NodeDevices
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.placement_index import PlacementIndex

EXTENDED = ""  # stands for a pod's own name for a claim, where the claim is for its extended resources
_IMPLICIT_RESOURCE = "deviceclass.resource.kubernetes.io/"
_CONSULTED = (Pod, Node, DeviceClass, DeviceTaintRule, ResourceSlice, ResourceClaim, ResourceClaimTemplate)
_NO_CLASSES = "device claims of no known DeviceClass"


class Needs(NamedTuple):
    requests: tuple[DraRequest, ...] = ()
    unmodelled: str = ""  # what only kube-scheduler can decide, as in "it uses ..."
    missing: str = ""  # why nobody can give it devices


_NOTHING = Needs()


@lru_cache(maxsize=4096)
def _extended(requests: Resources) -> tuple[str, ...]:
    return tuple(sorted(name for name in requests if "/" in name))


class DraSource(DeviceSource):
    name = SOURCE

    def __init__(self, index: PlacementIndex) -> None:
        super().__init__(index)
        self.inventory, self.claims = Inventory(index.objects), ClaimIndex(index.objects)
        self.waiting: set[str] = set()  # the pending pods that may want devices, of any scheduler
        self._serving: dict[str, DeviceClass] = {}  # by extended resource
        # By pod, with the version that each is for. The planner asks these of the same pods again and again.
        self._needs: dict[str, tuple[Pod, Needs]] = {}
        self._shown: dict[str, tuple[Pod, str, tuple[Allocation, ...] | None]] = {}
        self._implicit: set[str] = set()  # the resources named after a class that pods have asked for

    def tracks(self, pod: Pod) -> bool:
        return bool(pod.constraints.device_claims or _extended(pod.constraints.requests))

    def concerns(self, pod: Pod) -> bool:
        """Whether the pod has claims, or asks for a resource that a DeviceClass serves."""
        return bool(pod.constraints.device_claims or (self._serving and self.served(pod)))

    def served(self, pod: Pod, node: Node | None = None) -> dict[str, DeviceClass]:
        """The pod's extended resources that a DeviceClass serves. A node that lists one serves it itself."""
        names = (name for name in _extended(pod.requests) if not (node and name in node.allocatable))
        return {name: self._serving[name] for name in names if name in self._serving}

    def observe(self, old: Record | None, new: Record | None) -> Iterable[str]:
        if (record := new or old) and (self._needs or self._shown):
            self._forget_answers(record)
        match record:
            case Pod():
                return self._pod_changed(record, *(each if isinstance(each, Pod) else None for each in (old, new)))
            case ResourceClaim():
                claims = [each if isinstance(each, ResourceClaim) else None for each in (old, new)]
                self.claims.claim_changed(*claims)
                return {node for claim in claims if claim for node in self._nodes_of(claim)}
            case ResourceSlice():
                slices = [each if isinstance(each, ResourceSlice) else None for each in (old, new)]
                return (
                    list(self.index.nodes)
                    if SEVERAL_NODES in (nodes := self.inventory.slice_changed(*slices))
                    else nodes
                )
            case Node() if record.key in self.inventory.nodes:
                same = isinstance(old, Node) and new is not None and old.allocatable == record.allocatable
                return () if same else self.inventory.forget([record.key])
            case DeviceTaintRule():
                return self.inventory.forget(self.inventory.nodes)
            case DeviceClass():
                classes = self.index.objects.device_classes.values()
                self._serving = {_IMPLICIT_RESOURCE + each.key: each for each in classes}
                for each in sorted(classes, key=lambda each: (-each.created, each.key)):  # The newest serves.
                    self._serving.setdefault(each.extended_resource or _IMPLICIT_RESOURCE + each.key, each)
                return list(self.index.nodes)
            case ResourceClaimTemplate():
                return filter(None, map(self.index.node_of, self.claims.users_of_template(record.key)))
        return ()

    def devices(self, node: Node) -> tuple[Device, ...]:
        return self.inventory.devices(node.key)

    def counters(self, node: Node) -> Resources:
        return self.inventory.counters(node.key)

    def resources(self, node: Node) -> Resources:
        if not self._serving or not (
            devices := self.inventory.devices(node.key) + self.inventory.devices(SEVERAL_NODES)
        ):
            return EMPTY
        names = (name for name in self._serving if name not in node.allocatable)
        wanted = (name for name in names if name in self._implicit or not name.startswith(_IMPLICIT_RESOURCE))
        return share({name: most for name in wanted if (most := sum(map(self._request(name, 1).most_on, devices)))})

    def requests(self, pod: Pod) -> tuple[DeviceRequest, ...]:
        return self.needs(pod).requests

    def needs(self, pod: Pod) -> Needs:
        if not self.concerns(pod):
            return _NOTHING
        if (known := self._needs.get(pod.key)) is None or known[0] is not pod:
            known = self._needs[pod.key] = pod, self._read_needs(pod)
        return known[1]

    def _read_needs(self, pod: Pod) -> Needs:
        if not self.index.objects.device_classes:
            return Needs(unmodelled=_NO_CLASSES)
        parts = [self._needs_of(pod, use) for use in self.claims.uses(pod)]
        requests = [each for part in parts for each in part.requests]
        requests += [self._request(name, pod.requests[name]) for name in self.served(pod)]
        unmodelled = next((part.unmodelled for part in parts if part.unmodelled), "") or self._obstacle(requests)
        missing = next((part.missing for part in parts if part.missing), "")
        return Needs(() if unmodelled else tuple(requests), unmodelled, missing)

    def shown(self, pod: Pod, node: str) -> tuple[Allocation, ...] | None:
        if pod.node_name not in (None, node) or not self.index.objects.resource_claims:
            return None
        if (known := self._shown.get(pod.key)) is None or known[0] is not pod or known[1] != node:
            known = self._shown[pod.key] = pod, node, self._read_shown(pod, node)
        return known[2]

    def _read_shown(self, pod: Pod, node: str) -> tuple[Allocation, ...] | None:
        found = self.index.nodes.get(node)
        here = [claim for claim in self.claims.all_claims(pod) if found and claim.is_on(found)]
        if not here or (pod.node_name is None and any(self._is_open(pod, use, here) for use in self.claims.uses(pod))):
            return None
        return tuple(each for claim in here for each in self._allocations(claim, node))

    def held(self, node: str) -> Iterable[Allocation]:
        kept = (claim for claim in self._claims_on(node) if not self.claims.goes_with_its_pod(claim))
        return [each for claim in kept for each in self._allocations(claim, node)]

    def rivals(self, claim: ResourceClaim) -> list[ResourceClaim]:
        """The other claims with which this one's allocation cannot stand, whichever pods they are for."""
        devices = devices_of(claim)
        others = {each.key: each for device in devices for each in self.claims.holders(device) if each.key != claim.key}
        whole = {
            device.id
            for each in (claim, *others.values())
            for device in (each.allocation.devices if each.allocation else ())
            if device.consumed is None and device.id in devices
        }
        if taken := [each for each in others.values() if not whole.isdisjoint(devices_of(each))]:
            return taken
        for node in {self.inventory.node_of.get(device) for device in devices} - {None}:
            neighbours = [each for each in self._claims_on(node or "") if each.key != claim.key]
            in_use = [found for each in neighbours for found in self._allocations(each, node or "")]
            state = NodeDevices(self.inventory.devices(node or ""), self.inventory.counters(node or ""), in_use)
            if not state.admits(tuple(self._allocations(claim, node or ""))):
                return list(others.values()) or neighbours
        return []

    def _needs_of(self, pod: Pod, use: Use) -> Needs:
        kind, claim = "ResourceClaim" if use.shared else "ResourceClaimTemplate", use.claim
        if use.spec is None:
            return Needs(missing=f"its {kind} {use.source} is not known")
        if claim and claim.deleted is not None and (use.shared or pod.node_name is None):
            return Needs(missing=f"its ResourceClaim {claim.key} is being deleted")
        if use.shared and claim and claim.allocation:
            return Needs(unmodelled=claim.allocation.unmodelled)
        classes, requests = self.index.objects.device_classes, []
        for options in use.spec.requests:
            if unknown := [each.device_class for each in options if each.device_class not in classes]:
                return Needs(missing=f"its DeviceClass {unknown[0]} is not known")
            requests.append(
                request_of(use.name, tuple((each, classes[each.device_class].selectors) for each in options))
            )
        if use.shared and claim and self.claims.first_user(pod, claim).key != pod.key:
            return Needs(unmodelled=use.spec.unmodelled or self._obstacle(requests))
        return Needs(tuple(requests), use.spec.unmodelled)

    def _forget_answers(self, changed: Record) -> None:
        if isinstance(changed, Pod) and not any(each.claim for each in changed.constraints.device_claims):
            self._needs.pop(changed.key, None)
            self._shown.pop(changed.key, None)
        elif isinstance(changed, _CONSULTED):
            self._needs, self._shown = {}, {}

    def _request(self, resource: str, count: int) -> DraRequest:
        served_by = self._serving[resource]
        return request_of(EXTENDED, ((ClaimRequest(resource, served_by.key, count), served_by.selectors),), resource)

    def _obstacle(self, requests: list[DraRequest]) -> str:
        found = (self.inventory.obstacle(each) for request in requests for each in alternatives_of(request))
        return next(filter(None, found), "")

    def _is_open(self, pod: Pod, use: Use, here: list[ResourceClaim]) -> bool:
        """Whether devices must still be chosen for it."""
        return bool(self._needs_of(pod, use).requests) if use.shared else use.claim not in here

    def _claims_on(self, node: str) -> Iterable[ResourceClaim]:
        devices = self.inventory.devices(node)
        return {claim.key: claim for each in devices for claim in self.claims.holders(each.published.id)}.values()

    def _allocations(self, claim: ResourceClaim, node: str) -> Iterator[Allocation]:
        # A request may have two equal shares of one device, which must not count as one.
        for number, each in enumerate(claim.allocation.devices if claim.allocation else ()):
            if self.inventory.node_of.get(each.id) == node:
                amounts = None if each.consumed is None else thousandths(each.consumed)
                yield Allocation(str(each.id), amounts, each.request, f"{claim.key}#{number}")

    def _nodes_of(self, claim: ResourceClaim) -> set[str]:
        """Where its devices are, and where its pods are."""
        nodes = {
            *map(self.inventory.node_of.get, devices_of(claim)),
            *map(self.index.node_of, self.claims.users(claim)),
        }
        return {node for node in nodes if node}

    def _pod_changed(self, pod: Pod, old: Pod | None, new: Pod | None) -> set[str]:
        self.claims.pod_changed(old, new)
        if new and new.pending and not new.placeholder and self.tracks(new):
            self.waiting.add(pod.key)
        else:
            self.waiting.discard(pod.key)
        named = {name for name in _extended(pod.requests) if name.startswith(_IMPLICIT_RESOURCE)}
        if not named <= self._implicit:
            self._implicit |= named
            return set(self.index.nodes)
        if not self.index.objects.resource_claims:
            return set()
        pods = [each for each in (old, new) if each]
        shared = [use.claim for use in self.claims.uses(pod) if use.shared and use.claim and not use.claim.allocation]
        claims = [*shared, *(claim for each in pods for claim in self.claims.own_claims(each))]
        return {node for claim in claims for node in self._nodes_of(claim)}
