"""The table of the kinds of gang that other projects define: how a pod shows its gang, and what gives the size."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from stowplan.model.frozen import Labels
from stowplan.model.objects import KUBEFLOW_JOBS, Pod

POD_GROUP, LEADER_WORKER_SET = "PodGroup", "LeaderWorkerSet"

LWS_PREFIX = "leaderworkerset.sigs.k8s.io/"


@dataclass(frozen=True, slots=True)
class GangKind:
    """A pod is in the gang that the first of `labels` or `annotations` names, or else in that of its owner."""

    name: str
    labels: tuple[str, ...] = ()
    annotations: tuple[str, ...] = ()
    owners: tuple[str, ...] = ()  # the kinds of resource that make such gangs, and state their size
    index: str = ""  # the label that tells one owner's gangs apart
    size: str = ""  # the label or annotation that holds the number of pods that start together
    one_by_one: str = ""  # the annotation that says that each pod is created only once the one before it runs
    workloads: str = ""  # the label that holds the number of its workloads, which in turn give their pods
    needs_group: bool = False  # the operator waits for its PodGroup
    elastic: bool = False  # once it runs, further pods join one by one


_NATIVE = GangKind(POD_GROUP, needs_group=True)  # named by a field: spec.schedulingGroup
INDEXED_JOB = GangKind("Job")  # named by the owner of pods that have affinity to each other

# A pod that several rows match is placed with the first.
GANG_KINDS = (
    GangKind(POD_GROUP, annotations=("scheduling.k8s.io/group-name",), needs_group=True),  # Volcano
    GangKind(POD_GROUP, ("scheduling.x-k8s.io/pod-group", "pod-group.scheduling.sigs.k8s.io"), needs_group=True),
    GangKind(POD_GROUP, annotations=("pod-group-name",)),  # KAI
    GangKind(
        "Koordinator gang",
        annotations=("gang.scheduling.koordinator.sh/name",),
        size="gang.scheduling.koordinator.sh/min-available",
    ),
    GangKind(
        "Koordinator gang",
        ("pod-group.scheduling.sigs.k8s.io/name",),
        size="pod-group.scheduling.sigs.k8s.io/min-available",
    ),
    GangKind(
        LEADER_WORKER_SET,
        ("leaderworkerset.sigs.k8s.io/name", "leaderworkerset.sigs.k8s.io/group-key"),
        owners=(LEADER_WORKER_SET,),
        index="leaderworkerset.sigs.k8s.io/group-index",
        size="leaderworkerset.sigs.k8s.io/size",
    ),
    GangKind("JobSet", ("jobset.sigs.k8s.io/jobset-name",), workloads="jobset.sigs.k8s.io/global-replicas"),
    GangKind("Kubeflow job", ("training.kubeflow.org/job-name",), owners=tuple(KUBEFLOW_JOBS)),
    GangKind("RayCluster", ("ray.io/cluster",), owners=("RayCluster",), elastic=True),
    GangKind(
        "Kueue pod group",
        ("kueue.x-k8s.io/pod-group-name",),
        size="kueue.x-k8s.io/pod-group-total-count",
        one_by_one="kueue.x-k8s.io/pod-group-fast-admission",
    ),
)
KIND_BY_OWNER = {owner: kind for kind in GANG_KINDS for owner in kind.owners}
_LABELS = frozenset(label for kind in GANG_KINDS for label in kind.labels)
_ANNOTATIONS = frozenset(annotation for kind in GANG_KINDS for annotation in kind.annotations)


class Gang(NamedTuple):
    kind: GangKind
    key: str
    owner_key: str  # as `key`, but named after the resource that made it


def gangs_of(pod: Pod) -> Iterator[Gang]:
    """Every gang that the pod shows itself to be in."""
    owner = pod.owner
    if pod.scheduling_group:
        yield _gang(_NATIVE, pod, pod.scheduling_group)
    marked = not (_LABELS.isdisjoint(pod.labels) and _ANNOTATIONS.isdisjoint(pod.annotations))
    for kind in GANG_KINDS if marked or (owner and owner.kind in KIND_BY_OWNER) else ():
        names = (*map(pod.labels.get, kind.labels), *map(pod.annotations.get, kind.annotations))
        name = next(filter(None, names), owner.name if owner and owner.kind in kind.owners else "")
        if name and not (kind.index and stated_size(kind, pod) == 1):
            yield _gang(kind, pod, name)
    if pod.constraints.affinity and keys_of_mutual_affinity(pod):
        job = owner.name if owner and owner.kind == "Job" else pod.labels.get("batch.kubernetes.io/job-name")
        yield from [_gang(INDEXED_JOB, pod, job)] if job else ()


def gang_of(pod: Pod) -> Gang | None:
    return next(gangs_of(pod), None)


def gang_key(pod: Pod) -> str | None:
    return gang.key if (gang := gang_of(pod)) else None


def marks_among(marks: Labels) -> dict[str, str]:
    """The labels or annotations that a LeaderWorkerSet's leader shares with its workers, to show their gang."""
    return {key: value for key, value in marks.items() if key.startswith(LWS_PREFIX) or key in _LABELS | _ANNOTATIONS}


def stated_size(kind: GangKind, pod: Pod) -> int | None:
    return 1 if pod.annotations.get(kind.one_by_one) == "true" else count_in(pod, kind.size)


def count_in(pod: Pod, mark: str) -> int | None:
    """The number in a label or annotation, if it holds one."""
    text = pod.annotations.get(mark) or pod.labels.get(mark, "")
    return int(text) if text.isdecimal() and len(text) < 10 else None


def keys_of_mutual_affinity(pod: Pod) -> list[str]:
    """The topology keys of the pod's required affinity to pods like itself."""
    terms = (term for term in pod.constraints.affinity if term.scope is None or pod.namespace in term.namespaces)
    return [term.topology_key for term in terms if term.selector.matches(pod.labels)]


def _gang(kind: GangKind, pod: Pod, name: str) -> Gang:
    key = f"{kind.name}/{pod.namespace}/{name}"
    return Gang(kind, f"{key}-{pod.labels[kind.index]}" if kind.index in pod.labels else key, key)
