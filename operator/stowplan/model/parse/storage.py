"""Reads volumes, claims, storage classes and attach limits."""

from collections.abc import Iterator
from typing import Literal

import msgspec

from stowplan.model import objects, quantity
from stowplan.model.frozen import Labels, share
from stowplan.model.parse import metadata, wire
from stowplan.model.selectors import NOTHING, NodeSelector, NodeTerm, Requirement, Selector

_CLASS_ANNOTATION = "volume.beta.kubernetes.io/storage-class"
# The CSI drivers that now serve the built-in disk types, and whose attach limits therefore count them.
_MIGRATED = {
    "kubernetes.io/aws-ebs": "ebs.csi.aws.com",
    "kubernetes.io/azure-disk": "disk.csi.azure.com",
    "kubernetes.io/cinder": "cinder.csi.openstack.org",
    "kubernetes.io/gce-pd": "pd.csi.storage.gke.io",
    "kubernetes.io/portworx-volume": "pxd.portworx.com",
    "kubernetes.io/vsphere-volume": "csi.vsphere.vmware.com",
}
# The labels by which a volume names its zones, each with the label that newer nodes carry in its place.
_ZONE_LABELS = {
    f"{prefix}.kubernetes.io/{level}": f"topology.kubernetes.io/{level}"
    for prefix in ("failure-domain.beta", "topology")
    for level in ("zone", "region")
}
_NO_ZONE = NodeTerm(Selector(tuple(Requirement(key, "DoesNotExist") for key in _ZONE_LABELS)))


def _size(quantities: wire.Quantities, field: str) -> int:
    return quantity.rounded(quantity.exact(quantities, field)).get("storage", 0)


class _Csi(wire.Wire):
    driver: str
    volume_handle: str | None = None


class _VolumeAffinity(wire.Wire):
    required: wire.NodeSelector | None = None


class _ClaimReference(wire.Wire):
    namespace: str | None = None
    name: str | None = None


class _VolumeSpec(wire.Wire):
    capacity: wire.Quantities = None
    access_modes: list[str] | None = None
    storage_class_name: str | None = None
    volume_mode: str | None = None
    claim_ref: _ClaimReference | None = None
    node_affinity: _VolumeAffinity | None = None
    csi: _Csi | None = None
    host_path: wire.Present | None = None
    local: wire.Present | None = None
    aws_ebs: wire.Present | None = msgspec.field(default=None, name="awsElasticBlockStore")
    azure_disk: wire.Present | None = None
    cinder: wire.Present | None = None
    gce_pd: wire.Present | None = msgspec.field(default=None, name="gcePersistentDisk")
    portworx_volume: wire.Present | None = None
    vsphere_volume: wire.Present | None = None

    def driver(self) -> str:
        if self.csi:
            return self.csi.driver
        used = (name for name in _MIGRATED if getattr(self, name.removeprefix("kubernetes.io/").replace("-", "_")))
        return _MIGRATED.get(next(used, ""), "")


class _Phase(wire.Wire):
    phase: str | None = None


class Volume(wire.Wire):
    metadata: wire.Metadata
    spec: _VolumeSpec
    status: _Phase | None = None


def _zones(labels: Labels) -> Iterator[NodeSelector]:
    """A volume's zone labels as node selectors. They do not bind a node that has no zone label at all."""
    for key, successor in _ZONE_LABELS.items():
        zones = frozenset(zone.strip() for zone in labels.get(key, "").split("__"))
        if "" not in zones:
            same = Selector((Requirement(key, "In", zones),))
            renamed = Selector((Requirement(key, "DoesNotExist"), Requirement(successor, "In", zones)))
            yield NodeSelector((NodeTerm(same), NodeTerm(renamed), _NO_ZONE))


