"""Binds waiting pods to the room that there is, one group after another, moving nothing."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from stowplan.model.objects import Pod
from stowplan.plan.step import PodStep
from stowplan.planning.trial import TrialState
from stowplan.state.gathering import Gatherer, has_topology
from stowplan.state.node_table import Floats, Mask
from stowplan.state.placer import place_in_turn
from stowplan.state.soft_scores import Scores, soft_scores
from stowplan.translation import OptionalGroup

Tier = tuple[Mask, Floats | None]  # some nodes, and a rank for each unless the fullest comes first


def bind_groups(trial: TrialState, groups: Sequence[OptionalGroup]) -> list[PodStep]:
    """Bind what fits, in this order. One bind may allow another, as with affinity, so try again while that helps."""
    return list(chain.from_iterable(iter(lambda: _bind_once(trial, groups), [])))


def _bind_once(trial: TrialState, groups: Sequence[OptionalGroup]) -> list[PodStep]:
    steps: list[PodStep] = []
    refused: set[Hashable] = set()
    for group in groups:
        if not trial.where(group.core[0]):
            if (alike := likeness(trial, group.core)) in refused:
                continue
            bound, left = bind_pods(trial, group.core)
            if left:
                trial.undo(bound)
                refused.add(alike)
                continue
            steps += bound
        steps += bind_pods(trial, [pod for pod in group.extras if not trial.where(pod)])[0]
    return steps


def likeness(trial: TrialState, pods: Iterable[Pod]) -> Hashable:
    """Equal for pods that every node treats alike."""
    groups = ((pod, trial.group_of.get(pod.key)) for pod in pods)
    return tuple((pod.shape, pod.gates, group.key if group else trial.state.variant(pod)) for pod, group in groups)


def _by_spread(trial: TrialState, scores: Scores, tiers: Sequence[Tier]) -> Iterator[Tier]:
    """The open nodes by how well they suit the soft rules; those in use also by how few replicas they are near."""
    (in_use, _), (empty, prices), closed = tiers
    for equal in _least_first(scores.breach, trial.open):
        yield from ((nodes, None) for nodes in _least_first(scores.crowding, in_use & equal))
        yield empty & equal, prices
    yield closed


def _least_first(scores: Floats, nodes: Mask) -> Iterator[Mask]:
    """The nodes in groups of equal score. The first group mostly serves, so nothing is sorted."""
    while nodes.any():
        yield (least := nodes & (scores == scores.min(where=nodes, initial=np.inf)))
        nodes = nodes & ~least


def bind_pods(trial: TrialState, pods: Sequence[Pod]) -> tuple[list[PodStep], list[Pod]]:
    """Bind as many as fit, the largest first. Returns the steps and the pods left over."""
    if not has_topology(trial.state, pods):
        return _bind_within(trial, pods, None)

    def all_or_none(some: Sequence[Pod], nodes: Mask) -> list[PodStep] | None:
        steps, left = _bind_within(trial, some, nodes)
        trial.undo(steps if left else [])
        return None if left else steps

    gatherer = Gatherer(trial.state, all_or_none, trial.undo)
    if (together := gatherer.place(pods)) is not None:
        return together, []
    some: list[PodStep] = []

    def bind(pod: Pod) -> list[PodStep] | None:
        some.extend((steps := gatherer.place([pod])) or ())
        return steps

    return some, place_in_turn(sorted(pods, key=trial.bulk, reverse=True), bind)


def _bind_within(trial: TrialState, pods: Sequence[Pod], nodes: Mask | None) -> tuple[list[PodStep], list[Pod]]:
    steps: list[PodStep] = []

    def bind(pod: Pod) -> str | None:
        """To the fullest node in use, else the cheapest empty one, else one that is going away."""
        tiers = (trial.open & trial.paid, None), (trial.open & ~trial.paid, trial.price), (~trial.open, None)
        choices = _by_spread(trial, scores, tiers) if (scores := soft_scores(trial.state, pod)) else tiers
        allowed = choices if nodes is None else ((among & nodes, rank) for among, rank in choices)
        if node := trial.best(pod, (node for among, rank in allowed for node in trial.fitting(pod, among, rank))):
            steps.append(trial.put(pod, node))
        return node

    return steps, place_in_turn(sorted(pods, key=trial.bulk, reverse=True), bind)
