"""Sets pod-deletion-cost so that a Deployment which scales down takes its pods from the nodes nearest to empty."""

import asyncio
import time
import zlib

from stowplan.actuator.hooks import Operator
from stowplan.kube.client import PODS, Api
from stowplan.kube.slices import at_leisure
from stowplan.migration.writes import retried_later
from stowplan.model.objects import Node, Pod
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability

DELETION_COST = "controller.kubernetes.io/pod-deletion-cost"
# Repeats the value that we set, which tells it from one that a user set.
OURS = "stowplan.dev/deletion-cost"

# A node's load is rounded to one of few grades, since each change of grade is a write to every pod on it.
_GRADES = 4
_TIE_BREAKS = 1_000_000
_PAUSE_BETWEEN_WRITES = 0.02


def cost_on(state: ClusterState, node: Node, now: float) -> int:
    """Lower for emptier nodes, and highest where the node would stay anyway. Equal nodes still get an order."""
    pods = [pod for pod in state.pods_on(node.name) if not pod.daemon and not pod.terminating]
    sizes = ((name, room) for name, room in node.allocatable.items() if room and name != "pods")
    load = max((sum(pod.requests.get(name, 0) for pod in pods) / room for name, room in sizes), default=0)
    movability = Movability(state, now, count_budgets=False)
    stays = movability.why_keep(node) or any(movability.why_stay(pod) for pod in pods if not _is_replica(pod))
    grade = _GRADES + 1 if stays else min(_GRADES, int(load * _GRADES))
    return grade * _TIE_BREAKS + zlib.crc32(node.name.encode()) % _TIE_BREAKS


async def sweep(operator: Operator, *, enabled: bool) -> bool:
    """Set the costs, or take ours away again. Returns whether all were as they should be."""
    state, now, in_order = operator.state, time.time(), True
    async for name in at_leisure(list(state.nodes)):
        if (node := state.nodes.get(name)) is None:
            continue
        cost = str(cost_on(state, node, now)) if enabled else None
        for pod in list(state.pods_on(name)):
            wanted = cost if operator.catalog.will_be_ours(pod, moved=True) else None
            if _is_ours_to_set(pod) and pod.annotations.get(OURS) != wanted:
                in_order = False
                metadata = {
                    "resourceVersion": pod.resource_version,
                    "annotations": {DELETION_COST: wanted, OURS: wanted},
                }
                with retried_later("pod-deletion-cost"):
                    await operator.api.patch(PODS.path(pod.namespace, pod.name), {"metadata": metadata})
                await asyncio.sleep(_PAUSE_BETWEEN_WRITES)
    return in_order


def has_ours(pod: Pod) -> bool:
    return OURS in pod.annotations and pod.annotations.get(DELETION_COST) == pod.annotations[OURS]


async def remove(api: Api, pod: Pod) -> None:
    metadata = {"uid": pod.uid, "annotations": {DELETION_COST: None, OURS: None}}
    await api.patch(PODS.path(pod.namespace, pod.name), {"metadata": metadata})


def _is_replica(pod: Pod) -> bool:
    return pod.owner is not None and pod.owner.kind == "ReplicaSet"


def _is_ours_to_set(pod: Pod) -> bool:
    running = bool(pod.node_name) and not pod.terminating
    return running and _is_replica(pod) and pod.annotations.get(DELETION_COST) == pod.annotations.get(OURS)
