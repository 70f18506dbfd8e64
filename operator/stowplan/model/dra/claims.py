"""Which ResourceClaims each pod uses, and which claims hold each device."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from stowplan.model.dra.objects import ClaimSpec, DeviceId, ResourceClaim
from stowplan.model.indexes import Buckets
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot

_TEMPLATE = " (template)"


class Use(NamedTuple):
    """One entry of a pod's `spec.resourceClaims`."""

    name: str
    claim: ResourceClaim | None
    spec: ClaimSpec | None  # what the pod asks for or, if it is bound, what its replacement would
    shared: bool  # the pod names the claim, which so outlasts it, rather than a template
    source: str  # the key of that claim or template


class ClaimIndex:
    def __init__(self, objects: Snapshot) -> None:
        self._objects = objects
        self.is_ours: Callable[[Pod], bool] = lambda pod: True  # the catalog's, set by the ClusterState
        self._users: Buckets[str, str] = Buckets()  # by claim or template: the pods that have not finished
        self._holders: Buckets[DeviceId, str] = Buckets()
        self._extended: dict[str, str] = {}  # by pod: the claim for its extended resources
        self._orphans: set[str] = set()  # the claims whose own pod we saw go

    def pod_changed(self, old: Pod | None, new: Pod | None) -> None:
        if old and not old.placeholder:
            for key in _claim_keys(old):
                self._users.discard(key, old.key)
            if new is None or new.uid != old.uid:
                self._orphans.update(claim.key for claim in self.own_claims(old) if claim.owner)
        if new and not (new.placeholder or new.finished):
            for key in _claim_keys(new):
                self._users.add(key, new.key)

    def claim_changed(self, old: ResourceClaim | None, new: ResourceClaim | None) -> None:
        if old:
            for device in devices_of(old):
                self._holders.discard(device, old.key)
            if self._extended.get(_owner_key(old)) == old.key:
                del self._extended[_owner_key(old)]
            if new is None or new.uid != old.uid:
                self._orphans.discard(old.key)
        if new:
            for device in devices_of(new):
                self._holders.add(device, new.key)
            if new.extended and new.deleted is None:
                self._extended[_owner_key(new)] = new.key

    def uses(self, pod: Pod) -> list[Use]:
        claims, found = self._objects.resource_claims, []
        for each in pod.constraints.device_claims:
            key = f"{pod.namespace}/{each.claim or each.template}"
            if each.claim:
                claim = claims.get(key)
                found.append(Use(each.name, claim, claim.spec if claim else None, True, key))
            elif (name := pod.resource_claims.get(each.name)) != "":  # The controller may find that none is needed.
                claim = self._own(pod, f"{pod.namespace}/{name}") if name else None
                asking = (None if pod.node_name else claim) or self._objects.claim_templates.get(key)
                found.append(Use(each.name, claim, asking.spec if asking else None, False, key))
        return found

    def extended_claim(self, pod: Pod) -> ResourceClaim | None:
        return self._own(pod, self._extended.get(pod.key, ""))

    def own_claims(self, pod: Pod) -> list[ResourceClaim]:
        """Those that were made for the pod, and end with it."""
        found = (*(each.claim for each in self.uses(pod) if not each.shared), self.extended_claim(pod))
        return [claim for claim in found if claim]

    def all_claims(self, pod: Pod) -> list[ResourceClaim]:
        return [claim for claim in (*(each.claim for each in self.uses(pod)), self.extended_claim(pod)) if claim]

    def users(self, claim: ResourceClaim) -> list[Pod]:
        pods = [self._objects.pods[key] for key in self._users.at(claim.key)]
        owner = self.owner(claim)
        return [*pods, owner] if owner and not owner.finished and owner not in pods else pods

    def users_of_template(self, key: str) -> list[Pod]:
        return [self._objects.pods[each] for each in self._users.at(key + _TEMPLATE)]

    def owner(self, claim: ResourceClaim) -> Pod | None:
        pod = self._objects.pods.get(_owner_key(claim))
        return pod if pod and _is_owner(pod, claim) else None

    def first_user(self, pod: Pod, claim: ResourceClaim) -> Pod:
        """Of the waiting pods that share a claim, the one whose placement decides its devices.

        Our pods follow only each other, since another scheduler may never place its own.
        """
        rivals = (each for each in self.users(claim) if each.pending and not each.gates)
        alike = (each for each in rivals if self.is_ours(each) == self.is_ours(pod))
        return min(alike, key=lambda each: (each.created or 0, each.key), default=pod)

    def holders(self, device: DeviceId) -> list[ResourceClaim]:
        return [self._objects.resource_claims[key] for key in sorted(self._holders.at(device))]

    def goes_with_its_pod(self, claim: ResourceClaim) -> bool:
        """Whether its devices count only where its pod is: that is bound, or has ended so that they are being freed."""
        if len(claim.reserved_for) > 1:
            return False
        pod = self.owner(claim)
        return not pod.pending if pod else claim.key in self._orphans

    def _own(self, pod: Pod, key: str) -> ResourceClaim | None:
        """A copy of a pod, such as a placeholder, names the claims of the original."""
        claim = None if pod.placeholder else self._objects.resource_claims.get(key)
        return claim if claim and (claim.owner is None or _is_owner(pod, claim)) else None


def devices_of(claim: ResourceClaim | None) -> Collection[DeviceId]:
    return {each.id for each in claim.allocation.devices} if claim and claim.allocation else ()


def _is_owner(pod: Pod, claim: ResourceClaim) -> bool:
    return _owner_key(claim) == pod.key and claim.owner is not None and claim.owner.uid in ("", pod.uid)


def _owner_key(claim: ResourceClaim) -> str:
    return f"{claim.key.partition('/')[0]}/{claim.owner.name}" if claim.owner and claim.owner.kind == "Pod" else ""


def _claim_keys(pod: Pod) -> Iterator[str]:
    names = {*(each.claim for each in pod.constraints.device_claims), *pod.resource_claims.values()}
    names |= {each.template + _TEMPLATE for each in pod.constraints.device_claims if each.template}
    return (f"{pod.namespace}/{name}" for name in names if name)
