"""Tells an object's kind from its fields. Go's typed clients leave `kind` out, and so do the tools built on them."""

from typing import Any

# For each kind, sets of fields of which one must be wholly present. The first match counts.
_TEMPLATE = "spec.template.spec.containers"
_SIGNS: dict[str | None, list[str]] = {
    None: ["spec.triggers", "spec.containers spec.replicas"],  # OpenShift's DeploymentConfig, and Prometheus
    "Pod": ["spec.containers", "spec.nodeName status.phase"],
    "PersistentVolume": [
        "spec.capacity spec.accessModes",
        "spec.claimRef",
        "spec.persistentVolumeReclaimPolicy",
        "spec.csi",
    ],
    "PersistentVolumeClaim": ["spec.accessModes", "spec.volumeName", "spec.storageClassName spec.resources"],
    "NodePool": ["spec.template.spec.nodeClassRef"],
    "NodeClaim": ["spec.nodeClassRef"],
    "Node": ["status.allocatable", "status.nodeInfo", "status.capacity.cpu"],
    "PodDisruptionBudget": [
        "status.disruptionsAllowed",
        "spec.selector spec.minAvailable",
        "spec.selector spec.maxUnavailable",
    ],
    "CronJob": ["spec.jobTemplate"],
    "Job": [f"{_TEMPLATE} spec.{name}" for name in ("backoffLimit", "completions", "parallelism")],
    "StatefulSet": [f"{_TEMPLATE} spec.{name}" for name in ("serviceName", "podManagementPolicy")],
    "DaemonSet": [f"{_TEMPLATE} spec.updateStrategy", "status.desiredNumberScheduled"],
    "Deployment": [f"{_TEMPLATE} spec.strategy"],
    "ReplicaSet": [f"{_TEMPLATE} spec.selector.{name}" for name in ("matchLabels", "matchExpressions")],
    "ReplicationController": [f"{_TEMPLATE} spec.replicas"],
    "ResourceSlice": ["spec.driver spec.pool"],
    "ResourceClaim": ["spec.devices.requests"],
    "ResourceClaimTemplate": ["spec.spec.devices"],
    "DeviceClass": ["spec.extendedResourceName", "spec.selectors"],
    "DeviceTaintRule": ["spec.deviceSelector spec.taint"],
    "StorageClass": ["provisioner"],
    "CSINode": ["spec.drivers"],
    "PriorityClass": ["value preemptionPolicy", "value globalDefault"],
    "PodMetrics": ["containers window", "containers timestamp"],
    "VerticalPodAutoscaler": ["spec.targetRef status.recommendation", "spec.targetRef spec.updatePolicy"],
    "HorizontalPodAutoscaler": ["spec.scaleTargetRef spec.maxReplicas"],
    "LimitRange": ["spec.limits"],
    "Namespace": ["spec.finalizers"],
}
_SNAKE_CASE = [
    "api_version metadata",
    "metadata.creation_timestamp",
    "metadata.resource_version",
    "metadata.owner_references",
    "spec.containers spec.node_name",
]


def kind_by_fields(fields: Any) -> str | None:
    """None if it is of no kind that Stowplan reads."""
    return next((kind for kind, signs in _SIGNS.items() if _shows_any(fields, signs)), None)


def is_snake_case(fields: Any) -> bool:
    """Whether the fields are named as by `to_dict()` of the Python client."""
    return _shows_any(fields, _SNAKE_CASE)


def _shows_any(fields: Any, signs: list[str]) -> bool:
    return any(all(_has(fields, path) for path in sign.split()) for sign in signs)


def _has(value: Any, path: str) -> bool:
    for name in path.split("."):
        if not isinstance(value, dict) or name not in value:
            return False
        value = value[name]
    return True
