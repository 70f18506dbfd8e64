"""Gangs whose workers are created only after their leader has a node. Placeholders stand for those workers."""

from collections.abc import Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

from msgspec.structs import replace

from stowplan.groups import kinds
from stowplan.groups.topology import JOBSET_EXCLUSIVE, SUBGROUP_INDEX
from stowplan.model.constraints import PodTerm
from stowplan.model.frozen import share
from stowplan.model.objects import Pod, Workload

MOST_PLACEHOLDERS = 5000  # bounds those of a workload with an absurd number of replicas
_WORKER_INDEX = "leaderworkerset.sigs.k8s.io/worker-index"


def runs_in_one_domain(job: Workload) -> bool:
    """An Indexed Job that runs all its pods at once, with affinity to each other. The first decides for the rest."""
    return job.all_at_once and bool(kinds.keys_of_mutual_affinity(job.template))


def starts_with_leader(workload: Workload, pods: Sequence[Pod]) -> bool:
    """JobSet's webhook refuses the other pods of a Job with an exclusive topology until the first has a node."""
    if workload.kind != "Job" or not pods or any(pod.gates for pod in pods):
        return False
    return runs_in_one_domain(workload) or any(JOBSET_EXCLUSIVE in each.annotations for each in (workload, pods[0]))


class Workers(NamedTuple):
    """Those of one group of a LeaderWorkerSet. Without a `template`, they are taken to be like one of its pods."""

    group_size: int
    template: Pod | None


def missing_workers(pods: Sequence[Pod], workers: Workers) -> list[Pod]:
    """`pods` are the group's live pods."""
    leader = next((pod for pod in pods if pod.labels.get(_WORKER_INDEX, "0") == "0"), None)
    if leader is None or (len(pods) > 1 and not leader.node_name):  # Workers came unasked, so the others will too.
        return []
    model = next((pod for pod in pods if pod is not leader), workers.template or leader)
    affinity, apart = (_without_own(terms) for terms in (model.constraints.affinity, model.constraints.anti_affinity))
    worker = Pod(
        leader.key,
        leader.namespace,
        leader.name,
        replace(model.constraints, affinity=affinity, anti_affinity=apart),
        labels=share(model.labels | kinds.marks_among(leader.labels)),
        annotations=share(model.annotations | kinds.marks_among(leader.annotations)),
        owner=leader.owner,
        placeholder=True,
        priority=leader.priority,
        preemption_policy=leader.preemption_policy,
        scheduler_name=leader.scheduler_name,
        scheduling_group=leader.scheduling_group,
    )
    lacking = min(max(workers.group_size - len(pods), 0), MOST_PLACEHOLDERS)
    return list(islice(_numbered(worker, {pod.name for pod in pods}, workers.group_size), lacking))


def _without_own(terms: tuple[PodTerm, ...]) -> tuple[PodTerm, ...]:
    """Without the terms that LeaderWorkerSet's webhook writes for one pod."""
    return tuple(
        term for term in terms if not any(each.key.startswith(kinds.LWS_PREFIX) for each in term.selector.requirements)
    )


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
