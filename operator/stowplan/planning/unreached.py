"""Remembers the best layout that a search found but no order of moves reached, so that a plan can say what it lost."""

from typing import NamedTuple

from stowplan.model.money import money
from stowplan.model.words import counted
from stowplan.plan.plan import Unreached
from stowplan.planning.trial import Layout, TrialState

_LEAST_LOSS = 0.01  # of the cost


class _Score(NamedTuple):
    started: int
    minus_cost: float  # of the nodes and the moves
    minus_node_cost: float


class UnreachedLayouts:
    def __init__(self, trial: TrialState, move_cost: float) -> None:
        self._trial, self._move_cost, self._origin = trial, move_cost, trial.homes
        self._best: _Score | None = None
        self._places: dict[str, str] = {}

    def add(self, layout: Layout) -> None:
        """The trial shows the part of the layout that was reached, and does so again afterwards."""
        reached, part = self._score(self._changes()), dict(self._trial.away)
        self._trial.show(layout)
        score = self._score(places := self._changes())
        self._trial.show(part)
        if self._is_clearly_better(score, reached) and (self._best is None or score > self._best):
            self._best, self._places = score, places

    def lost(self, currency: str, found_by: str) -> Unreached | None:
        """The best of them, if it is clearly better than the end of the plan, which the trial shows."""
        end = self._score(self._changes()) if self._best else None
        if not (self._best and end and self._is_clearly_better(self._best, end)):
            return None
        pods, saving = self._best.started - end.started, self._best.minus_node_cost - end.minus_node_cost
        what = f"starts {counted(pods, 'more pod')}" if pods else f"saves {money(saving, currency)} an hour more"
        note = f"A layout that {what} was found, but no valid order of moves to it."
        return Unreached(self._places, note, found_by)

    def _is_clearly_better(self, one: _Score, other: _Score) -> bool:
        return (one.started, one.minus_cost) > (other.started, other.minus_cost * (1 - _LEAST_LOSS) + 1e-9)

    def _changes(self) -> dict[str, str]:
        places = (self._trial.homes | self._trial.away).items()
        return {key: node for key, node in places if node and node != self._origin.get(key)}

    def _score(self, places: dict[str, str]) -> _Score:
        moves, cost = len(places.keys() & self._origin.keys()), self._trial.cost()
        return _Score(len(places) - moves, -cost - moves * self._move_cost, -cost)
