"""Kubernetes objects, trimmed to what placement needs.

Every object has a `key`: `namespace/name`, or the name alone where it has no namespace. Times are seconds since the
epoch, and amounts are in the scheduler's units: millicores, bytes and counts.
"""

from typing import Any

import msgspec

from stowplan.model.constraints import PodConstraints
from stowplan.model.frozen import EMPTY, FrozenMap, Labels, Resources, Value
from stowplan.model.selectors import NodeSelector, Selector, Taint

HOURS = 24
POD_GROUP_APIS = (
    "scheduling.x-k8s.io",
    "scheduling.volcano.sh",
    "scheduling.k8s.io",
    "scheduling.sigs.k8s.io",
    "scheduling.run.ai",
)
KUBEFLOW_JOBS = {  # each kind, and the field of its spec that holds its replicas
    "PyTorchJob": "pytorchReplicaSpecs",
    "TFJob": "tfReplicaSpecs",
    "MPIJob": "mpiReplicaSpecs",
    "XGBoostJob": "xgbReplicaSpecs",
    "PaddleJob": "paddleReplicaSpecs",
    "JAXJob": "jaxReplicaSpecs",
}
EMPTYING_TAINT = "stowplan.dev/emptying"  # on a node that a MigrationPlan is emptying
_VIRTUAL_LABELS = (
    ("type", "virtual-kubelet"),
    ("eks.amazonaws.com/compute-type", "fargate"),
    ("liqo.io/type", "virtual-node"),
    ("node-role.kubernetes.io/virtual-node", ""),
    ("node.kubernetes.io/instance-type", "eklet"),
    ("vcluster.loft.sh/fake-node", "true"),
)
_AUTOSCALER_TAINTS = ("ToBeDeletedByClusterAutoscaler", "DeletionCandidateOfClusterAutoscaler")
_REMOVAL_TAINTS = frozenset({*_AUTOSCALER_TAINTS, "karpenter.sh/disrupted", "karpenter.sh/disruption"})


class Record(msgspec.Struct, frozen=True, gc=False):
    """An immutable object of the cluster. Change one with `msgspec.structs.replace`."""

    key: str


class Versioned(Record, frozen=True, kw_only=True):
    uid: str = ""
    resource_version: str = ""
    created: float | None = None
    deleted: float | None = None


class Node(Versioned, frozen=True):
    allocatable: Resources = EMPTY
    labels: Labels = EMPTY
    annotations: Labels = EMPTY
    taints: tuple[Taint, ...] = ()
    cordoned: bool = False
    ready: bool = True
    hami: bool = False  # HAMi advertises each of its GPUs several times, and assigns them itself

    @property
    def name(self) -> str:
        return self.key

    @property
    def being_removed(self) -> bool:
        """Whether an autoscaler is removing the node, or soon will."""
        return self.deleted is not None or any(taint.key in _REMOVAL_TAINTS for taint in self.taints)

    @property
    def open(self) -> bool:
        """Whether pods may be moved here. A node that is going away is no target, even for pods that tolerate it."""
        being_emptied = any(taint.key == EMPTYING_TAINT for taint in self.taints)
        return self.ready and not (self.cordoned or being_emptied or self.being_removed or self.virtual)

    @property
    def virtual(self) -> bool:
        """A serverless or virtual-kubelet node, such as Fargate's. Its pods are billed one by one, and it is not."""
        labelled = any(self.labels.get(key) == value for key, value in _VIRTUAL_LABELS)
        return labelled or any(taint.key == "virtual-kubelet.io/provider" for taint in self.taints)

    @property
    def instance_type(self) -> str:
        labels = self.labels
        return labels.get("node.kubernetes.io/instance-type") or labels.get("beta.kubernetes.io/instance-type", "")


class Owner(msgspec.Struct, frozen=True, cache_hash=True, weakref=True):
    """An object's controller. Replicas share one."""

    kind: str
    name: str
    uid: str = ""
    api_version: str = ""


