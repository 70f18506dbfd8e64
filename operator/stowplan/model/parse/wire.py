"""The fields that we read, as the API writes them. The decoder skips all others, environments among them.

Nearly every field may be null, which Kubernetes takes as absent.
"""

from datetime import datetime
from typing import Annotated, Literal

import msgspec

from stowplan.model.quantity import Quantity

Quantities = dict[str, Quantity] | None
Int32 = Annotated[int, msgspec.Meta(ge=-(2**31), lt=2**31)]
Count = Annotated[int, msgspec.Meta(ge=0, lt=2**31)]
Positive = Annotated[int, msgspec.Meta(ge=1, lt=2**31)]
Seconds = Annotated[int, msgspec.Meta(ge=-(2**62), le=2**62)]
Name = Annotated[str, msgspec.Meta(min_length=1)]
CountOrPercent = Count | Annotated[str, msgspec.Meta(pattern=r"^[0-9]{1,9}%?\Z")] | None


class Wire(msgspec.Struct, rename="camel", omit_defaults=True, gc=False):
    pass


class OwnerReference(Wire):
    kind: str
    name: str
    uid: str | None = None
    api_version: str | None = None
    controller: bool | None = None


class TemplateMetadata(Wire):
    labels: dict[str, str | None] | None = None
    annotations: dict[str, msgspec.Raw] | None = None


class Metadata(TemplateMetadata, kw_only=True):
    name: Name
    namespace: str | None = None
    uid: str | None = None
    resource_version: str | int | None = None
    generation: int | None = None
    owner_references: list[OwnerReference] | None = None
    creation_timestamp: datetime | None = None
    deletion_timestamp: datetime | None = None


class Condition(Wire):
    type: str
    status: str | bool | None = None  # YAML reads an unquoted True as a boolean
    reason: str | None = None
    message: str | None = None


class Expression(Wire):
    key: str
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    values: list[str] | None = None


class LabelSelector(Wire):
    match_labels: dict[str, str] | None = None
    match_expressions: list[Expression] | None = None


class NodeExpression(Wire):
    key: str
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist", "Gt", "Lt"]
    values: list[str] | None = None


class NodeSelectorTerm(Wire):
    match_expressions: list[NodeExpression] | None = None
    match_fields: list[NodeExpression] | None = None


class NodeSelector(Wire):
    node_selector_terms: list[NodeSelectorTerm] | None = None


class PreferredNodeTerm(Wire):
    weight: Int32
    preference: NodeSelectorTerm


_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
_PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"


class NodeAffinity(Wire):
    required: NodeSelector | None = msgspec.field(default=None, name=_REQUIRED)
    preferred: list[PreferredNodeTerm] | None = msgspec.field(default=None, name=_PREFERRED)


class PodAffinityTerm(Wire):
    topology_key: str = ""
    label_selector: LabelSelector | None = None
    namespaces: list[str] | None = None
    namespace_selector: LabelSelector | None = None
    match_label_keys: list[str] | None = None
    mismatch_label_keys: list[str] | None = None


class WeightedPodTerm(Wire):
    weight: Int32
    pod_affinity_term: PodAffinityTerm


class PodAffinity(Wire):
    required: list[PodAffinityTerm] | None = msgspec.field(default=None, name=_REQUIRED)
    preferred: list[WeightedPodTerm] | None = msgspec.field(default=None, name=_PREFERRED)


class Affinity(Wire):
    node_affinity: NodeAffinity | None = None
    pod_affinity: PodAffinity | None = None
    pod_anti_affinity: PodAffinity | None = None


class SpreadConstraint(Wire):
    max_skew: Positive
    topology_key: Name
    when_unsatisfiable: Literal["DoNotSchedule", "ScheduleAnyway"] | None = None
    label_selector: LabelSelector | None = None
    min_domains: Positive | None = None
    node_affinity_policy: Literal["Honor", "Ignore"] | None = None
    node_taints_policy: Literal["Honor", "Ignore"] | None = None
    match_label_keys: list[str] | None = None


