"""Recognises the members of a running gang: pods that restart, or wait for each other, when one of them goes."""

from stowplan.groups.definitions import pod_group_key
from stowplan.model.objects import POD_GROUP_APIS, Pod
from stowplan.model.snapshot import Snapshot

_LEADER_WORKER_SET = "leaderworkerset.sigs.k8s.io/name"
_KINDS_BY_LABEL = {
    _LEADER_WORKER_SET: "LeaderWorkerSet",
    "jobset.sigs.k8s.io/jobset-name": "JobSet",
    "training.kubeflow.org/job-name": "training job",
    "ray.io/cluster": "RayCluster",
    "kueue.x-k8s.io/pod-group-name": "pod group",
    "pod-group.scheduling.sigs.k8s.io/name": "pod group",
}


def gang_of(objects: Snapshot, pod: Pod) -> str | None:
    """The gang in words. An ElasticService is none here: its pods start together, but are replaced one by one."""
    alone = pod.annotations.get("leaderworkerset.sigs.k8s.io/size") == "1"
    for label, kind in _KINDS_BY_LABEL.items():
        if label in pod.labels and not (alone and label == _LEADER_WORKER_SET):
            return f"{kind} {pod.namespace}/{pod.labels[label]}"
    other = pod.annotations.get("pod-group-name") or pod.annotations.get("gang.scheduling.koordinator.sh/name")
    if (key := pod_group_key(pod) or (other and f"PodGroup/{pod.namespace}/{other}")) and _stays_whole(objects, key):
        return key.replace("/", " ", 1)
    return None


def _stays_whole(objects: Snapshot, key: str) -> bool:
    """Volcano and KAI give every workload a PodGroup, mostly of one pod. One that we lack is taken to be a gang."""
    found = next((each for api in POD_GROUP_APIS if (each := objects.resources.get(f"{api}/{key}"))), None)
    match found.raw.get("spec") if found else None:
        case {"disruptionMode": {"all": _} | "all" | "All" | "PodGroup"}:
            return True
        case {"disruptionMode": {"single": _} | "single" | "Single" | "Pod"}:
            return False
        case {"minMember": int(least)} | {"schedulingPolicy": {"gang": {"minCount": int(least)}}}:
            return least > 1
    return found is None
