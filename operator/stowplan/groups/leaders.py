"""Gangs whose workers are created only after their leader has a node. Placeholders stand for those workers."""

from collections.abc import Iterator, Sequence
from itertools import count, islice

from msgspec.structs import replace

from stowplan.groups import kinds
from stowplan.groups.topology import JOBSET_EXCLUSIVE, SUBGROUP_INDEX
from stowplan.model.constraints import PodTerm
from stowplan.model.frozen import share
from stowplan.model.objects import Pod, Workload

MOST_PLACEHOLDERS = 5000  # bounds those of a workload with an absurd number of replicas
_LWS = "leaderworkerset.sigs.k8s.io/"
_WORKER_INDEX = "leaderworkerset.sigs.k8s.io/worker-index"


def runs_in_one_domain(job: Workload) -> bool:
    """An Indexed Job that runs all its pods at once, with affinity to each other. The first decides for the rest."""
    return job.all_at_once and bool(kinds.keys_of_mutual_affinity(job.template))


def starts_with_leader(workload: Workload, pods: Sequence[Pod]) -> bool:
    """JobSet's webhook refuses the other pods of a Job with an exclusive topology until the first has a node."""
    if workload.kind != "Job" or not pods or any(pod.gates for pod in pods):
        return False
    return runs_in_one_domain(workload) or any(JOBSET_EXCLUSIVE in each.annotations for each in (workload, pods[0]))


def missing_workers(pods: Sequence[Pod], size: int, template: Pod | None) -> list[Pod]:
    """For one group of a LeaderWorkerSet, given its live pods. Without a `template`, they are like a pod of it."""
    leader = next((pod for pod in pods if pod.labels.get(_WORKER_INDEX, "0") == "0"), None)
    if leader is None or (len(pods) > 1 and not leader.node_name):  # Workers came unasked, so the others will too.
        return []
    model = next((pod for pod in pods if pod is not leader), template or leader)
    affinity, apart = (_without_own(terms) for terms in (model.constraints.affinity, model.constraints.anti_affinity))
    constraints = replace(model.constraints, affinity=affinity, anti_affinity=apart)
    worker = replace(leader, constraints=constraints, claims=(), gates=(), placeholder=True)
    worker = replace(worker, node_name=None, phase="Pending", ready=False, scheduled=None, nominated_node=None)
    return list(
        islice(_numbered(worker, {pod.name for pod in pods}, size), min(max(size - len(pods), 0), MOST_PLACEHOLDERS))
    )


def _without_own(terms: tuple[PodTerm, ...]) -> tuple[PodTerm, ...]:
    """Without the terms that LeaderWorkerSet's webhook writes for one pod."""
    return tuple(term for term in terms if not any(each.key.startswith(_LWS) for each in term.selector.requirements))


def _numbered(worker: Pod, taken: set[str], size: int) -> Iterator[Pod]:
    """Workers with the names and the subgroups that the real ones will have."""
    in_subgroup = kinds.count_in(worker, "leaderworkerset.sigs.k8s.io/subgroup-size")
    for index in count(1):
        if (name := f"{worker.name}-{index}") not in taken:
            labels = worker.labels | {_WORKER_INDEX: str(index)}
            if in_subgroup:  # If the workers alone fill the subgroups, the leader is an extra member of the first.
                labels[SUBGROUP_INDEX] = str((index - (size % in_subgroup == 1)) // in_subgroup)
            key = f"{worker.namespace}/{name}"
            yield replace(worker, key=key, uid=key, name=name, labels=share(labels))
