"""`solve`: from a problem to a checked solution, by any method."""

import contextlib
import dataclasses
import math
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Executor

from stowplan_optimizer import bounds, infeasibility, methods
from stowplan_optimizer.checker import check, evaluate
from stowplan_optimizer.errors import InputError, InvalidSolutionError
from stowplan_optimizer.instance import Instance, build_instance
from stowplan_optimizer.interrupts import on_first_interrupt
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.solution import MATERIAL_BOUND, START, Assignment, Solution
from stowplan_optimizer.stop_criterion import Incumbent, Progress, StopCriterion, tolerance

DEFAULT_SECONDS = 10.0
MOST_THREADS = 4  # Each thread keeps a placement of its own, so more cost memory for little gain.


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    time_limit: float | None = None,
    gap: float = 0.0,
    seed: int = 0,
    iterations: int | None = None,
    threads: int | None = None,
    start: Solution | Assignment | None = None,
    progress: Callable[[Progress], None] | None = None,
    stop: threading.Event | None = None,
    executor: Executor | None = None,
) -> Solution:
    """Find a placement, and a bound on how much better any other can be.

    It returns after `time_limit` seconds (10, unless `iterations` is given), once the answer is proved within `gap`,
    when `stop` is set, or on Ctrl-C. A seed with `iterations` repeats exactly. `start` is an answer to improve on.
    `progress` is called, from any thread, with each better answer or bound. `auto` solves a large problem in parts,
    on `executor` if one is given.

    Raises `InputError` for settings or a problem that the method cannot take, and `NoAnswerError`.
    """
    _check_settings(time_limit=time_limit, gap=gap, seed=seed, iterations=iterations)
    if threads is not None and threads < 1:
        raise InputError(f"threads must be 1 or more, not {threads}")
    chosen = methods.find(method)
    criterion = StopCriterion(
        (DEFAULT_SECONDS if iterations is None else math.inf) if time_limit is None else time_limit,
        gap=gap,
        iterations=iterations,
        stop=stop,
        incumbent=Incumbent(progress),
        executor=executor,
        threads=threads or (default_threads() if iterations is None else 2),
    )
    with _stopping_on_interrupt(criterion):
        instance = build_instance(problem)
        criterion.incumbent.devices_hold = instance.devices.holds if instance.devices else None
        if start is not None:
            _start_from(start.assignment if isinstance(start, Solution) else start, instance, criterion.incumbent)
        if len(instance.home):
            chosen.run(instance, criterion, seed)
        else:
            criterion.incumbent.offer(instance.home, 0.0)
            criterion.incumbent.tighten(0.0)
        return _checked_solution(instance, criterion, method)


def _check_settings(**settings: float | None) -> None:
    for name, value in settings.items():
        if value is not None and not value >= 0:
            raise InputError(f"the {name.replace('_', ' ')} must be 0 or more, not {value}")


def default_threads(*, spare_cores: int = 0) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores - spare_cores, MOST_THREADS))


def _stopping_on_interrupt(criterion: StopCriterion) -> contextlib.AbstractContextManager[None]:
    """A caller's own handler is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        return on_first_interrupt(criterion.cancel)
    return contextlib.nullcontext()


def _start_from(assignment: Assignment, instance: Instance, incumbent: Incumbent) -> None:
    placement = incumbent.hint = instance.placement(assignment)
    with contextlib.suppress(InvalidSolutionError):
        incumbent.offer(
            placement, evaluate(instance.problem, instance.assignment(placement)), instance.moves(placement), START
        )


def _checked_solution(instance: Instance, criterion: StopCriterion, method: str) -> Solution:
    incumbent = criterion.incumbent
    if incumbent.bound == math.inf:
        incumbent.tighten(bounds.quick_bound(instance), MATERIAL_BOUND)
    if incumbent.placement is None:
        raise infeasibility.no_answer(criterion, f"the method {method} placed nothing")
    objective, bound = instance.objective(incumbent.placement) + 0.0, incumbent.bound
    # Linear programs are solved to about this precision. A bound further below is a fault, which `check` reports.
    if -1e-6 * max(1, abs(objective)) <= bound - objective <= tolerance(objective):
        bound = objective
    solution = Solution(
        instance.assignment(incumbent.placement),
        objective,
        bound,
        method,
        devices=instance.device_numbers(incumbent.placement),
    )
    check(instance.problem, solution)
    found_by, proved_by = incumbent.found_by or method, incumbent.proved_by or method
    return dataclasses.replace(solution, seconds=criterion.elapsed(), found_by=found_by, proved_by=proved_by)
