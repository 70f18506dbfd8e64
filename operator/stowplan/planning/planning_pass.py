"""One pass of planning from the pods' homes: what may be done, and how good a way of doing it is."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from stowplan.model.objects import Pod
from stowplan.plan.step import Move, PodStep
from stowplan.planning.context import PlanningContext
from stowplan.planning.effort import Effort
from stowplan.planning.partial_plan import PartialPlan
from stowplan.planning.trial import Layout
from stowplan.state.node_table import Floats, Mask
from stowplan.translation import OptionalGroup, Task, Translation
from stowplan_optimizer import Solution

# Turning an answer into a plan takes about this many times as long as stating the problem did.
_RESERVE_FACTOR = 3.5


@dataclass(frozen=True)
class Candidate:
    """Valid steps from the pods' homes, and where they lead."""

    steps: list[PodStep]
    layout: Layout
    placed: tuple[float, ...]  # the worth of the waiting pods placed, for each priority from the highest
    cost: float  # of the nodes and the moves
    moves: int

    @property
    def score(self) -> tuple[tuple[float, ...], float, int]:
        return self.placed, -self.cost, -self.moves


class PlanningPass:
    """What one pass may move and place, from the trial's homes, and the limits on its moves."""

    def __init__(self, context: PlanningContext, effort: Effort, max_moves: int | None, enough: int | None) -> None:
        self.context, self.trial, self.effort, self.move_cost = context, context.trial, effort, context.move_cost
        self.max_moves, self.enough_moves = max_moves, enough
        self.move_limit = math.inf if max_moves is None else max_moves
        may_leave = max_moves != 0 or context.catalog.policy.preemption == "Allowed"  # An eviction is no move.
        self.movable = context.movable() if may_leave else {}  # also waiting pods that could move once they run
        self.waiting = context.waiting_groups()  # in the order in which they get to choose
        self.start = self.candidate([])
        self.partial_plan: PartialPlan | None = None  # set if the pass ends with only the first part of its layout

    @cached_property
    def running(self) -> list[Pod]:
        return [pod for key, pod in self.movable.items() if pod.node_name or key in self.trial.homes]

    @cached_property
    def only_evictable(self) -> dict[str, Pod]:
        may_preempt = self.context.catalog.policy.preemption == "Allowed" and self.max_moves != 0
        return {pod.key: pod for pod in self.context.only_evictable()} if may_preempt else {}

    @cached_property
    def _attainable(self) -> Floats:
        """The room on each node if every pod left that may."""
        trial = self.trial
        room = trial.room.copy()
        for key, node in trial.homes.items():
            if key not in self.movable and key not in self.only_evictable:
                room[:, trial.position[node]] -= trial.size(trial.state.pods[key])
        return room

    def could_fit(self, pod: Pod) -> bool:
        return bool(self.within_reach(pod).any())

    def within_reach(self, pod: Pod) -> Mask:
        """The nodes that would have room for the pod if every pod left that may."""
        return self.trial.roomy(pod, self._attainable)

    def candidate(self, steps: list[PodStep]) -> Candidate:
        """Score these steps, which have been taken on the trial."""
        trial = self.trial
        worth: dict[int, list[float]] = defaultdict(list)
        for group in self.waiting:
            values = worth[group.priority]
            if self.is_placed(group):
                values += [group.worth, *(group.values[pod.key] for pod in group.extras if trial.where(pod))]
        placed = tuple(round(math.fsum(worth[priority]), 9) for priority in sorted(worth, reverse=True))
        moved = [trial.state.pods[step.pod] for step in steps if isinstance(step, Move)]
        cost = round(trial.cost() + self.context.cost_of_moving(moved), 9)
        return Candidate(steps, dict(trial.away), placed, cost, len(moved))

    def is_placed(self, group: OptionalGroup) -> bool:
        return all(self.trial.where(pod) for pod in group.core)

    def bound_pods(self) -> Iterator[Pod]:
        """The waiting pods that the trial has placed."""
        return (pod for group in self.waiting for pod in group.pods if self.trial.where(pod))

    def translate(self, required: Sequence[Pod], held: Collection[str], **choices: Any) -> Translation:
        """The task of placing these pods, those that are `held` left where the trial has them."""
        trial, began = self.trial, self.effort.clock()
        if self.max_moves is not None:
            spent = sum(key in trial.homes and bool(trial.away.get(key)) for key in held)
            choices["max_moves"] = max(choices.get("max_moves", self.max_moves), trial.moves()) - spent
        free = [pod for pod in required if pod.key not in held]
        translation = trial.translate(Task(nodes=trial.nodes, required=free, homes=trial.homes, **choices))
        self.effort.reserve = max(self.effort.reserve, _RESERVE_FACTOR * (self.effort.clock() - began))
        return translation

    def layout_of(self, translation: Translation, solution: Solution) -> Layout:
        """The trial's layout, with the translation's pods where the solution has them."""
        wanted = self.trial.away | translation.changes(solution)
        return {key: node for key, node in wanted.items() if node != self.trial.homes.get(key)}
