"""One pass of planning from the pods' homes: what may be done, and how good a way of doing it is."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from stowplan.cluster.objects import Pod
from stowplan.planner.board import Board, Hop, Layout
from stowplan.planner.effort import Effort
from stowplan.planner.harm import Harm
from stowplan.planner.instalment import Instalment
from stowplan.services.forecast.lifetimes import Lifetimes
from stowplan.services.translation import Offer, Translation
from stowplan_optimizer import Solution
from stowplan_optimizer.instance import Floats

# Turning an answer into a plan takes about this many times as long as stating the problem did.
_RESERVE_FACTOR = 3.5


@dataclass(frozen=True)
class Route:
    """Valid hops from the pods' homes, and where they lead."""

    hops: list[Hop]
    layout: Layout
    placed: tuple[float, ...]  # the worth of the waiting pods placed, for each priority from the highest
    cost: float  # of the nodes and the moves
    moves: int

    @property
    def score(self) -> tuple[tuple[float, ...], float, int]:
        return self.placed, -self.cost, -self.moves


@dataclass(kw_only=True)
class Round:
    board: Board
    effort: Effort
    movable: dict[str, Pod]  # running pods, and waiting ones that could move once they run
    offers: list[Offer]  # the waiting pods, in the order in which they get to choose
    move_cost: float
    max_moves: int | None
    enough_moves: int | None
    lifetimes: Lifetimes
    now: float

    def __post_init__(self) -> None:
        self.harm = Harm(self.board)
        self.start = self.route([])
        self.instalment: Instalment | None = None
        """Set if the round ends with only the first part of its layout."""

    @cached_property
    def running(self) -> list[Pod]:
        return [pod for key, pod in self.movable.items() if pod.node_name or key in self.board.homes]

    @cached_property
    def attainable(self) -> Floats:
        """The room on each node if every pod left that may."""
        board = self.board
        room = board.room.copy()
        for key, node in board.homes.items():
            if key not in self.movable:
                room[:, board.position[node]] -= board.size(board.state.pods[key])
        return room

    @property
    def move_limit(self) -> float:
        return math.inf if self.max_moves is None else self.max_moves

    def route(self, hops: list[Hop]) -> Route:
        """The route of these hops, which have been taken."""
        board = self.board
        worth: dict[int, list[float]] = defaultdict(list)
        for offer in self.offers:
            values = worth[offer.priority]
            if self.is_placed(offer):
                values += [offer.worth, *(offer.values[pod.key] for pod in offer.extras if board.where(pod))]
        placed = tuple(round(math.fsum(worth[priority]), 9) for priority in sorted(worth, reverse=True))
        moves = sum(hop.is_move for hop in hops)
        return Route(hops, dict(board.away), placed, round(board.cost() + moves * self.move_cost, 9), moves)

    def is_placed(self, offer: Offer) -> bool:
        return all(self.board.where(pod) for pod in offer.core)

    def bound_pods(self) -> Iterator[Pod]:
        """The waiting pods that the board has placed."""
        return (pod for offer in self.offers for pod in offer.pods if self.board.where(pod))

    def translate(self, required: Sequence[Pod], held: Collection[str], **choices: Any) -> Translation:
        """The task of placing these pods, those that are `held` left where the board has them."""
        board, began = self.board, self.effort.clock()
        if self.max_moves is not None:
            spent = sum(key in board.homes and bool(board.away.get(key)) for key in held)
            choices["max_moves"] = max(choices.get("max_moves", self.max_moves), board.moves()) - spent
        free = [pod for pod in required if pod.key not in held]
        translation = board.translate(board.task(required=free, homes=board.homes, **choices))
        self.effort.reserve = max(self.effort.reserve, _RESERVE_FACTOR * (self.effort.clock() - began))
        return translation

    def layout_of(self, translation: Translation, solution: Solution) -> Layout:
        """The board's layout, with the translation's pods where the solution has them."""
        wanted = self.board.away | translation.changes(solution)
        return {key: node for key, node in wanted.items() if node != self.board.homes.get(key)}
