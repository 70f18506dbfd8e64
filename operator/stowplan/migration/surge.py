"""Starts a replacement first, by taking the pod out of its ReplicaSet.

Without its pod-template-hash label the ReplicaSet disowns and replaces the pod, but its Services and its budget still
count it. Unlike raising `replicas`, this fights no HPA or GitOps tool, and needs no right to change workloads.
"""

from stowplan.actuator.hooks import Operator
from stowplan.actuator.partial_gangs import evict
from stowplan.api.plan import DETACHED_FROM
from stowplan.kube.client import PODS, Api
from stowplan.model.objects import Pod, workload_key
from stowplan.state.surge import TEMPLATE_HASH


def is_detached(pod: Pod) -> bool:
    return DETACHED_FROM in pod.annotations and TEMPLATE_HASH not in pod.labels


async def detach(api: Api, pod: Pod, replica_set: str) -> None:
    await _relabel(api, pod, None, replica_set)


async def reattach(operator: Operator, pod: Pod, replica_set: str) -> None:
    """Hand the pod back. Its ReplicaSet then has one too many, and deletes the one that is not Ready."""
    if workload_key("ReplicaSet", pod.namespace, replica_set) in operator.state.objects.workloads:
        await _relabel(operator.api, pod, replica_set.rpartition("-")[2], None)
    else:
        await evict(operator.api, pod)  # It would have been deleted with its Deployment.


async def _relabel(api: Api, pod: Pod, template_hash: str | None, detached_from: str | None) -> None:
    metadata = {"uid": pod.uid, "labels": {TEMPLATE_HASH: template_hash}, "annotations": {DETACHED_FROM: detached_from}}
    await api.patch(PODS.path(pod.namespace, pod.name), {"metadata": metadata})
