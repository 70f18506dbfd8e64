"""Runs the parts on an executor, and joins their answers. A part that fails or is late is solved here instead."""

import logging
import math
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait

import numpy as np

from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.instance import NOWHERE, Instance, Ints, build_instance
from stowplan_optimizer.parts.dealing import deal
from stowplan_optimizer.parts.part import Part
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.stop_criterion import Incumbent, StopCriterion

FEWEST_COPIES = 100_000  # below this, one machine does better on the whole
FEWEST_COPIES_ELSEWHERE = 4_000
_PART_COPIES = 10_000
_SMALLEST_PART = 1_000
_FEWEST_HOSTS = 10  # in a part
_SHARE_OF_TIME = 0.75
_SHARE_OF_TURN = 0.75  # elsewhere, so that a part that starts late or again still counts

_log = logging.getLogger(__name__)
_Answer = tuple[Ints, Ints] | None


def pays(instance: Instance, budget: StopCriterion) -> bool:
    fewest = FEWEST_COPIES if budget.executor is None else FEWEST_COPIES_ELSEWHERE
    return len(instance.home) >= fewest and len(instance.host_type) >= 2 * _FEWEST_HOSTS


def solve_in_parts(instance: Instance, budget: StopCriterion, seed: int) -> Ints:
    """The parts' answers joined, which may be invalid. No part's bound holds for the whole, so none is kept."""
    run = _Run(instance, budget.part(_SHARE_OF_TIME), seed)
    if budget.executor is not None:
        try:
            run.elsewhere(budget.executor)
        except Exception as error:  # Whatever is wrong with other machines, this one can do the work.
            _log.warning("cannot use the executor, so the rest is solved here: %s", error)
    run.here()
    return run.placement


def solve_part(problem: Problem, share: float, budget: StopCriterion, seed: int) -> _Answer:
    """The entry of each copy's host, and the host's number in it."""
    from stowplan_optimizer import auto

    instance = build_instance(problem)
    try:
        auto.run_whole(instance, budget, seed, share=share)
    except NoAnswerError:
        return None
    assert budget.incumbent.placement is not None
    placement = instance.aligned(budget.incumbent.placement)
    entry = np.where(placement == NOWHERE, NOWHERE, instance.host_type[placement]).astype(np.int32)
    return entry, instance.host_number[placement].astype(np.int32)


def solve_sent_part(
    problem: Problem, share: float, seconds: float, gap: float, iterations: int | None, seed: int
) -> _Answer:
    return solve_part(problem, share, StopCriterion(seconds, gap=gap, iterations=iterations, threads=1), seed)


class _Run:
    def __init__(self, instance: Instance, budget: StopCriterion, seed: int) -> None:
        self._instance, self._budget, self._seed = instance, budget, seed
        hint = budget.incumbent.hint
        self.placement = (instance.home if hint is None else hint).copy()
        self._unsolved: dict[int, tuple[Ints, Ints]] | None = None

    def elsewhere(self, executor: Executor) -> None:
        budget = self._budget
        workers = getattr(executor, "_max_workers", budget.threads)
        if not workers:
            raise RuntimeError("it has no worker")
        unsolved = self._split(workers)
        waiting = list(unsolved)
        running: dict[Future[_Answer], tuple[int, Part]] = {}
        try:
            while (waiting or running) and not budget.spent():
                if waiting and len(running) < workers:
                    turns = math.ceil(len(waiting) / workers) if budget.iterations is None else 1
                    limits = budget.remaining() * _SHARE_OF_TURN / turns, budget.gap, budget.iterations
                    part = Part(self._instance, *unsolved[number := waiting.pop()])
                    sent = executor.submit(solve_sent_part, part.problem, part.share, *limits, self._seed)
                    running[sent] = number, part
                    continue
                for future in wait(running, 0.05, FIRST_COMPLETED).done:
                    number, part = running.pop(future)
                    if error := "it was cancelled" if future.cancelled() else future.exception():
                        _log.warning("a part failed, and is solved here: %r", error)
                    else:
                        self._join(part, future.result())
                        del unsolved[number]
        finally:
            for future in running:
                future.cancel()
        if running and not budget.interrupted():
            _log.warning("%d parts were late, and are solved here", len(running) + len(waiting))

    def here(self) -> None:
        """Even with no time left: a greedy start is much quicker part by part than on the whole."""
        threads = self._budget.threads
        unsolved = list(self._split(threads).values())

        def solve(number: int) -> None:
            hosts, copies = unsolved[number]
            if not self._budget.spent() or (self.placement[copies] == NOWHERE).any():
                budget = self._budget.part(1 / math.ceil((len(unsolved) - number) / threads))
                budget.incumbent, budget.threads = Incumbent(), 1
                part = Part(self._instance, hosts, copies)
                self._join(part, solve_part(part.problem, part.share, budget, self._seed))

        with ThreadPoolExecutor(threads, "stowplan-part") as executor:
            list(executor.map(solve, range(len(unsolved))))

    def _split(self, workers: int) -> dict[int, tuple[Ints, Ints]]:
        """Once: into whole turns for the workers, unless the parts would get too small or the run must repeat."""
        if self._unsolved is None:
            instance, workers = self._instance, workers if self._budget.iterations is None else 2
            even = math.ceil(len(instance.home) / _PART_COPIES / workers) * workers
            count = max(min(even, len(instance.home) // _SMALLEST_PART, len(instance.host_type) // _FEWEST_HOSTS), 2)
            members = zip(*(_members(parts, count) for parts in deal(instance, count, self._seed)), strict=True)
            self._unsolved = {number: own for number, own in enumerate(members) if len(own[1])}
        return self._unsolved

    def _join(self, part: Part, answer: _Answer) -> None:
        if answer:
            self.placement[part.copies] = part.in_whole(*answer)


def _members(part: Ints, count: int) -> list[Ints]:
    ends = np.cumsum(np.bincount(part, minlength=count))
    return np.split(np.argsort(part, kind="stable").astype(np.int32), ends[:-1])
