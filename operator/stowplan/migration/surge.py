"""Starts a replacement first, by detaching the pod from its ReplicaSet, and hands it back if the move is given up.

Without its pod-template-hash label the ReplicaSet disowns and replaces the pod, but its Services and its budget still
count it. Unlike raising `replicas`, this fights no HPA or GitOps tool, and needs no right to change workloads.
"""

import time
from collections.abc import Set
from http import HTTPStatus
from uuid import uuid4

from stowplan.actuator.hooks import Operator
from stowplan.actuator.partial_gangs import evict
from stowplan.api.plan import DETACHED_FROM
from stowplan.kube.client import PODS, Api, ApiError, Json
from stowplan.migration.shortlist import Shortlist
from stowplan.migration.writes import Retries, retried_later
from stowplan.model.objects import Pod, Workload, workload_key
from stowplan.model.snapshot import Snapshot
from stowplan.state.readiness import REVISION
from stowplan.state.surge import TEMPLATE_HASH

STILL_NEEDED = "it stays detached until its Deployment has a Ready pod, since its ReplicaSet would now delete it"
# A rollout that takes a step just as a pod is handed back still counts that pod as unavailable, and deletes it. Pushes
# often come in bursts, so a Deployment's revision must first have stood for so many seconds.
_QUIET = 2.0


def is_detached(pod: Pod) -> bool:
    return DETACHED_FROM in pod.annotations and TEMPLATE_HASH not in pod.labels


def is_orphan(pod: Pod) -> bool:
    """A running pod that we have detached."""
    return is_detached(pod) and not (pod.placeholder or pod.terminating)


async def detach(api: Api, pod: Pod, replica_set: str) -> None:
    await _patch(api, pod, {"labels": {TEMPLATE_HASH: None}, "annotations": {DETACHED_FROM: replica_set}})


async def hand_back(api: Api, objects: Snapshot, pod: Pod) -> bool:
    """Its ReplicaSet then has a pod too many, and deletes one that is not Ready. False if the pod is STILL_NEEDED."""
    name, (replica_set, deployment) = pod.annotations[DETACHED_FROM], _owners(objects, pod)
    if not (replica_set and replica_set.replicas) and pod.ready and deployment and _is_down(objects, deployment):
        return False
    if replica_set:
        await _patch(
            api, pod, {"labels": {TEMPLATE_HASH: name.rpartition("-")[2]}, "annotations": {DETACHED_FROM: None}}
        )
        return True
    try:
        await evict(api, pod)  # It would have been deleted with its ReplicaSet.
    except ApiError as error:
        if error.status == HTTPStatus.NOT_FOUND:
            raise
        # A budget that outlives the Deployment refuses for ever. The garbage collector heeds only the missing owner.
        gone = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": name, "uid": str(uuid4())}
        await _patch(api, pod, {"ownerReferences": [gone]})
    return True


class DetachedPods:
    """Hands back each detached pod that no move is under way for, whether it failed, was called off, or was lost."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._retries = operator, Retries()
        self.pods = Shortlist(operator.state.pods, is_orphan)
        self._told: set[str] = set()
        self._revisions: dict[
            str, tuple[str | None, float]
        ] = {}  # by pod UID: its Deployment's revision, and since when

    async def reconcile(self, moving: Set[str]) -> None:
        """`moving` are the UIDs of the pods of the moves under way."""
        operator, orphans = self._operator, {pod.uid: pod for pod in self.pods.pods() if pod.uid not in moving}
        self._told &= orphans.keys()
        self._revisions = {uid: seen for uid, seen in self._revisions.items() if uid in orphans}
        for uid in self._retries.due([uid for uid, pod in orphans.items() if self._is_quiet(pod)]):
            with retried_later("return of a pod to its ReplicaSet"):
                if not await hand_back(operator.api, operator.state.objects, orphans[uid]) and uid not in self._told:
                    self._told.add(uid)
                    operator.events.about(orphans[uid], "StillDetached", STILL_NEEDED, warning=True)

    def _is_quiet(self, pod: Pod) -> bool:
        own, latest = (
            each.annotations.get(REVISION) if each else None for each in _owners(self._operator.state.objects, pod)
        )
        if latest in (own, None):
            return True
        if self._revisions.get(pod.uid, (None, 0))[0] != latest:
            self._revisions[pod.uid] = latest, time.time()
        return time.time() >= self._revisions[pod.uid][1] + _QUIET


def _owners(objects: Snapshot, pod: Pod) -> tuple[Workload | None, Workload | None]:
    """The ReplicaSet that the pod was detached from, and its Deployment. One that is about to go counts as gone."""
    name, find = pod.annotations[DETACHED_FROM], objects.workloads.get
    replica_set = find(workload_key("ReplicaSet", pod.namespace, name))
    deployment = find(workload_key("Deployment", pod.namespace, name.rpartition("-")[0]))
    if deployment and deployment.deleted:
        deployment = None
    if replica_set and (replica_set.deleted or (replica_set.owner and deployment is None)):
        replica_set = None
    return replica_set, deployment


def _is_down(objects: Snapshot, deployment: Workload) -> bool:
    """Whether it wants pods, and has none that is Ready."""
    ready = (pod for pod in objects.pods.values() if pod.namespace == deployment.namespace and pod.ready)
    serving = any(objects.workload_of(pod) is deployment and not pod.terminating for pod in ready)
    return deployment.replicas > 0 and not serving


async def _patch(api: Api, pod: Pod, metadata: Json) -> None:
    await api.patch(PODS.path(pod.namespace, pod.name), {"metadata": {"uid": pod.uid, **metadata}})
