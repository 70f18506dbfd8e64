"""A cluster at one moment, whether it came from a dump, a live cluster or a simulation."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any, get_args

from msgspec.structs import replace

from stowplan.model import karpenter, objects, use
from stowplan.model.dra import objects as dra

_SYSTEM_CLASSES = {
    name: objects.PriorityClass(name, value)
    for name, value in (("system-cluster-critical", 2_000_000_000), ("system-node-critical", 2_000_001_000))
}


@dataclass
class Snapshot:
    """Each kind of object by its key. `notes` say what the source lacked, for the user to read."""

    nodes: dict[str, objects.Node] = field(default_factory=dict)
    day_curves: dict[str, objects.DayCurves] = field(default_factory=dict)
    pods: dict[str, objects.Pod] = field(default_factory=dict)
    budgets: dict[str, objects.DisruptionBudget] = field(default_factory=dict)
    volumes: dict[str, objects.Volume] = field(default_factory=dict)
    claims: dict[str, objects.Claim] = field(default_factory=dict)
    csi_nodes: dict[str, objects.CsiNode] = field(default_factory=dict)
    storage_classes: dict[str, objects.StorageClass] = field(default_factory=dict)
    namespaces: dict[str, objects.Namespace] = field(default_factory=dict)
    priority_classes: dict[str, objects.PriorityClass] = field(default_factory=dict)
    workloads: dict[str, objects.Workload] = field(default_factory=dict)
    resources: dict[str, objects.Resource] = field(default_factory=dict)
    price_lists: dict[str, objects.PriceList] = field(default_factory=dict)
    node_pools: dict[str, karpenter.NodePool] = field(default_factory=dict)
    node_claims: dict[str, karpenter.NodeClaim] = field(default_factory=dict)
    device_classes: dict[str, dra.DeviceClass] = field(default_factory=dict)
    device_taint_rules: dict[str, dra.DeviceTaintRule] = field(default_factory=dict)
    resource_slices: dict[str, dra.ResourceSlice] = field(default_factory=dict)
    claim_templates: dict[str, dra.ResourceClaimTemplate] = field(default_factory=dict)
    resource_claims: dict[str, dra.ResourceClaim] = field(default_factory=dict)
    uses: dict[str, use.WorkloadUse] = field(default_factory=dict)
    pod_metrics: dict[str, use.PodMetrics] = field(default_factory=dict)
    vertical_autoscalers: dict[str, use.VerticalAutoscaler] = field(default_factory=dict)
    horizontal_autoscalers: dict[str, use.HorizontalAutoscaler] = field(default_factory=dict)
    limit_ranges: dict[str, use.LimitRange] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, records: Iterable[objects.Record]) -> "Snapshot":
        snapshot = cls()
        for record in records:
            snapshot.add(record)
        return snapshot

    def table(self, kind: type[objects.Record]) -> dict[str, Any]:
        """The dict that holds objects of this type."""
        table: dict[str, Any] = getattr(self, _TABLES[kind])
        return table

    def records(self) -> Iterator[objects.Record]:
        """Every object, nodes first."""
        for kind in _TABLES:
            yield from self.table(kind).values()

    def add(self, record: objects.Record) -> None:
        """Add an object, or replace the one with its key."""
        self.table(type(record))[record.key] = record

    def remove(self, record: objects.Record) -> None:
        self.table(type(record)).pop(record.key, None)

    def copy(self) -> "Snapshot":
        """A copy that later changes leave alone. The objects are immutable, and so are shared."""
        return Snapshot(**{each.name: getattr(self, each.name).copy() for each in fields(self)})

    def resources_of(self, kind: str) -> list[objects.Resource]:
        """The ElasticServices, PlacementPolicies, PodGroups or CronJobs."""
        return [each for each in self.resources.values() if each.kind == kind]

    def with_priority(self, pod: objects.Pod) -> objects.Pod:
        """The pod with its PriorityClass's value filled in, as the API server does at admission."""
        found = self.priority_classes.get(pod.priority_class) or _SYSTEM_CLASSES.get(pod.priority_class)
        if pod.priority or found is None:
            return pod
        return replace(pod, priority=found.value, preemption_policy=found.preemption_policy)

    def owner_of(self, owned: objects.Pod | objects.Workload) -> objects.Workload | None:
        """The object's controller, if it is a workload that the snapshot holds."""
        if owned.owner is None:
            return None
        return self.workloads.get(objects.workload_key(owned.owner.kind, owned.namespace, owned.owner.name))

    def workload_of(self, pod: objects.Pod) -> objects.Workload | None:
        """The outermost workload that the snapshot holds: a pod's Deployment rather than its ReplicaSet."""
        owner = self.owner_of(pod)
        return owner and (self.owner_of(owner) or owner)


_TABLES = {get_args(each.type)[1]: each.name for each in fields(Snapshot) if each.name != "notes"}