class Toleration(Wire):
    key: str | None = None
    operator: Literal["", "Equal", "Exists", "Gt", "Lt"] | None = None
    value: str | None = None
    effect: Literal["", "NoSchedule", "PreferNoSchedule", "NoExecute"] | None = None


class Requirements(Wire):
    requests: Quantities = None
    limits: Quantities = None


class Port(Wire):
    container_port: Count | None = None
    host_port: Count | None = None
    protocol: str | None = None
    host_ip: str | None = msgspec.field(default=None, name="hostIP")


class Container(Wire):
    name: str | None = None
    resources: Requirements | None = None
    ports: list[Port] | None = None
    restart_policy: str | None = None


class Present(Wire):
    """An object of which we only ask whether it is there."""


class Named(Wire):
    name: str | None = None


class ClaimSource(Wire):
    claim_name: str


class EmptyDir(Wire):
    medium: str | None = None


class Disk(Wire):
    """A cloud disk of a built-in type. Each type has one of these fields for its identity."""

    volume_id: str | None = msgspec.field(default=None, name="volumeID")
    pd_name: str | None = None
    disk_uri: str | None = msgspec.field(default=None, name="diskURI")


class InlineDisk(Wire):
    """Disks named in the pod itself, whose zone and attach rules no object of the cluster states."""

    aws_elastic_block_store: Disk | None = None
    azure_disk: Disk | None = None
    cinder: Disk | None = None
    fc: Present | None = None
    gce_persistent_disk: Disk | None = None
    iscsi: Present | None = None
    portworx_volume: Disk | None = None
    rbd: Present | None = None
    vsphere_volume: Present | None = None


class PodVolume(InlineDisk):
    name: str = ""
    persistent_volume_claim: ClaimSource | None = None
    ephemeral: Present | None = None
    empty_dir: EmptyDir | None = None
    host_path: Present | None = None


class SchedulingGroup(Wire):
    pod_group_name: str | None = None


class PodClaim(Wire):
    name: str = ""
    resource_claim_name: str | None = None
    resource_claim_template_name: str | None = None


class PodSpec(Wire):
    containers: list[Container] | None = None
    init_containers: list[Container] | None = None
    resources: Requirements | None = None
    overhead: Quantities = None
    node_selector: dict[str, str] | None = None
    affinity: Affinity | None = None
    tolerations: list[Toleration] | None = None
    topology_spread_constraints: list[SpreadConstraint] | None = None
    host_network: bool | None = None
    os: Named | None = None
    resource_claims: list[PodClaim] | None = None
    volumes: list[PodVolume] | None = None
    node_name: str | None = None
    restart_policy: str | None = None
    priority: Int32 | None = None
    priority_class_name: str | None = None
    preemption_policy: str | None = None
    scheduler_name: str | None = None
    scheduling_gates: list[Named] | None = None
    scheduling_group: SchedulingGroup | None = None
    active_deadline_seconds: Seconds | None = None


class Requested(Wire):
    requests: Quantities = None


class Termination(Wire):
    reason: str | None = None


class ContainerState(Wire):
    terminated: Termination | None = None


class ContainerStatus(Wire):
    name: str | None = None
    state: ContainerState | None = None
    last_state: ContainerState | None = None
    allocated_resources: Quantities = None
    resources: Requested | None = None


class PodStatus(Wire):
    phase: str | None = None
    conditions: list[Condition] | None = None
    start_time: datetime | None = None
    resize: str | None = None
    nominated_node_name: str | None = None
    container_statuses: list[ContainerStatus] | None = None
    init_container_statuses: list[ContainerStatus] | None = None
    allocated_resources: Quantities = None
    resources: Requested | None = None
    resource_claim_statuses: list[PodClaim] | None = None


class Pod(Wire):
    metadata: Metadata
    spec: PodSpec
    status: PodStatus | None = None
