"""When a solver stops, and the best answer and bound that it has so far. Threads may share both."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stowplan_optimizer import jit
from stowplan_optimizer.solution import relative_gap

# Objectives are sums of floats: two that differ by less than this, relative to their size, are equal.
_ROUNDING = 1e-12


def tolerance(objective: float) -> float:
    return 1e-9 + _ROUNDING * abs(objective)


@dataclass(frozen=True)
class Progress:
    """What `solve` reports to its `progress` callback after each better answer or bound."""

    seconds: float
    objective: float  # -inf until there is a valid answer
    bound: float  # +inf until one is proved
    gap: float


class Incumbent:
    """The best valid placement and the tightest proved bound. The objective is maximised."""

    def __init__(self, progress: Callable[[Progress], None] | None = None) -> None:
        self.placement: NDArray[np.int32] | None = None
        self.hint: NDArray[np.int32] | None = None  # a placement to start from, which may be invalid
        self.devices_hold: Callable[[NDArray[np.int32]], bool] | None = None  # Some methods see only their relaxation.
        self.objective = -math.inf
        self.moves = 0
        self.bound = math.inf
        self.found_by = self.proved_by = ""  # empty for the method that was asked for
        self._progress = progress
        self._began = jit.clock()
        self._lock = threading.RLock()

    @property
    def gap(self) -> float:
        return self.gap_of(self.objective)

    def gap_of(self, objective: float) -> float:
        bound = self.bound
        if math.isinf(objective) or math.isinf(bound):
            return math.inf
        return 0.0 if bound - objective <= tolerance(objective) else relative_gap(objective, bound)

    def offer(self, placement: NDArray[np.int32], objective: float, moves: int = 0, by: str = "") -> bool:
        """Keep a copy of a valid placement if it is better, or as good with fewer moves."""
        with self._lock:
            margin = tolerance(objective)
            as_good = objective >= self.objective - margin
            if not (objective > self.objective + margin or (as_good and moves < self.moves)):
                return False
            if self.devices_hold and not self.devices_hold(placement):
                return False
            if objective > self.objective + margin:
                self.found_by = by
            self.placement, self.objective, self.moves = placement.astype(np.int32), float(objective), moves
            self._report()
            return True

    def tighten(self, bound: float, by: str = "") -> None:
        """Record a proof that no placement is worth more than `bound`; -inf says that none is valid."""
        with self._lock:
            if bound < self.bound:
                if math.isinf(bound) or bound < self.bound - tolerance(bound):
                    self.proved_by = by
                self.bound = float(bound)
                self._report()

    def _report(self) -> None:
        if self._progress:
            self._progress(Progress(jit.clock() - self._began, self.objective, self.bound, self.gap))


class StopCriterion:
    """Says when to stop: at a time limit, an iteration limit or a target gap, or when cancelled.

    It also carries what the phases of one solve share: the incumbent, the number of threads and the executor. Time
    spent on compilation does not count.

    Each method says what an iteration is, and counts its own. With `iterations` set, a method must let the clock decide
    nothing but when to give up, so that a seed repeats exactly.
    """

    def __init__(
        self,
        time_limit: float = math.inf,
        *,
        gap: float = 0.0,
        iterations: int | None = None,
        stop: threading.Event | None = None,
        incumbent: Incumbent | None = None,
        threads: int = 2,
        executor: Executor | None = None,
    ) -> None:
        self.threads = threads
        self.executor = executor  # for the parts of a large problem
        self.time_limit = time_limit
        self.gap = gap
        self.iterations = iterations
        self.incumbent = incumbent or Incumbent()
        self._cancelled = threading.Event()
        self._stops = [self._cancelled] if stop is None else [self._cancelled, stop]
        self._began = jit.clock()

    def elapsed(self) -> float:
        return jit.clock() - self._began

    def remaining(self) -> float:
        return max(0.0, self.time_limit - self.elapsed())

    def interrupted(self) -> bool:
        return any(stop.is_set() for stop in self._stops)

    def proved(self) -> bool:
        """Whether the incumbent is within the target gap, or no answer can exist."""
        return self.incumbent.gap <= self.gap or self.incumbent.bound == -math.inf

    def would_prove(self, objective: float) -> bool:
        """Whether an answer worth this much would be within the target gap."""
        return self.incumbent.gap_of(objective) <= self.gap

    def is_met(self, iteration: int = 0) -> bool:
        """Whether to stop, after `iteration` iterations."""
        counted_out = self.iterations is not None and iteration >= self.iterations
        return counted_out or self.interrupted() or self.proved() or self.remaining() <= 0

    def cancel(self) -> None:
        """Stop this criterion and its parts, but not the one that it is part of."""
        self._cancelled.set()

    def part(self, share: float = 1.0, *, iterations: int | None = None) -> "StopCriterion":
        """A criterion for one phase: a share of the remaining time, with the same incumbent, gap and stop events."""
        limit = self.remaining() * (share if self.iterations is None else 1.0)
        part = StopCriterion(limit, gap=self.gap, iterations=iterations or self.iterations, incumbent=self.incumbent)
        part._stops += self._stops
        part.threads, part.executor = self.threads, self.executor
        return part
