"""Binds waiting pods to the room that there is, one set after another, moving nothing."""

from collections.abc import Hashable, Iterable, Sequence

from stowplan.model.objects import Pod
from stowplan.planning.trial import Hop, TrialState
from stowplan.translation import OptionalGroup


def bind_groups(trial: TrialState, optional_groups: Sequence[OptionalGroup]) -> list[Hop]:
    """Bind what fits, in this order. One bind may allow another, as with affinity, so try again while that helps."""
    hops: list[Hop] = []
    while found := _bind_once(trial, optional_groups):
        hops += found
    return hops


def _bind_once(trial: TrialState, optional_groups: Sequence[OptionalGroup]) -> list[Hop]:
    hops: list[Hop] = []
    refused: set[Hashable] = set()
    for group in optional_groups:
        if not trial.where(group.core[0]):
            if (alike := likeness(trial, group.core)) in refused:
                continue
            bound, left = bind_pods(trial, group.core)
            if left:
                trial.undo(bound)
                refused.add(alike)
                continue
            hops += bound
        hops += bind_pods(trial, [pod for pod in group.extras if not trial.where(pod)])[0]
    return hops


def likeness(trial: TrialState, pods: Iterable[Pod]) -> Hashable:
    """Equal for pods that every node treats alike."""
    return tuple((pod.shape, pod.gates, (pod_group := trial.group_of.get(pod.key)) and pod_group.key) for pod in pods)


def bind_pods(trial: TrialState, pods: Sequence[Pod]) -> tuple[list[Hop], list[Pod]]:
    """Bind as many as fit, the largest first. Returns the hops and the pods left over."""
    hops: list[Hop] = []
    waiting = sorted(pods, key=trial.bulk, reverse=True)
    while True:
        left = []
        for pod in waiting:
            if node := _best_node(trial, pod):
                hops.append(trial.put(pod, node))
            else:
                left.append(pod)
        if len(left) in (0, len(waiting)):
            return hops, left
        waiting = left


def _best_node(trial: TrialState, pod: Pod) -> str | None:
    """The fullest node in use, else the cheapest empty one, else one that is going away."""
    pod_group, paid = trial.group_of.get(pod.key), trial.paid
    for surge in (False, True) if pod_group and pod_group.outgoing else (False,):
        for among, rank in ((trial.open & paid, None), (trial.open & ~paid, trial.price), (~trial.open, None)):
            if node := next(trial.fitting(pod, among, rank, surge=surge), None):
                return node
    return None
