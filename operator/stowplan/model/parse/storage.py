"""Reads volumes, claims, storage classes and attach limits."""

from collections.abc import Iterable, Iterator
from typing import Literal

import msgspec
from msgspec.structs import replace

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
# Under CSI migration, these drivers' own labels take the place of the zone label in a volume's node affinity.
_DRIVER_ZONES = {
    "kubernetes.io/aws-ebs": "topology.ebs.csi.aws.com/zone",
    "kubernetes.io/cinder": "topology.cinder.csi.openstack.org/zone",
    "kubernetes.io/gce-pd": "topology.gke.io/zone",
}
_INLINE_PLUGINS = {
    "aws_elastic_block_store": "kubernetes.io/aws-ebs",
    "azure_disk": "kubernetes.io/azure-disk",
    "cinder": "kubernetes.io/cinder",
    "gce_persistent_disk": "kubernetes.io/gce-pd",
    "portworx_volume": "kubernetes.io/portworx-volume",
}
_ZONE, _BETA_ZONE = "topology.kubernetes.io/zone", "failure-domain.beta.kubernetes.io/zone"
_BETA_REGION = "failure-domain.beta.kubernetes.io/region"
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
    volume_attributes_class_name: str | None = None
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

    def plugin(self) -> str:
        """The name of its built-in type, if a CSI driver now serves that."""
        used = (name for name in _MIGRATED if getattr(self, name.removeprefix("kubernetes.io/").replace("-", "_")))
        return next(used, "")


class _Phase(wire.Wire):
    phase: str | None = None


class Volume(wire.Wire):
    metadata: wire.Metadata
    spec: _VolumeSpec
    status: _Phase | None = None


def _zone_names(label: str) -> frozenset[str]:
    return frozenset(zone.strip() for zone in label.split("__"))


def _zones(labels: Labels) -> Iterator[NodeSelector]:
    """A volume's zone labels as node selectors. They do not bind a node that has no zone label at all."""
    for key, successor in _ZONE_LABELS.items():
        zones = _zone_names(labels.get(key, ""))
        if "" not in zones:
            same = Selector((Requirement(key, "In", zones),))
            renamed = Selector((Requirement(key, "DoesNotExist"), Requirement(successor, "In", zones)))
            yield NodeSelector((NodeTerm(same), NodeTerm(renamed), _NO_ZONE))


def _migration(plugin: str, terms: list[NodeTerm], labels: Labels) -> objects.CsiMigration | None:
    """Translates the volume's topology as kube-scheduler does. The zone in its affinity counts before its labels."""
    keys = {each.key for term in terms for each in term.labels.requirements}
    zone = next((key for source in (keys, labels) for key in (_ZONE, _BETA_ZONE) if key in source), None)
    if plugin not in _DRIVER_ZONES or zone is None:
        return None
    renamed = {zone: _DRIVER_ZONES[plugin]} | ({_BETA_REGION: _ZONE_LABELS[_BETA_REGION]} if zone == _BETA_ZONE else {})
    added = () if zone in keys else (Requirement(zone, "In", _zone_names(labels[zone])),)
    translated = (
        tuple(replace(each, key=renamed.get(each.key, each.key)) for each in term.labels.requirements + added)
        for term in terms or [NodeTerm()]
    )
    affinity = NodeSelector(tuple(NodeTerm(Selector(each)) for each in translated))
    return objects.CsiMigration(plugin, _DRIVER_ZONES[plugin], (affinity, *_zones(labels)))


def inline_disks(volumes: Iterable[wire.PodVolume]) -> tuple[tuple[str, str], ...]:
    """The CSI driver and identity of each of a pod's own disks that counts towards an attach limit."""
    return tuple(
        (_MIGRATED[plugin], (disk.volume_id or "").rpartition("/")[2] or disk.pd_name or disk.disk_uri or "")
        for each in volumes
        for field, plugin in _INLINE_PLUGINS.items()
        if (disk := getattr(each, field))
    )


def volume(source: Volume) -> objects.Volume:
    meta, spec, labels = source.metadata, source.spec, metadata.labels(source.metadata)
    affinity = metadata.node_selector(spec.node_affinity.required if spec.node_affinity else None)
    stated = affinity.terms if affinity else ()
    terms = [NodeTerm(term.labels) for term in stated]  # kube-scheduler shows a volume only the node's labels.
    reference, plugin = spec.claim_ref, spec.plugin()
    phase = (source.status.phase if source.status else None) or "Available"
    return objects.Volume(
        key=meta.name,
        reach=(*([NodeSelector(tuple(terms))] if affinity else []), *_zones(labels)),
        driver=spec.csi.driver if spec.csi else _MIGRATED.get(plugin, ""),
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
        attributes_class=spec.volume_attributes_class_name or "",
        migration=_migration(plugin, terms, labels),
        has_match_fields=any(term.fields.requirements for term in stated),
    )


class _ClaimSpec(wire.Wire):
    volume_name: str | None = None
    storage_class_name: str | None = None
    access_modes: list[str] | None = None
    volume_mode: str | None = None
    volume_attributes_class_name: str | None = None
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
        attributes_class=spec.volume_attributes_class_name or "",
        owner=metadata.controller(meta),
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
    limits = share({name: count for name, count in counts.items() if count is not None})
    migrated = metadata.annotations(source.metadata).get("storage.alpha.kubernetes.io/migrated-plugins", "")
    return objects.CsiNode(source.metadata.name, limits, frozenset(migrated.split(",")))
