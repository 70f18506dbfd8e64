"""One pass of planning from the pods' homes: what may be done, and how good a way of doing it is."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from stowplan.groups.forecast.lifetimes import Lifetimes
from stowplan.model.objects import Pod
from stowplan.plan.step import Move, PodStep
from stowplan.planning.effort import Effort
from stowplan.planning.partial_plan import PartialPlan
from stowplan.planning.trial import Layout, TrialState
from stowplan.state.node_table import Floats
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


@dataclass(kw_only=True)
class PlanningPass:
    trial: TrialState
    effort: Effort
    movable: dict[str, Pod]  # running pods, and waiting ones that could move once they run
    waiting: list[OptionalGroup]  # the waiting pods, in the order in which they get to choose
    kept_nodes: Collection[str]  # a pod that comes to one of these may not leave again
    move_cost: float
    max_moves: int | None
    enough_moves: int | None
    lifetimes: Lifetimes
    now: float

    def __post_init__(self) -> None:
        self.start = self.candidate([])
        self.partial_plan: PartialPlan | None = None
        """Set if the round ends with only the first part of its layout."""

    @cached_property
    def running(self) -> list[Pod]:
        return [pod for key, pod in self.movable.items() if pod.node_name or key in self.trial.homes]

    @cached_property
    def attainable(self) -> Floats:
        """The room on each node if every pod left that may."""
        trial = self.trial
        room = trial.room.copy()
        for key, node in trial.homes.items():
            if key not in self.movable:
                room[:, trial.position[node]] -= trial.size(trial.state.pods[key])
        return room

    @property
    def move_limit(self) -> float:
        return math.inf if self.max_moves is None else self.max_moves

    def candidate(self, steps: list[PodStep]) -> Candidate:
        """The route of these steps, which have been taken."""
        trial = self.trial
        worth: dict[int, list[float]] = defaultdict(list)
        for group in self.waiting:
            values = worth[group.priority]
            if self.is_placed(group):
                values += [group.worth, *(group.values[pod.key] for pod in group.extras if trial.where(pod))]
        placed = tuple(round(math.fsum(worth[priority]), 9) for priority in sorted(worth, reverse=True))
        moves = sum(isinstance(step, Move) for step in steps)
        return Candidate(steps, dict(trial.away), placed, round(trial.cost() + moves * self.move_cost, 9), moves)

    def is_placed(self, group: OptionalGroup) -> bool:
        return all(self.trial.where(pod) for pod in group.core)

    def bound_pods(self) -> Iterator[Pod]:
        """The waiting pods that the board has placed."""
        return (pod for group in self.waiting for pod in group.pods if self.trial.where(pod))

    def translate(self, required: Sequence[Pod], held: Collection[str], **choices: Any) -> Translation:
        """The task of placing these pods, those that are `held` left where the board has them."""
        trial, began = self.trial, self.effort.clock()
        if self.max_moves is not None:
            spent = sum(key in trial.homes and bool(trial.away.get(key)) for key in held)
            choices["max_moves"] = max(choices.get("max_moves", self.max_moves), trial.moves()) - spent
        free = [pod for pod in required if pod.key not in held]
        translation = trial.translate(Task(nodes=trial.nodes, required=free, homes=trial.homes, **choices))
        self.effort.reserve = max(self.effort.reserve, _RESERVE_FACTOR * (self.effort.clock() - began))
        return translation

    def layout_of(self, translation: Translation, solution: Solution) -> Layout:
        """The board's layout, with the translation's pods where the solution has them."""
        wanted = self.trial.away | translation.changes(solution)
        return {key: node for key, node in wanted.items() if node != self.trial.homes.get(key)}
