"""Judges the victims that kube-scheduler proposes for a preemption. It knows neither gangs nor assumed pods."""

from collections import Counter
from collections.abc import Collection, Mapping
from functools import cache
from typing import NamedTuple

from stowplan.groups import PodGroup
from stowplan.groups.pod_group import lone_pod
from stowplan.model.objects import Pod
from stowplan.state.cluster_state import ClusterState


class Preemption(NamedTuple):
    """What it would cost to take the victims of one node."""

    gangs: list[PodGroup]
    """The gangs that would lose a pod that they need, and so would go whole."""
    loss: tuple[int, float]
    """The highest priority and the total value of all the pods that would go."""


def judge_victims(state: ClusterState, pod: Pod, victims: Mapping[str, Collection[str]]) -> dict[str, Preemption]:
    """The nodes where the pod fits once the victims with these UIDs are gone, and only lower priorities would go."""
    catalog, group, found = state.catalog, cache(state.catalog.get), {}
    for node, uids in victims.items():
        pods = [each for each in state.pods_on(node) if each.uid in uids and each.node_name]
        with state.without(*pods):
            if not pods or len(pods) < len(uids) or state.why_not(pod, node):
                continue
        keys = {each.key: catalog.key_of(each) for each in pods if not each.terminating}
        gangs = [
            group(key) for key, n in Counter(keys.values()).items() if not lone_pod(key) and len(group(key).spare) < n
        ]
        lost = {each.key: (each, group(keys[each.key])) for each in pods if each.key in keys}
        lost |= {each.key: (each, gang) for gang in gangs for each in gang.bound}
        priority = max((each.priority for each, _ in lost.values()), default=pod.priority - 1)
        if priority < pod.priority:
            found[node] = Preemption(gangs, (priority, sum(state.value(*each) for each in lost.values())))
    return found
