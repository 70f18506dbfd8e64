"""Names the overloaded nodes, and moves pods off them. A deferred resize overloads a node by its requests."""

from collections.abc import Collection, Mapping

import numpy as np

from stowplan.model.objects import Pod
from stowplan.plan.overload import Overload
from stowplan.plan.step import PodStep
from stowplan.planning.planning_pass import PlanningPass
from stowplan.rules.use import UseRule
from stowplan.state.cluster_state import ClusterState


class Overloads:
    """The nodes that are overloaded when this is made."""

    def __init__(self, state: ClusterState, among: Collection[str] | None = None) -> None:
        self._state, self._rule = state, state.rule(UseRule)
        nodes = filter(self._rule.is_overloaded, self._rule.measured_nodes() if among is None else among)
        self.nodes = {name: self._rule.overload(name) for name in list(nodes) if self._lasts(name)}
        self._deferred = dict(self._rule.deferred)

    def _lasts(self, node: str) -> bool:
        """Whether it is still overloaded once its terminating pods have gone."""
        with self._state.without(*(pod for pod in self._state.pods_on(node) if pod.terminating)):
            return bool(self._rule.overload(node))

    def outcomes(self) -> list[Overload]:
        """Given that the plan leaves the state as it is now."""
        return [
            Overload(
                name,
                {resource: (peak, self._state.nodes[name].allocatable[resource]) for resource, peak in needed.items()},
                sorted(pod for pod, node in self._deferred.items() if node == name),
                relieved=not self._rule.overload(name),
            )
            for name, needed in self.nodes.items()
        ]


def relieve(pass_: PlanningPass, nodes: Collection[str]) -> list[PodStep]:
    """Moves that end these nodes' overload, each node's wholly or not at all. The trial is left at their end.

    As for a waiting pod, the soft rules give way if nothing else helps.
    """
    trial, steps = pass_.trial, list[PodStep]()
    for node in nodes:
        more = _without_harm(pass_, node)
        if not more and trial.state.keeps_spread:
            with trial.state.hard_rules_only():
                more = _without_harm(pass_, node)
        if len(steps) + len(more) > pass_.move_limit:
            trial.undo(more)
        else:
            steps += more
    return steps


def _without_harm(pass_: PlanningPass, node: str) -> list[PodStep]:
    """Try again without the pods whose departure breaks an affinity or a spread."""
    trial, staying = pass_.trial, set[str]()
    while (steps := _relieve(pass_, node, staying)) and (harmful := trial.stranded(step.pod for step in steps)):
        trial.undo(steps)
        moved = {step.pod for step in steps}
        staying |= moved & harmful or moved
    return steps


def _relieve(pass_: PlanningPass, node: str, staying: set[str]) -> list[PodStep]:
    trial, rule, steps = pass_.trial, pass_.trial.state.rule(UseRule), list[PodStep]()
    pods = [pod for pod in trial.largest_first(node) if pod.key in pass_.movable and pod.key not in staying]
    pods = [pod for pod in pods if not pod.resize_deferred]  # The point of a resize in place is that the pod stays.
    while needed := rule.overload(node):
        ranked = sorted((rank, pod.key, pod) for pod in pods if (rank := _rank(pass_, pod, node, needed)))
        # The emptiest node in use leaves the most room to spare. Failing that, the cheapest empty one.
        free_share = (trial.free / np.maximum(trial.room, 1))[_rows(pass_, needed)].min(axis=0)
        order = np.where(trial.paid, -free_share, trial.price)
        tiers = trial.open & trial.paid, trial.open & ~trial.paid
        moves = ((pod, to) for tier in tiers for *_, pod in ranked for to in trial.fitting(pod, tier, order))
        if (move := next(moves, None)) is None:
            trial.undo(steps)
            return []
        pods.remove(move[0])
        steps.append(trial.put(*move))
    return steps


def _rows(pass_: PlanningPass, needed: Mapping[str, int]) -> list[int]:
    """The table's rows for these resources: for requests, and for use."""
    resources = pass_.trial.state.table.resources
    return [row for name, row in resources.items() if name.partition(" ")[0] in needed]


def _rank(pass_: PlanningPass, pod: Pod, node: str, needed: Mapping[str, int]) -> tuple[float, int, float] | None:
    """Least is best: the overload that is left without the pod, then its size. None if its leaving does not help."""
    state = pass_.trial.state
    rule, room = state.rule(UseRule), state.nodes[node].allocatable
    with state.without(pod):
        left = rule.overload(node)
    if left == needed:
        return None
    over = sum(peak / max(room[name], 1) - 1 for name, peak in left.items())
    return over, pod.move_weight, pass_.trial.bulk(pod)
