"""Starts a replacement first, by taking the pod out of its ReplicaSet.

Without its template hash the pod is let go, and replaced, but its Services and its budget still count it. Unlike
raising `replicas`, this does not fight an HPA or a GitOps tool, and needs no right to change workloads.
"""

from stowplan.actuator.partial_gangs import evict
from stowplan.api.plan import DETACHED_FROM
from stowplan.kube.client import PODS, Api, Json
from stowplan.model.objects import Pod, workload_key
from stowplan.model.snapshot import Snapshot
from stowplan.state.surge import TEMPLATE_HASH


def is_detached(pod: Pod) -> bool:
    return DETACHED_FROM in pod.annotations and TEMPLATE_HASH not in pod.labels


async def detach(api: Api, pod: Pod, replica_set: str) -> None:
    await _relabel(api, pod, {"labels": {TEMPLATE_HASH: None}, "annotations": {DETACHED_FROM: replica_set}})


async def reattach(api: Api, objects: Snapshot, pod: Pod, replica_set: str) -> None:
    """Hand the pod back. Its ReplicaSet then has one too many, and deletes the one that is not Ready."""
    if workload_key("ReplicaSet", pod.namespace, replica_set) not in objects.workloads:
        await evict(api, pod)  # It would have been deleted with its Deployment.
        return
    labels = {TEMPLATE_HASH: replica_set.rpartition("-")[2]}
    await _relabel(api, pod, {"labels": labels, "annotations": {DETACHED_FROM: None}})


async def _relabel(api: Api, pod: Pod, metadata: Json) -> None:
    await api.patch(PODS.path(pod.namespace, pod.name), {"metadata": {"uid": pod.uid, **metadata}})
