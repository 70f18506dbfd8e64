"""The kinds that placement depends on, and a one-off read of them from a running cluster."""

import asyncio
from contextlib import aclosing
from http import HTTPStatus
from pathlib import Path

from stowplan.kube.client import (
    NODE_CLAIMS,
    NODE_POOLS,
    NODES,
    PAGE_SIZE,
    PODS,
    POLICIES,
    RESOURCE_CLAIMS,
    SERVICES,
    Api,
    ApiError,
    Kind,
)
from stowplan.kube.credentials import Credentials, load_credentials
from stowplan.model.objects import KUBEFLOW_JOBS, Record
from stowplan.model.parse import parse_object
from stowplan.model.snapshot import Snapshot
from stowplan_optimizer.errors import InputError

# Other projects' gangs and topologies. Most clusters serve none of these.
GANG_KINDS = (
    Kind("scheduling.k8s.io/v1beta1", "PodGroup", "podgroups"),
    Kind("scheduling.x-k8s.io/v1alpha1", "PodGroup", "podgroups"),
    Kind("scheduling.volcano.sh/v1beta1", "PodGroup", "podgroups"),
    Kind("scheduling.run.ai/v2alpha2", "PodGroup", "podgroups"),
    Kind("topology.volcano.sh/v1alpha1", "HyperNode", "hypernodes"),
    Kind("kai.scheduler/v1alpha1", "Topology", "topologies"),
    Kind("leaderworkerset.x-k8s.io/v1", "LeaderWorkerSet", "leaderworkersets"),
    Kind("ray.io/v1", "RayCluster", "rayclusters"),
    Kind("kubeflow.org/v2beta1", "MPIJob", "mpijobs"),
    *(Kind("kubeflow.org/v1", name, f"{name.lower()}s") for name in KUBEFLOW_JOBS),
)
# Without disruption budgets no move is known to be safe. A pod whose volume claim cannot be read simply stays.
_REQUIRED = (NODES, PODS, Kind("policy/v1", "PodDisruptionBudget", "poddisruptionbudgets"))
DRA_KINDS = (
    Kind(RESOURCE_CLAIMS.api_version, "DeviceClass", "deviceclasses"),
    Kind(RESOURCE_CLAIMS.api_version, "DeviceTaintRule", "devicetaintrules"),
    Kind(RESOURCE_CLAIMS.api_version, "ResourceSlice", "resourceslices"),
    Kind(RESOURCE_CLAIMS.api_version, "ResourceClaimTemplate", "resourceclaimtemplates"),
    RESOURCE_CLAIMS,
)
_OPTIONAL = (
    Kind("v1", "PersistentVolume", "persistentvolumes"),
    Kind("v1", "PersistentVolumeClaim", "persistentvolumeclaims"),
    Kind("v1", "Namespace", "namespaces"),
    Kind("storage.k8s.io/v1", "StorageClass", "storageclasses"),
    Kind("storage.k8s.io/v1", "CSINode", "csinodes"),
    Kind("scheduling.k8s.io/v1", "PriorityClass", "priorityclasses"),
    Kind("apps/v1", "Deployment", "deployments"),
    Kind("apps/v1", "ReplicaSet", "replicasets"),
    Kind("apps/v1", "StatefulSet", "statefulsets"),
    Kind("apps/v1", "DaemonSet", "daemonsets"),
    Kind("batch/v1", "Job", "jobs"),
    Kind("batch/v1", "CronJob", "cronjobs"),
    SERVICES,
    POLICIES,
    NODE_POOLS,
    NODE_CLAIMS,
    *GANG_KINDS,
    *DRA_KINDS,
)
KINDS = _REQUIRED + _OPTIONAL

POD_METRICS = Kind("metrics.k8s.io/v1beta1", "PodMetrics", "pods")
VERTICAL_AUTOSCALERS = Kind("autoscaling.k8s.io/v1", "VerticalPodAutoscaler", "verticalpodautoscalers")
# No informer watches these, and a plan can do without them.
_ABOUT_USE = (
    POD_METRICS,
    VERTICAL_AUTOSCALERS,
    Kind("autoscaling/v2", "HorizontalPodAutoscaler", "horizontalpodautoscalers"),
    Kind("v1", "LimitRange", "limitranges"),
)
_USE_SECONDS, _USE_SECONDS_A_POD = 10.0, 0.001

_RETRIES = 5
_LARGEST_PAGE = 16 * PAGE_SIZE


def read_cluster(kubeconfig: str | Path | None = None, context: str | None = None) -> Snapshot:
    """Skips kinds that the cluster does not serve. An optional kind that RBAC forbids is skipped with a note."""
    credentials = load_credentials(kubeconfig, context)
    snapshot = asyncio.run(_read(credentials))
    if not snapshot.nodes:
        raise InputError(f"the cluster at {credentials.server} has no nodes")
    return snapshot


async def _read(credentials: Credentials) -> Snapshot:
    snapshot, forbidden = Snapshot(), []
    async with Api(credentials, gzip=True) as api:
        for kind in KINDS:
            try:
                for record in await list_kind(api, kind):
                    snapshot.add(record)
            except ApiError as error:
                if error.status == HTTPStatus.FORBIDDEN and kind in _OPTIONAL:
                    forbidden.append(kind.plural)
                elif error.status != HTTPStatus.NOT_FOUND:
                    raise InputError(f"cannot list {kind.plural}: {error}") from None
        for kind in _ABOUT_USE:
            try:
                async with asyncio.timeout(_USE_SECONDS + _USE_SECONDS_A_POD * len(snapshot.pods)):
                    for record in await list_kind(api, kind, retries=0):
                        snapshot.add(record)
            except (ApiError, TimeoutError) as error:
                if getattr(error, "status", None) == HTTPStatus.FORBIDDEN:
                    forbidden.append("podmetrics" if kind is POD_METRICS else kind.plural)
                elif getattr(error, "status", None) != HTTPStatus.NOT_FOUND:
                    snapshot.notes.append(f"Planned without any {kind.name}: {str(error) or 'the list timed out'}")
    if forbidden:
        snapshot.notes.append(f"Not allowed to list {', '.join(dict.fromkeys(forbidden))}; planned without them.")
    return snapshot


async def list_kind(api: Api, kind: Kind, size: int = PAGE_SIZE, retries: int = _RETRIES) -> list[Record]:
    """A list whose continue token has expired starts again, in larger pages so as to finish sooner."""
    records: list[Record] = []
    try:
        async with aclosing(api.raw_pages(kind, size=size, retries=retries)) as pages:
            async for items, _ in pages:
                records += filter(None, (parse_object(each, kind.name, kind.api_version) for each in items))
    except ApiError as error:
        if error.status != HTTPStatus.GONE or size >= _LARGEST_PAGE:
            raise
        return await list_kind(api, kind, 4 * size, retries)
    return records
