"""Which pods the running operator may move, beyond what holds for any plan, and which can be moved by surge."""

from collections.abc import Iterable

from stowplan.api.policy import MigrationPolicy
from stowplan.groups import PodGroup
from stowplan.model.constraints import HOSTNAME
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot

TEMPLATE_HASH = "pod-template-hash"


def owner_name(pod: Pod) -> str:
    return f"{pod.owner.kind}/{pod.owner.name}" if pod.owner else ""


def workload_id(objects: Snapshot, pod: Pod) -> str:
    """The same for all pods of one Deployment, whatever their ReplicaSet."""
    workload = objects.workload_of(pod)
    return workload.key if workload else f"{pod.namespace}/{owner_name(pod) or pod.name}"


def why_not_ours(objects: Snapshot, pod: Pod, scheduler_name: str) -> str | None:
    """Why we could not steer this pod's replacement."""
    workload = objects.workload_of(pod)
    if pod.scheduler_name != scheduler_name or (workload and workload.template.scheduler_name != scheduler_name):
        return "another scheduler places it"
    if pod.owner is None:
        return "no controller would replace it"
    if workload and workload.template.gates:
        return "its replacement would wait for a scheduling gate"
    return None


def is_settled(siblings: Iterable[Pod]) -> bool:
    """Whether a workload's pods all have nodes and are of one revision, so that a new one can only be a replacement."""
    live = [pod for pod in siblings if not pod.finished and not pod.terminating]
    return all(pod.node_name for pod in live) and len({pod.owner for pod in live}) <= 1


def can_surge(objects: Snapshot, pod: Pod, pod_group: PodGroup, policy: MigrationPolicy) -> bool:
    """Whether it is a Deployment's only pod, and may run beside its replacement."""
    workload, replica_set = objects.workload_of(pod), objects.owner_of(pod)
    if not (policy.surge and pod.ready and workload and replica_set and workload.kind == "Deployment"):
        return False
    domains = {term.topology_key for term in pod.constraints.anti_affinity}
    domains |= {pod_group.anti_collocation.topology_key} if pod_group.anti_collocation else set()
    return (
        workload.replicas == 1
        and workload.strategy == "RollingUpdate"
        and workload.max_surge not in (0, "0%")
        and replica_set.name.endswith(f"-{pod.labels.get(TEMPLATE_HASH)}")
        and not pod.claims
        and not pod.constraints.spread
        and domains <= {HOSTNAME}
    )
