"""Finds another node for a promised pod, when kube-scheduler does not offer the planned one."""

from collections import Counter
from collections.abc import Collection

from stowplan.scheduling.assumed import AssumedPod
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.fitting import Fitter, NodeLimits


def redirect(cache: SchedulerCache, assumed: AssumedPod, offered: Collection[str], barred: Collection[str]) -> bool:
    """Move the promise to one of the offered nodes, leaving the rest of its set where it is. False if none will do."""
    return _swap(cache, assumed, offered) or _move(cache, assumed, offered, barred)


def _swap(cache: SchedulerCache, assumed: AssumedPod, offered: Collection[str]) -> bool:
    """The scheduler takes pods in an order of its own, in which spread may call for a twin's node first."""
    pod, key = assumed.pod, assumed.gang.group_key
    if not (pod.constraints.spread or pod.constraints.affinity):
        return False
    for twin in cache.assumed_pods.values():
        if twin.node not in offered or twin.passed_at is not None or twin.sent or twin.pod.shape != pod.shape:
            continue
        if twin.gang.group_key == key or (key.startswith("Pod/") and twin.gang.group_key.startswith("Pod/")):
            here, there = assumed.node, twin.node
            cache.redirect(assumed, there)
            cache.redirect(twin, here)
            return True
    return False


def _move(cache: SchedulerCache, assumed: AssumedPod, offered: Collection[str], barred: Collection[str]) -> bool:
    pod, pod_group = assumed.pod, cache.pod_group(assumed.gang.group_key)
    crowd: Counter[str | None] = pod_group.crowding(cache.state.nodes)
    if planned := cache.state.nodes.get(assumed.node):
        crowd[pod_group.domain_of(planned)] -= 1
    with cache.state.without(pod):
        node = Fitter(cache, NodeLimits(barred, {pod.key: offered})).choose(pod, pod_group, crowd)
    cache.room.touch(assumed.node)
    if node is not None:
        cache.redirect(assumed, node)
        cache.changes.room = True
    return node is not None
