"""Solves one instance with one method, and measures the gap, the time and the moves."""

import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean

import stowplan_optimizer
from stowplan_optimizer import InputError, NoAnswerError, Problem


@dataclass(frozen=True)
class Case:
    """One instance, with the published value to compare against."""

    group: str
    name: str
    make: Callable[[], Problem]
    limit: float  # seconds, for `auto` and CP-SAT
    reference: float | None = None  # an objective to compare with; by default, the tightest bound proved
    published: str = ""
    published_gap: float | None = None  # in percent, on the scale of `Run.gap`
    is_known: bool = False  # the reference is a published answer to this very instance


@dataclass
class Run:
    """The result of one method on one instance."""

    case: Case
    method: str
    limit: float
    objective: float | None  # None if the method refused, or found no answer
    bound: float = float("inf")
    seconds: float = 0.0
    moves: int = 0
    failure: str = ""

    @property
    def gap(self) -> float:
        """How much worse than the reference, in percent."""
        return _percent_below(self.objective, self.bound if self.case.reference is None else self.case.reference)

    @property
    def proved_gap(self) -> float:
        return _percent_below(self.objective, self.bound)

    @property
    def matches(self) -> bool:
        return self.gap <= 1e-9

    @property
    def beats(self) -> bool:
        return self.gap < -1e-9


def _percent_below(objective: float | None, reference: float) -> float:
    """As the papers measure it: a share of the answer's value, or of the reference's cost."""
    base = -reference if reference < 0 else objective
    return 100 * (reference - objective) / base if objective is not None and base and base > 0 else float("inf")


def mean_gap(runs: list[Run]) -> float:
    return fmean(run.gap for run in runs)


def shuffled(problem: Problem, seed: int) -> Problem:
    rng = random.Random(seed)
    fields = {"hosts": problem.hosts, "services": problem.services}
    return problem.model_copy(update={name: rng.sample(listed, len(listed)) for name, listed in fields.items()})


def measure(case: Case, method: str, limit: float, seed: int) -> Run:
    """`solve` passes every answer through the checker."""
    problem = shuffled(case.make(), seed)
    try:
        solution = stowplan_optimizer.solve(problem, method=method, time_limit=limit, seed=seed)
    except (InputError, NoAnswerError) as error:
        return Run(case, method, limit, None, failure="refused" if isinstance(error, InputError) else "no answer")
    moves = sum(
        (Counter(item.current) - Counter(solution.assignment[key])).total()
        for key, _, item in problem.items()
        if key in solution.assignment
    )
    return Run(case, method, limit, solution.objective, solution.bound, solution.seconds, moves)
