"""Shares the time limit among the searches of a cycle, and reports their progress."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

from stowplan.planner.settings import Settings
from stowplan.services.translation import Translation
from stowplan_optimizer import Solution, budget
from stowplan_optimizer.solver import solve

_DEFAULT_SECONDS = 10.0
_DEFAULT_SECONDS_A_POD = 0.001


@dataclass(frozen=True)
class Progress:
    seconds: float
    activity: str
    cost: float | None = None  # of the nodes and the moves, for the best layout so far


class Effort:
    def __init__(
        self,
        settings: Settings,
        pods: int,
        *,
        clock: Callable[[], float],
        stop: threading.Event | None,
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self._settings, self._progress = settings, progress
        self.clock, self._began = clock, clock()
        self._stop = stop or threading.Event()
        default = max(_DEFAULT_SECONDS, pods * _DEFAULT_SECONDS_A_POD) if settings.iterations is None else math.inf
        self.limit = default if settings.time_limit is None else settings.time_limit
        self.reserve = 0.0
        """The seconds that it takes to turn a search's answer into a plan."""

    @property
    def interrupted(self) -> bool:
        return self._stop.is_set()

    def elapsed(self) -> float:
        return self.clock() - self._began

    def for_search(self) -> float:
        return 0.0 if self.interrupted else max(0.0, self.limit - self.elapsed() - self.reserve)

    def is_overdue(self) -> bool:
        """Whether to skip even the quick improvements. Those get a little grace, since a plan is poor without them."""
        return self.elapsed() > 1.1 * self.limit + 0.5

    def report(self, activity: str, cost: float | None = None) -> None:
        if self._progress:
            self._progress(Progress(self.elapsed(), activity, cost))

    def solve(self, translation: Translation, activity: str, *, share: float, gap: float, priced: bool) -> Solution:
        def on_progress(found: budget.Progress) -> None:
            self.report(activity, translation.fixed_cost - found.objective if priced else None)

        self.report(activity)
        return solve(
            translation.problem,
            time_limit=self.for_search() * share,
            gap=gap,
            seed=self._settings.seed,
            iterations=self._settings.iterations,
            start=translation.start,
            stop=self._stop,
            progress=on_progress,
        )
