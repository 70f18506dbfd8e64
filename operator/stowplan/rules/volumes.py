"""The rules of volumes: where a claim can be used, by how many pods, and how many a node can attach."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import product

from stowplan.model.indexes import Buckets
from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Claim, Node, Pod, Record, Volume
from stowplan.model.refusals import Refusal
from stowplan.model.selectors import NodeSelector, NodeTerm, Selector, selector_of
from stowplan.rules.base import PlacementRule
from stowplan.translation import ProblemBuilder

_ATTACHED = "attached to "  # with a driver's name, the resource that stands for its attach limit
_NO_PROVISIONER = ("", "kubernetes.io/no-provisioner")
# Before CSINodes, a node stated its attach limits among its allocatable resources.
_OLD_LIMITS = {
    "ebs.csi.aws.com": "attachable-volumes-aws-ebs",
    "pd.csi.storage.gke.io": "attachable-volumes-gce-pd",
    "disk.csi.azure.com": "attachable-volumes-azure-disk",
    "cinder.csi.openstack.org": "attachable-volumes-cinder",
}


def _suits(volume: Volume, claim: Claim) -> bool:
    """A volume that is reserved for the claim need not match its access modes or its selector."""
    alike = volume.volume_mode == claim.volume_mode and volume.attributes_class == claim.attributes_class
    if volume.size < claim.size or not alike:
        return False
    if volume.claim:
        return volume.claim == claim.key
    return volume.access_modes >= claim.access_modes and (not claim.selector or claim.selector.matches(volume.labels))


def _has_volumes(pod: Pod) -> bool:
    return bool(pod.claims or pod.constraints.inline_disks)


def _is_owner(pod: Pod, claim: Claim) -> bool:
    """Hand-written objects have no uid, so their names decide."""
    if claim.owner is None:
        return False
    return claim.owner.uid == pod.uid if claim.owner.uid and pod.uid else claim.owner.name == pod.name


def _terms(selectors: Iterable[NodeSelector]) -> list[NodeTerm]:
    """Terms of which a node meets one exactly if it matches all of the selectors."""
    terms = [NodeTerm()]
    for selector in selectors:
        terms = [
            NodeTerm(
                Selector(first.labels.requirements + second.labels.requirements),
                Selector(first.fields.requirements + second.fields.requirements),
            )
            for first in terms
            for second in selector.terms
        ]
    return terms


class _InReach(NodeTest, frozen=True):
    volumes: tuple[NodeSelector, ...]

    def selectors(self) -> tuple[NodeSelector, ...]:
        return self.volumes

    def refusal(self, node: Node) -> Refusal | None:
        for selector in self.volumes:
            if not selector.matches(node.key, node.labels):
                where = f"is only for nodes with {selector.terms[0]}" if len(selector.terms) == 1 else "is out of reach"
                return _out_of_reach(f"a volume {where}")
        return None


def _out_of_reach(text: str) -> Refusal:
    return Refusal("volume-reach", text, advice="use a volume that more nodes can reach")


class VolumesRule(PlacementRule):
    """Follows kube-scheduler's VolumeBinding, VolumeZone, VolumeRestrictions and NodeVolumeLimits plugins."""

    def start(self) -> None:
        self._objects = self.index.objects
        self.users: Buckets[str, str] = Buckets()  # the placed pods of each claim
        self._free: Buckets[str, str] = Buckets()  # the available volumes of each class
        self._unbound: Buckets[str, str] = Buckets()  # the unbound claims of each class

    def tracks(self, pod: Pod) -> bool:
        return _has_volumes(pod)

    def observe(self, old: Record | None, new: Record | None) -> None:
        for record, change in ((old, Buckets.discard), (new, Buckets.add)):
            if isinstance(record, Volume) and record.available:
                change(self._free, record.storage_class, record.key)
            elif isinstance(record, Claim) and not record.volume:
                change(self._unbound, record.storage_class, record.key)

    def record(self, pod: Pod, node: str, change: int) -> None:
        for claim in pod.claims:
            (self.users.add if change > 0 else self.users.discard)(claim, pod.key)

    def claims(self, pod: Pod) -> list[Claim]:
        return [self._objects.claims[key] for key in pod.claims if key in self._objects.claims]

    def prefilter(self, pod: Pod) -> Refusal | None:
        for key in pod.claims:
            if problem := self._problem(self._objects.claims.get(key)):
                advice = f"bind the claim {key}, or add pvc, pv and storageclasses to the dump"
                return Refusal("claim", f"its claim {key} {problem}", key, advice=advice)
        for key in (f"{pod.key}-{name}" for name in pod.ephemeral_volumes if not pod.placeholder):
            if key in pod.claims and not _is_owner(pod, self._objects.claims[key]):
                advice = f"delete the claim {key}, or rename the pod's ephemeral volume"
                return Refusal("claim", f"its claim {key} was not created for this pod", key, advice=advice)
        return None

    def needs_scheduler(self, pod: Pod) -> Refusal | None:
        """Only kube-scheduler can bind a claim that waits for its first pod."""
        key = next((claim.key for claim in self.claims(pod) if not claim.bound), None)
        return Refusal("claim", f"only kube-scheduler can bind its claim {key}", key) if key else None

    def _problem(self, claim: Claim | None) -> str | None:
        if claim is None:
            return "is not known"
        if claim.terminating or claim.lost:
            return "has lost its volume" if claim.lost else "is being deleted"
        if claim.bound:
            return (
                None if claim.volume in self._objects.volumes else f"has the volume {claim.volume}, which is not known"
            )
        kind = self._objects.storage_classes.get(claim.storage_class)
        if kind is None and claim.storage_class and not claim.volume:
            return f"is not bound, and its storage class {claim.storage_class} is not known"
        return None if kind and kind.waits_for_consumer and not claim.volume else "is not bound yet"

    def node_test(self, pod: Pod) -> NodeTest | None:
        if not pod.claims:
            return None
        return _InReach(tuple(dict.fromkeys(selector for claim in self.claims(pod) for selector in self._reach(claim))))

    def _reach(self, claim: Claim) -> Iterator[NodeSelector]:
        if claim.volume:
            volume = self._objects.volumes.get(claim.volume)
            if volume and volume.migration:  # Either form may hold. `filter` finds out which.
                yield NodeSelector((*_terms(volume.reach), *_terms(volume.migration.reach)))
            elif volume:
                yield from volume.reach
            return
        if claim.selected_node:
            yield NodeSelector((NodeTerm(fields=selector_of({"metadata.name": claim.selected_node})),))
        existing = [term for volume in self._offers(claim) for term in _terms(volume.reach)]
        yield NodeSelector(tuple(dict.fromkeys(existing + _terms(self._provisioned_on(claim)))))

    def _provisioned_on(self, claim: Claim) -> list[NodeSelector]:
        kind = self._objects.storage_classes.get(claim.storage_class)
        if kind is None or kind.provisioner in _NO_PROVISIONER:
            return [NodeSelector(())]
        return [kind.allowed_topologies] if kind.allowed_topologies else []

    def _offers(self, claim: Claim) -> list[Volume]:
        """The existing volumes that an unbound claim could take, smallest first."""
        if claim.selected_node:
            return []
        free = [self._objects.volumes[name] for name in self._free.at(claim.storage_class)]
        suitable = [volume for volume in free if _suits(volume, claim)]
        offers = [volume for volume in suitable if volume.claim] or suitable
        return sorted(offers, key=lambda volume: (volume.size, volume.key))

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        if not _has_volumes(pod):
            return None
        claims = self.claims(pod)
        for claim in claims:
            if refusal := self._beyond_migrated_reach(self._objects.volumes.get(claim.volume or ""), node):
                return refusal
            users = self.users.at(claim.key)
            if users and "ReadWriteOncePod" in claim.access_modes:
                return Refusal("volume-in-use", f"another pod uses its claim {claim.key}", blocker=next(iter(users)))
            if not claim.volume and any(self._node_of(user) != node.key for user in users):
                return _out_of_reach(f"its claim {claim.key} is being bound on another node")
        return self._no_free_volume(claims, node) or self._over_limit(pod, node)

    def _beyond_migrated_reach(self, volume: Volume | None, node: Node) -> Refusal | None:
        """The CSINode says whether the node uses the driver. Without one, the driver's label on the node does."""
        if volume is None or (migration := volume.migration) is None:
            return None
        csi_node = self._objects.csi_nodes.get(node.key)
        migrated = migration.plugin in csi_node.migrated_plugins if csi_node else migration.zone_label in node.labels
        return _InReach(migration.reach if migrated else volume.reach).refusal(node)

    def _no_free_volume(self, claims: list[Claim], node: Node) -> Refusal | None:
        """Hand out existing volumes, first to the claims of pods that are placed but not yet bound."""
        waiting = [claim for claim in claims if not claim.volume and claim.key not in self.users]
        taken: set[str] = set()
        for kind in {claim.storage_class for claim in waiting if claim.storage_class in self._free}:
            for key in self._unbound.at(kind):
                user = next(iter(self.users.at(key)), None)
                if user and (there := self._objects.nodes.get(self._node_of(user))):
                    self._take(self._objects.claims[key], there, taken)
        for claim in sorted(waiting, key=lambda claim: claim.size):
            provisioned = all(each.matches(node.key, node.labels) for each in self._provisioned_on(claim))
            if not self._take(claim, node, taken) and not provisioned:
                return _out_of_reach(f"no free volume suits its claim {claim.key}")
        return None

    def _node_of(self, key: str) -> str:
        return self.index.node_of(self.index.pods[key]) or ""

    def _take(self, claim: Claim, node: Node, taken: set[str]) -> bool:
        for volume in self._offers(claim):
            if volume.key not in taken and all(each.matches(node.key, node.labels) for each in volume.reach):
                taken.add(volume.key)
                return True
        return False

    def attachments(self, pod: Pod) -> set[tuple[str, str]]:
        """The driver and identity of each volume of the pod that counts towards an attach limit."""
        found = set(pod.constraints.inline_disks)
        for claim in self.claims(pod):
            if volume := self._objects.volumes.get(claim.volume or ""):
                found.add((volume.driver, volume.handle))
            elif kind := self._objects.storage_classes.get(claim.storage_class):
                found.add((kind.provisioner, claim.key))
        return {(driver, handle) for driver, handle in found if driver not in _NO_PROVISIONER}

    def attach_limit(self, node: Node, driver: str) -> int | None:
        csi_node = self._objects.csi_nodes.get(node.key)
        if csi_node and driver in csi_node.limits:
            return csi_node.limits[driver]
        return node.allocatable.get(_OLD_LIMITS.get(driver, f"attachable-volumes-csi-{driver}"))

    def _over_limit(self, pod: Pod, node: Node) -> Refusal | None:
        wanted = self.attachments(pod)
        limits = {driver: limit for driver, _ in wanted if (limit := self.attach_limit(node, driver)) is not None}
        if not limits:
            return None
        others = self.index.pods_on(node.key)
        attached = {each for other in others if _has_volumes(other) for each in self.attachments(other)}
        counts = Counter(driver for driver, _ in attached | wanted)
        for driver in sorted({driver for driver, _ in wanted - attached} & limits.keys()):
            if counts[driver] > limits[driver]:
                advice = "use fewer volumes, or nodes that can attach more"
                return Refusal("attach-limit", f"the node can attach no more {driver} volumes", driver, advice=advice)
        return None

    def constrain(self, builder: ProblemBuilder) -> None:
        """Each driver's attach limit is a resource. The other rules between pods are left to the exact filter."""
        classes = [each for each in builder.classes if _has_volumes(each.sample)]
        fixed = [(node, self.attachments(pod)) for pod, node in builder.fixed if _has_volumes(pod)] if classes else []
        uses = Counter(volume for _, volumes in fixed for volume in volumes)
        uses.update(volume for each in classes for volume in self.attachments(each.sample) for _ in each.pods)
        totals: Counter[str] = Counter()
        for each in classes:
            # A volume is attached once for all its pods on a node. A plan may count it for each pod; a bound may not.
            own = [volume for volume in self.attachments(each.sample) if uses[volume] == 1 or not builder.task.relaxed]
            each.size |= Counter(_ATTACHED + driver for driver, _ in sorted(own))
            totals.update(driver for driver, _ in own for _ in each.pods)
        taken = Counter((node, driver) for node, (driver, _) in {(node, v) for node, own in fixed for v in own})
        for (name, node), (driver, total) in product(builder.nodes.items(), totals.items()):
            limit = self.attach_limit(node, driver)
            builder.room[name][_ATTACHED + driver] = total if limit is None else limit - taken[name, driver]