class Condition(Value, frozen=True):
    status: str
    reason: str = ""
    message: str = ""


class Shape(Value, frozen=True):
    """Pods of one shape are alike to every placement rule."""

    namespace: str
    labels: Labels
    constraints: PodConstraints
    claims: tuple[str, ...]


class Pod(Versioned, frozen=True):
    """`claims` are keys of PersistentVolumeClaims; the data of `scratch_volumes` and `host_paths` does not move."""

    namespace: str
    name: str
    constraints: PodConstraints
    labels: Labels = EMPTY
    annotations: Labels = EMPTY
    claims: tuple[str, ...] = ()
    ephemeral_volumes: tuple[str, ...] = ()  # the names of the volumes whose claims are made for this pod
    resource_claims: Labels = EMPTY  # the ResourceClaims made from templates, by the pod's own name for each
    scratch_volumes: tuple[str, ...] = ()  # emptyDirs on disk, other than those of well-known sidecars
    host_paths: tuple[str, ...] = ()
    owner: Owner | None = None
    node_name: str | None = None
    phase: str = "Pending"
    ready: bool = False
    unready: bool = False  # its conditions show that it is not Ready; a pod written by hand may have none
    mirror: bool = False
    one_shot: bool = False  # it runs to completion: its restartPolicy is Never or OnFailure, or a Job owns it
    agent: bool = False  # some controller runs it on each node, as a DaemonSet would
    placeholder: bool = False  # it reserves room for a pod that does not exist yet
    priority: int = 0
    priority_class: str = ""
    preemption_policy: str = "PreemptLowerPriority"
    scheduler_name: str = "default-scheduler"
    gates: tuple[str, ...] = ()
    scheduling_group: str | None = None
    scheduled: Condition | None = None  # PodScheduled, while it is not True
    resize_deferred: bool = False  # the kubelet has put off a resize in place, for lack of room
    oom_killed: tuple[str, ...] = ()  # the containers whose last run ended so
    nominated_node: str | None = None
    active_deadline_seconds: int | None = None
    started: float | None = None

    @property
    def requests(self) -> Resources:
        return self.constraints.requests

    @property
    def shape(self) -> Shape:
        return Shape(self.namespace, self.labels, self.constraints, self.claims)

    @property
    def finished(self) -> bool:
        """A finished pod holds no room."""
        return self.phase in ("Succeeded", "Failed")

    @property
    def terminating(self) -> bool:
        return self.deleted is not None

    @property
    def pending(self) -> bool:
        """Whether it waits for a node. It may still have scheduling gates."""
        return self.node_name is None and self.deleted is None and not self.finished

    @property
    def daemon(self) -> bool:
        """DaemonSet pods, mirror pods and other per-node agents come and go with their node."""
        return self.mirror or self.agent or (self.owner is not None and self.owner.kind == "DaemonSet")

    @property
    def stateful(self) -> bool:
        return self.owner is not None and self.owner.kind == "StatefulSet"

    @property
    def move_weight(self) -> int:
        """How many times the move cost its move counts. A StatefulSet's pod is down until its volumes have followed."""
        return 2 if self.stateful else 1

    @property
    def keeps_node(self) -> bool:
        """Whether its node must be paid for on its account. A terminating pod still holds room, but is leaving."""
        return self.deleted is None and not self.daemon


class DisruptionBudget(Record, frozen=True):
    """A PodDisruptionBudget. The counts are its status, and None where that is absent or out of date."""

    namespace: str
    selector: Selector
    min_available: int | str | None = None
    max_unavailable: int | str | None = None
    always_evict_unhealthy: bool = False
    disruptions_allowed: int | None = None
    current_healthy: int | None = None
    desired_healthy: int | None = None
    sync_failed: bool = False  # the disruption controller cannot count its pods, so every eviction is refused


