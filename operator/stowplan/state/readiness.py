"""Whether a workload has all its pods Ready. If it has not, there is no reason to expect that a new one would be."""

from collections import Counter
from functools import cached_property

from stowplan.model.objects import Owner, Pod, Workload
from stowplan.model.snapshot import Snapshot
from stowplan.state.cluster_state import ClusterState

REVISION = "deployment.kubernetes.io/revision"


def is_superseded(objects: Snapshot, pod: Pod) -> bool:
    """Whether its Deployment has gone on to another template than that of the pod's ReplicaSet."""
    replica_set = objects.owner_of(pod)
    deployment = replica_set and objects.owner_of(replica_set)
    revisions = [each.annotations.get(REVISION) for each in (replica_set, deployment) if each]
    return len(set(revisions) - {None}) > 1


def pods_of(state: ClusterState, workload: Workload) -> list[Pod]:
    """Its real pods that have not finished and are not terminating, of every revision."""
    selected = state.pods_selected(workload.namespace, workload.selector)
    samples = {pod.owner: pod for pod in selected}
    owners = {owner for owner, pod in samples.items() if state.objects.workload_of(pod) is workload}
    return [pod for pod in selected if pod.owner in owners and _is_live(pod)]


def replicas_wanted(workload: Workload | None) -> int:
    """A Job's count falls as its pods finish, so a Job is never short of pods."""
    return workload.replicas if workload and workload.kind != "Job" else 0


class Readiness:
    """Counts the Ready pods that workloads lack. It remembers its answers, so make a new one when pods change."""

    def __init__(self, state: ClusterState) -> None:
        self._state = state
        self._lacking: dict[str, int] = {}
        # Preemption leaves its victims' replacements waiting, and must still be able to take more.
        self._counts_waiting = state.catalog.policy.preemption != "Allowed"

    def lacking(self, pod: Pod) -> int:
        """How many pods of this pod's workload are not Ready, or do not exist."""
        workload = self._state.objects.workload_of(pod)
        if workload is None or not workload.selector.matches(pod.labels):
            return self._unready_by_owner.get((pod.namespace, pod.owner), 0) if pod.owner else 0
        if workload.key not in self._lacking:
            pods = pods_of(self._state, workload)
            missing = max(0, replicas_wanted(workload) - len(pods))
            self._lacking[workload.key] = missing + sum(self._counts(each) for each in pods if each.unready)
        return self._lacking[workload.key]

    @cached_property
    def _unready_by_owner(self) -> Counter[tuple[str, Owner | None]]:
        """For pods whose workload is not among the cluster's objects."""
        unready = (pod for pod in self._state.pods.values() if pod.unready and _is_live(pod))
        return Counter((pod.namespace, pod.owner) for pod in unready if self._counts(pod))

    def _counts(self, unready: Pod) -> bool:
        return self._counts_waiting or unready.node_name is not None


def _is_live(pod: Pod) -> bool:
    return not (pod.placeholder or pod.terminating or pod.finished)
