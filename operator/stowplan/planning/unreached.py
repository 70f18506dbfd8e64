"""Remembers the best layout that a search found but no order of moves reached, so that a plan can say what it lost."""

from stowplan.model.money import money
from stowplan.model.words import counted
from stowplan.plan.plan import Unreached
from stowplan.planning.trial import Layout, TrialState

_LEAST_LOSS = 0.01  # of the cost


class UnreachedLayouts:
    def __init__(self, trial: TrialState, move_cost: float) -> None:
        self._trial, self._move_cost, self._origin = trial, move_cost, trial.homes
        self._best: tuple[int, float, float] | None = None
        self._places: dict[str, str] = {}

    def add(self, layout: Layout) -> None:
        """The trial is left showing the layout."""
        self._trial.show(layout)
        places = self._changes()
        if self._best is None or self._score(places) > self._best:
            self._best, self._places = self._score(places), places

    def lost(self, currency: str) -> Unreached | None:
        """The best of them, if it is clearly better than the end of the plan, which the trial shows."""
        if self._best is None:
            return None
        pods, gain, saving = (a - b for a, b in zip(self._best, self._score(self._changes()), strict=True))
        if pods < 0 or not (pods or gain > _LEAST_LOSS * self._trial.cost()):
            return None
        what = f"starts {counted(int(pods), 'more pod')}" if pods else f"saves {money(saving, currency)} an hour more"
        return Unreached(self._places, f"A layout that {what} was found, but no valid order of moves to it.")

    def _changes(self) -> dict[str, str]:
        places = (self._trial.homes | self._trial.away).items()
        return {key: node for key, node in places if node and node != self._origin.get(key)}

    def _score(self, places: dict[str, str]) -> tuple[int, float, float]:
        """The pods started, and minus the cost with and without that of the moves."""
        moves, cost = len(places.keys() & self._origin.keys()), self._trial.cost()
        return len(places) - moves, -cost - moves * self._move_cost, -cost
