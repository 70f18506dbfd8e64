"""What the operator's reservations mean for a waiting pod. They are in its memory, and so in no dump."""

import re
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from stowplan.model.objects import Pod
from stowplan.planning.binding import bind_pods
from stowplan.planning.context import PlanningContext
from stowplan.scheduling.daemons import Daemons
from stowplan.scheduling.reservations import reserved_for
from stowplan.scheduling.waiting import RESERVED

# kube-scheduler quotes our message within its own, and ends it with a full stop.
_NAMED = re.compile(rf"{RESERVED}.*?(?=;|\.? preemption:|\. |\.?$|, [0-9]+ )")


def reported(pods: Sequence[Pod]) -> str | None:
    """The reservation that the operator has named in the PodScheduled condition of one of these pods."""
    return next((found[0] for pod in pods if pod.scheduled and (found := _NAMED.search(pod.scheduled.message))), None)


def suspected(context: PlanningContext, pods: Sequence[Pod]) -> str | None:
    """The reservations that would keep out these pods, if the operator has made them and they have not expired."""
    trial, state = context.trial, context.trial.state
    priority, own = min(pod.priority for pod in pods), trial.group_of.get(pods[0].key)
    due = [] if pods[0].daemon else [each for each in _daemons(context) if each[0].priority >= priority]
    for pod, node in due:
        state.place(pod, node)
    futures = (pod for each in context.groups if each.started and each is not own for pod in each.future)
    later = [pod for pod in futures if state.objects.with_priority(pod).priority >= priority]
    held, _ = bind_pods(trial, [pod for pod in later if pod.key in context.placeholders])
    steps, left = bind_pods(trial, pods)
    trial.undo([*held, *steps])
    for pod, _ in due:
        state.remove(pod)
    holders = [*(pod for pod, _ in due), *(state.pods[step.pod] for step in held)]
    return reserved_for(state, holders) if left and holders else None


def _daemons(context: PlanningContext) -> Iterator[tuple[Pod, str]]:
    daemons = Daemons(context.trial.state)
    for workload in context.trial.state.objects.workloads.values():
        if workload.kind == "DaemonSet":
            daemons.follow(workload, gone=False)
    return ((replace(pod, key=key, uid=key, placeholder=True), node) for key, pod, node in daemons.settle() if pod)
