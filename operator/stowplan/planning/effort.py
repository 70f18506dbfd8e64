"""Shares the time limit among the searches of a cycle, and reports their progress."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from stowplan.planning.method import stated_for
from stowplan.planning.settings import PlanSettings
from stowplan.translation import Translation
from stowplan_optimizer import InputError, NoAnswerError, Solution, stop_criterion
from stowplan_optimizer.solution import START
from stowplan_optimizer.solver import solve

_LEAST_SHARE, _GRACE_SECONDS = 0.25, 1.0
_SMALL_GAP, _LARGE_GAP, _MANY_PODS = 0.001, 0.005, 1000


@dataclass(frozen=True)
class PlanningProgress:
    seconds: float
    activity: str
    cost: float | None = None  # of the nodes and the moves, for the best layout so far


class Effort:
    """Runs the searches of one cycle, each within a share of the time that is left."""

    def __init__(
        self,
        settings: PlanSettings,
        pods: int,
        *,
        clock: Callable[[], float],
        stop: threading.Event | None,
        progress: Callable[[PlanningProgress], None] | None,
    ) -> None:
        self.settings, self._progress = settings, progress
        self.clock, self._began = clock, clock()
        self._stop = stop or threading.Event()
        self.limit = math.inf if settings.is_repeatable else settings.seconds(pods)
        self.gap = (_SMALL_GAP if pods < _MANY_PODS else _LARGE_GAP) if settings.gap is None else settings.gap
        self._has_searched, self._searched_until = False, 0.0
        self.method, self.refusal = "auto", ""
        self.found_by = ""  # the method of the first search that improved on its start
        self.withheld = 0.0  # the seconds that it takes to keep the margins after a search
        self.reserve = 0.0  # the seconds that it takes to turn a search's answer into a plan

    @property
    def interrupted(self) -> bool:
        return self._stop.is_set()

    def elapsed(self) -> float:
        return self.clock() - self._began

    def for_search(self) -> float:
        """The seconds left for searching. The first search gets some even if preparing took them all."""
        left = max(0.0, self.limit - self.elapsed() - self.reserve - self.withheld)
        return 0.0 if self.interrupted else left if self._has_searched else max(left, _LEAST_SHARE * self.limit)

    def is_overdue(self) -> bool:
        """Whether to skip even the quick improvements. Those get a little grace, since a plan is poor without them."""
        return self.elapsed() > max(self.limit, self._searched_until) + self.reserve + _GRACE_SECONDS

    def grace(self) -> Callable[[], bool]:
        """Tells whether there is still time for work that starts now, and may go on briefly past the limit."""
        until = max(self.limit, self.elapsed() + _GRACE_SECONDS)
        return lambda: self.elapsed() < until

    def report(self, activity: str, cost: float | None = None) -> None:
        if self._progress:
            self._progress(PlanningProgress(self.elapsed(), activity, cost))

    def solve(self, translation: Translation, activity: str, *, share: float, gap: float, priced: bool) -> Solution:
        """By the chosen method. If that is the policy's and cannot take the problem, `auto` does, from then on."""
        search = partial(self.solve_for, self.for_search() * share, translation, activity, gap=gap, priced=priced)
        try:
            found = search(method=self.method)
        except InputError as error:
            if self.settings.method or self.method == "auto":
                raise
            self.method, self.refusal, found = "auto", str(error), search()
        self.found_by = self.found_by or ("" if found.found_by == START else found.found_by)
        return found

    def solve_for(
        self, seconds: float, translation: Translation, activity: str, *, gap: float, priced: bool, method: str = "auto"
    ) -> Solution:
        def on_progress(found: stop_criterion.Progress) -> None:
            self.report(activity, translation.fixed_cost - found.objective if priced else None)

        self.report(activity)
        try:
            solution = solve(
                stated_for(method, translation.problem),
                method=method,
                time_limit=seconds,
                gap=gap,
                seed=self.settings.seed,
                iterations=self.settings.iterations,
                threads=self.settings.threads,
                start=translation.start,
                executor=self.settings.executor,
                stop=self._stop,
                progress=on_progress,
            )
        except NoAnswerError:
            # The start is valid, but for its devices: the optimizer has to find those again, and may fail to.
            if not any(host.devices for host in translation.problem.hosts):
                raise
            solution = Solution(translation.start, 0.0, math.inf)
        self._has_searched, self._searched_until = True, self.elapsed()
        return solution
