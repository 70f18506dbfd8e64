"""Finds another node for an assumed pod, when kube-scheduler rejects the planned one."""

from collections.abc import Collection

from stowplan.groups.pod_group import lone_pod
from stowplan.scheduling.assumed import AssumedPod
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.fitting import Fitter, NodeLimits


def redirect(cache: SchedulerCache, assumed: AssumedPod, offered: Collection[str], barred: Collection[str]) -> bool:
    """Move the pod to one of the offered nodes, leaving the rest of its group where it is. False if none will do."""
    if _swap(cache, assumed, offered):
        return True
    with cache.state.without(assumed.pod):
        node = Fitter(cache, NodeLimits(barred, {assumed.pod.key: offered})).choose(assumed.pod)
    if node is not None:
        cache.redirect(assumed, node)
        cache.changes.room = True
    return node is not None


def _swap(cache: SchedulerCache, assumed: AssumedPod, offered: Collection[str]) -> bool:
    """Swap nodes with an identical pod: in kube-scheduler's order of pods, spread may need that node filled first."""
    pod, key = assumed.pod, assumed.gang.group_key
    for twin in cache.assumed_pods.values() if pod.constraints.spread or pod.constraints.affinity else ():
        settled = twin.passed_at is not None or twin.cleared or twin.sent
        if settled or twin.node not in offered or twin.pod.shape != pod.shape:
            continue
        if twin.gang.group_key == key or (lone_pod(key) and lone_pod(twin.gang.group_key)):
            here, there = assumed.node, twin.node
            cache.redirect(assumed, there)
            cache.redirect(twin, here)
            return True
    return False