def volume(source: Volume) -> objects.Volume:
    meta, spec, labels = source.metadata, source.spec, metadata.labels(source.metadata)
    affinity = metadata.node_selector(spec.node_affinity.required if spec.node_affinity else None)
    reference = spec.claim_ref
    phase = (source.status.phase if source.status else None) or "Available"
    return objects.Volume(
        key=meta.name,
        reach=(*([affinity] if affinity else []), *_zones(labels)),
        driver=spec.driver(),
        handle=(spec.csi.volume_handle if spec.csi else None) or meta.name,
        local=bool(spec.host_path or spec.local),
        storage_class=metadata.annotations(meta).get(_CLASS_ANNOTATION, spec.storage_class_name or ""),
        size=_size(spec.capacity, "spec.capacity"),
        access_modes=frozenset(spec.access_modes or ()),
        volume_mode=spec.volume_mode or "Filesystem",
        labels=labels,
        claim=f"{reference.namespace or 'default'}/{reference.name}" if reference else None,
        bound=phase == "Bound",
        available=phase == "Available" and meta.deletion_timestamp is None,
    )


class _ClaimSpec(wire.Wire):
    volume_name: str | None = None
    storage_class_name: str | None = None
    access_modes: list[str] | None = None
    volume_mode: str | None = None
    selector: wire.LabelSelector | None = None
    resources: wire.Requested | None = None


class Claim(wire.Wire):
    metadata: wire.Metadata
    spec: _ClaimSpec
    status: _Phase | None = None


def claim(source: Claim) -> objects.Claim:
    meta, spec, annotations = source.metadata, source.spec, metadata.annotations(source.metadata)
    phase = source.status.phase if source.status else None
    return objects.Claim(
        key=metadata.key(meta),
        volume=spec.volume_name or None,
        bound=bool(spec.volume_name) and phase != "Pending",
        storage_class=annotations.get(_CLASS_ANNOTATION, spec.storage_class_name or ""),
        size=_size(spec.resources.requests if spec.resources else None, "spec.resources.requests"),
        access_modes=frozenset(spec.access_modes or ()),
        volume_mode=spec.volume_mode or "Filesystem",
        selector=metadata.selector(spec.selector) if spec.selector else None,
        selected_node=annotations.get("volume.kubernetes.io/selected-node"),
        lost=phase == "Lost",
        terminating=meta.deletion_timestamp is not None,
    )


class _TopologyLabel(wire.Expression):
    operator: Literal["In"] = "In"


class _TopologyTerm(wire.Wire):
    match_label_expressions: list[_TopologyLabel] | None = None

    def node_term(self) -> NodeTerm:
        wanted = metadata.requirements(self.match_label_expressions)
        return NodeTerm(Selector(wanted) if wanted else NOTHING)


class StorageClass(wire.Wire):
    metadata: wire.Metadata
    provisioner: str = ""
    volume_binding_mode: str | None = None
    allowed_topologies: list[_TopologyTerm] | None = None


def storage_class(source: StorageClass) -> objects.StorageClass:
    terms = tuple(term.node_term() for term in source.allowed_topologies or ())
    return objects.StorageClass(
        key=source.metadata.name,
        provisioner=_MIGRATED.get(source.provisioner, source.provisioner),
        waits_for_consumer=source.volume_binding_mode == "WaitForFirstConsumer",
        allowed_topologies=NodeSelector(terms) if terms else None,
    )


class _Allocatable(wire.Wire):
    count: wire.Count | None = None


class _Driver(wire.Wire):
    name: str
    allocatable: _Allocatable | None = None


class _CsiNodeSpec(wire.Wire):
    drivers: list[_Driver] | None = None


class CsiNode(wire.Wire):
    metadata: wire.Metadata
    spec: _CsiNodeSpec | None = None


def csi_node(source: CsiNode) -> objects.CsiNode:
    drivers = (source.spec.drivers if source.spec else None) or ()
    counts = {each.name: each.allocatable.count for each in drivers if each.allocatable}
    return objects.CsiNode(source.metadata.name, share({name: n for name, n in counts.items() if n is not None}))
