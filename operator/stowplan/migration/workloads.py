"""Which workload a pod belongs to, and whether that workload is at rest."""

from collections.abc import Iterable
from typing import NamedTuple

from stowplan.model.objects import Pod
from stowplan.model.selectors import selector_of
from stowplan.model.snapshot import Snapshot
from stowplan.state.cluster_state import ClusterState
from stowplan.state.readiness import is_superseded, replicas_wanted

_LABELS_OF_ONE_POD = ("statefulset.kubernetes.io/pod-name", "apps.kubernetes.io/pod-index")


class NewPod(NamedTuple):
    """A pod that is being admitted. It has no name yet, unless its creator chose one."""

    namespace: str
    owner: str  # as Kind/name
    name: str


def owner_name(pod: Pod) -> str:
    return f"{pod.owner.kind}/{pod.owner.name}" if pod.owner else ""


def workload_id(objects: Snapshot, pod: Pod) -> str:
    """The same for all pods of one Deployment, whatever their ReplicaSet."""
    workload = objects.workload_of(pod)
    return workload.key if workload else f"{pod.namespace}/{owner_name(pod) or pod.name}"


def live_pod(state: ClusterState, key: str) -> Pod | None:
    pod = state.pods.get(key)
    return None if pod is None or pod.finished or pod.terminating else pod


def siblings(state: ClusterState, pod: Pod) -> list[Pod]:
    """The real pods of its workload, itself among them."""
    workload, own = state.objects.workload_of(pod), workload_id(state.objects, pod)
    shared = {key: value for key, value in pod.labels.items() if key not in _LABELS_OF_ONE_POD}
    selected = state.pods_selected(pod.namespace, workload.selector if workload else selector_of(shared))
    return [each for each in selected if not each.placeholder and workload_id(state.objects, each) == own]


def is_settled(pods: Iterable[Pod]) -> bool:
    """Whether a workload's pods all have nodes and are of one revision, so that a new one can only be a replacement."""
    live = [pod for pod in pods if not pod.finished and not pod.terminating]
    return all(pod.node_name for pod in live) and len({pod.owner for pod in live}) <= 1


def why_not_spare(state: ClusterState, pod: Pod, *, down: int = 0, leaving: int = 0) -> str | None:
    """Why the pod's workload cannot spare it now.

    The plan's other moves have taken `down` of its pods, which its budget allowed, and are about to take `leaving`.
    """
    if is_superseded(state.objects, pod):
        return "its Deployment is being rolled out"
    live = [each for each in siblings(state, pod) if not each.finished and not each.terminating]
    wanted = max(len(live), replicas_wanted(state.objects.workload_of(pod)))
    ready = sum(each.ready for each in live)
    if ready + down < wanted:
        return f"only {ready} of its workload's {wanted} pods {'is' if ready == 1 else 'are'} Ready"
    return "it is its workload's last Ready pod" if (down or leaving) and ready - leaving <= 1 else None
