"""Runs the parts on an executor, and joins their answers. A part that fails or is late is left to the repair."""

import logging
import math
import threading
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait

import numpy as np

from stowplan_optimizer.budget import Budget
from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.instance import NOWHERE, Instance, Ints, build_instance
from stowplan_optimizer.parts.dealing import deal
from stowplan_optimizer.parts.part import Part
from stowplan_optimizer.problem import Problem

FEWEST_COPIES = 200_000  # below this, one machine does better on the whole
FEWEST_COPIES_ELSEWHERE = 4_000
_PART_COPIES = 20_000
_SMALLEST_PART = 1_000
_FEWEST_HOSTS = 10  # in a part
_SHARE_OF_TIME = 0.7
_SLACK = 0.75  # of a part's turn that it may search, so that one that starts late or again still counts

_log = logging.getLogger(__name__)
_Answer = tuple[Ints, Ints] | None


def pays(instance: Instance, budget: Budget) -> bool:
    fewest = FEWEST_COPIES if budget.executor is None else FEWEST_COPIES_ELSEWHERE
    return len(instance.home) >= fewest and len(instance.host_type) >= 2 * _FEWEST_HOSTS


def start_from_parts(instance: Instance, budget: Budget, seed: int) -> None:
    """Set the incumbent's hint to the parts' answers. No part's bound holds for the whole, so none is kept."""
    budget = budget.part(_SHARE_OF_TIME)
    hint = budget.incumbent.hint
    placement = (instance.home if hint is None else hint).copy()
    if budget.executor is None:
        with ThreadPoolExecutor(budget.threads, "stowplan-part") as threads:
            stop = threading.Event()
            try:
                _run(instance, budget, seed, threads, stop, placement)
            finally:
                stop.set()
    else:
        try:
            _run(instance, budget, seed, budget.executor, None, placement)
        except Exception as error:  # Whatever is wrong with other machines, this one can do the work.
            _log.warning("cannot use the executor, so the rest is solved here: %s", error)
    budget.incumbent.hint = placement


def solve_part(
    problem: Problem, seconds: float, gap: float, iterations: int | None, seed: int, stop: threading.Event | None
) -> _Answer:
    """The entry of each copy's host, and the host's number in it. Runs wherever the executor puts it."""
    from stowplan_optimizer import auto

    budget = Budget(seconds, gap=gap, iterations=iterations, stop=stop, threads=1)
    instance = build_instance(problem)
    try:
        auto.run_whole(instance, budget, seed)
    except NoAnswerError:
        return None
    assert budget.incumbent.placement is not None
    placement = instance.aligned(budget.incumbent.placement)
    entry = np.where(placement == NOWHERE, NOWHERE, instance.host_type[placement]).astype(np.int32)
    return entry, instance.host_number[placement].astype(np.int32)


def _run(
    instance: Instance, budget: Budget, seed: int, executor: Executor, stop: threading.Event | None, placement: Ints
) -> None:
    workers = max(getattr(executor, "_max_workers", budget.threads), 1)
    count = _part_count(instance, workers if budget.iterations is None else 2)
    hosts, copies = (_members(parts, count) for parts in deal(instance, count, seed))
    waiting = [members for members in zip(hosts, copies, strict=True) if len(members[1])]
    running: dict[Future[_Answer], Part] = {}
    try:
        while (waiting or running) and not budget.spent():
            if waiting and len(running) < workers:
                turn = budget.remaining() / math.ceil(len(waiting) / workers)
                seconds = turn * (_SLACK if budget.iterations is None else 1)
                part = Part(instance, *waiting.pop())
                running[
                    executor.submit(solve_part, part.problem, seconds, budget.gap, budget.iterations, seed, stop)
                ] = part
                continue
            for future in wait(running, 0.05, FIRST_COMPLETED).done:
                _join(running.pop(future), future, placement)
    finally:
        for future in running:
            future.cancel()
    if waiting or running:
        _log.info("%d of %d parts were late", len(waiting) + len(running), count)


def _part_count(instance: Instance, workers: int) -> int:
    """A whole number of turns for the workers, unless the parts would get too small."""
    copies = len(instance.home)
    even = math.ceil(copies / _PART_COPIES / workers) * workers
    return max(min(even, copies // _SMALLEST_PART, len(instance.host_type) // _FEWEST_HOSTS), 2)


def _members(part: Ints, count: int) -> list[Ints]:
    return np.split(
        np.argsort(part, kind="stable").astype(np.int32), np.cumsum(np.bincount(part, minlength=count))[:-1]
    )


def _join(part: Part, future: Future[_Answer], placement: Ints) -> None:
    if future.cancelled():
        _log.warning("a part was cancelled, and is solved here")
    elif error := future.exception():
        _log.warning("a part failed, and is solved here: %r", error)
    elif answer := future.result():
        placement[part.copies] = part.in_whole(*answer)