class CsiMigration(Value, frozen=True):
    """Where a volume of a built-in type can be used, on nodes that have handed its plugin over to a CSI driver."""

    plugin: str
    zone_label: str  # the driver's own
    reach: tuple[NodeSelector, ...]


class Volume(Record, frozen=True):
    """A PersistentVolume. `driver` and `handle` are its CSI identity; a node must match all of `reach` to use it."""

    reach: tuple[NodeSelector, ...] = ()
    driver: str = ""
    handle: str = ""
    local: bool = False
    storage_class: str = ""
    size: int = 0
    access_modes: frozenset[str] = frozenset()
    volume_mode: str = "Filesystem"
    labels: Labels = EMPTY
    claim: str | None = None
    available: bool = False
    bound: bool = False
    attributes_class: str = ""
    migration: CsiMigration | None = None
    has_match_fields: bool = False  # its node affinity names nodes, which Kubernetes does not check for volumes


class Claim(Record, frozen=True):
    """A PersistentVolumeClaim."""

    volume: str | None = None
    bound: bool = False
    storage_class: str = ""
    size: int = 0
    access_modes: frozenset[str] = frozenset()
    volume_mode: str = "Filesystem"
    selector: Selector | None = None
    selected_node: str | None = None
    lost: bool = False
    terminating: bool = False
    attributes_class: str = ""
    owner: Owner | None = None


class CsiNode(Record, frozen=True):
    """How many volumes each CSI driver can attach to the node of the same name."""

    limits: FrozenMap[int] = EMPTY
    migrated_plugins: frozenset[str] = frozenset()


class StorageClass(Record, frozen=True):
    provisioner: str = ""
    waits_for_consumer: bool = False
    allowed_topologies: NodeSelector | None = None


class Namespace(Record, frozen=True):
    labels: Labels = EMPTY
    annotations: Labels = EMPTY
    adopted: str = ""  # `moves` or `all`; the scheduler cache sets it, from the label and the operator's flags


class PriorityClass(Record, frozen=True):
    value: int = 0
    preemption_policy: str = "PreemptLowerPriority"


class Workload(Versioned, frozen=True):
    """A Deployment, ReplicaSet, ReplicationController, StatefulSet, Job or DaemonSet, keyed `Kind/namespace/name`.

    `replicas` is how many pods it asks for now: for a Job, those that should be running; for a DaemonSet, its status's
    count. `template` is a pending pod as the workload would make it, with the workload as its owner.
    """

    kind: str
    namespace: str
    name: str
    replicas: int
    template: Pod
    selector: Selector
    labels: Labels = EMPTY
    annotations: Labels = EMPTY
    owner: Owner | None = None
    ordered: bool = False  # a StatefulSet that makes each pod only once the one before is Ready
    all_at_once: bool = False  # an Indexed Job whose several pods all run at the same time
    strategy: str = ""
    max_surge: int | str | None = None
    active_deadline_seconds: int | None = None
    started: float | None = None
    completed: float | None = None
    scaled: float | None = None  # when the scheduler cache saw `replicas` change, or else first saw the workload


class DayCurves(Record, frozen=True):
    """The CPU demand of a service's pods, in millicores for each hour from midnight UTC.

    A pod follows the first part that selects it; one with no curve counts its request.
    """

    namespace: str
    parts: tuple[tuple[Selector, tuple[int, ...] | None], ...]
    caps: tuple[float | None, ...]  # for each part, the most times a pod's request that its curve counts for


class PriceList(Record, frozen=True):
    """Hourly prices by instance type, capacity type and zone, where no zone means any. The key names their source."""

    prices: dict[tuple[str, str, str], float]
    currency: str = ""


class Resource(Record, frozen=True):
    """A custom resource or CronJob, left as JSON for other packages. It is keyed `group/Kind/namespace/name`."""

    group: str
    kind: str
    raw: dict[str, Any]
    source: str = ""  # the file that it came from


def workload_key(kind: str, namespace: str, name: str) -> str:
    return f"{kind}/{namespace}/{name}"
