"""Solves the parts on an executor, and joins their answers. A part that fails or is late is solved locally."""

import logging
import math
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait

import numpy as np

from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.instance import NOWHERE, Instance, Ints, build_instance
from stowplan_optimizer.parts.part import Part
from stowplan_optimizer.parts.splitting import assign_parts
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
# Takes an instance, a criterion, a seed and the part's share of the whole. It must pickle, to reach other machines.
PartSolver = Callable[[Instance, StopCriterion, int, float], None]


def pays(instance: Instance, criterion: StopCriterion) -> bool:
    fewest = FEWEST_COPIES if criterion.executor is None else FEWEST_COPIES_ELSEWHERE
    return len(instance.home) >= fewest and len(instance.host_type) >= 2 * _FEWEST_HOSTS


def solve_in_parts(solver: PartSolver, instance: Instance, criterion: StopCriterion, seed: int) -> Ints:
    """The parts' answers joined, which may be invalid. No part's bound holds for the whole, so none is kept."""
    run = _Run(solver, instance, criterion.part(_SHARE_OF_TIME), seed)
    if criterion.executor is not None:
        try:
            run.elsewhere(criterion.executor)
        except Exception as error:  # Whatever is wrong with other machines, this one can do the work.
            _log.warning("cannot use the executor, so the rest is solved here: %s", error)
    run.here()
    return run.placement


def solve_part(solver: PartSolver, problem: Problem, share: float, criterion: StopCriterion, seed: int) -> _Answer:
    """The entry of each copy's host, and the host's number in it."""
    instance = build_instance(problem)
    try:
        solver(instance, criterion, seed, share)
    except NoAnswerError:
        return None
    assert criterion.incumbent.placement is not None
    placement = instance.aligned(criterion.incumbent.placement)
    entry = np.where(placement == NOWHERE, NOWHERE, instance.host_type[placement]).astype(np.int32)
    return entry, instance.host_number[placement].astype(np.int32)


def solve_sent_part(
    solver: PartSolver, problem: Problem, share: float, seconds: float, gap: float, iterations: int | None, seed: int
) -> _Answer:
    return solve_part(solver, problem, share, StopCriterion(seconds, gap=gap, iterations=iterations, threads=1), seed)


class _Run:
    """One split of a problem: the parts that are still unsolved, and the placement joined from the others."""

    def __init__(self, solver: PartSolver, instance: Instance, criterion: StopCriterion, seed: int) -> None:
        self._solver, self._instance, self._criterion, self._seed = solver, instance, criterion, seed
        hint = criterion.incumbent.hint
        self.placement = (instance.home if hint is None else hint).copy()
        self._unsolved: dict[int, tuple[Ints, Ints]] | None = None

    def elsewhere(self, executor: Executor) -> None:
        criterion = self._criterion
        workers = getattr(executor, "_max_workers", criterion.threads)
        if not workers:
            raise RuntimeError("it has no worker")
        unsolved = self._split(workers)
        waiting = list(unsolved)
        running: dict[Future[_Answer], tuple[int, Part]] = {}
        try:
            while (waiting or running) and not criterion.is_met():
                if waiting and len(running) < workers:
                    turns = math.ceil(len(waiting) / workers) if criterion.iterations is None else 1
                    limits = criterion.remaining() * _SHARE_OF_TURN / turns, criterion.gap, criterion.iterations
                    part = Part(self._instance, *unsolved[number := waiting.pop()])
                    sent = executor.submit(solve_sent_part, self._solver, part.problem, part.share, *limits, self._seed)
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
        if running and not criterion.interrupted():
            _log.warning("%d parts were late, and are solved here", len(running) + len(waiting))

    def here(self) -> None:
        """Even with no time left: a greedy start is much quicker part by part than on the whole."""
        threads = self._criterion.threads
        unsolved = list(self._split(threads).values())

        def solve(number: int) -> None:
            hosts, copies = unsolved[number]
            if not self._criterion.is_met() or (self.placement[copies] == NOWHERE).any():
                criterion = self._criterion.part(1 / math.ceil((len(unsolved) - number) / threads))
                criterion.incumbent, criterion.threads = Incumbent(), 1
                part = Part(self._instance, hosts, copies)
                self._join(part, solve_part(self._solver, part.problem, part.share, criterion, self._seed))

        with ThreadPoolExecutor(threads, "stowplan-part") as executor:
            list(executor.map(solve, range(len(unsolved))))

    def _split(self, workers: int) -> dict[int, tuple[Ints, Ints]]:
        """Once: into whole turns for the workers, unless the parts would get too small or the run must repeat."""
        if self._unsolved is None:
            instance, workers = self._instance, workers if self._criterion.iterations is None else 2
            even = math.ceil(len(instance.home) / _PART_COPIES / workers) * workers
            count = max(min(even, len(instance.home) // _SMALLEST_PART, len(instance.host_type) // _FEWEST_HOSTS), 2)
            members = zip(*(_members(parts, count) for parts in assign_parts(instance, count, self._seed)), strict=True)
            self._unsolved = {number: own for number, own in enumerate(members) if len(own[1])}
        return self._unsolved

    def _join(self, part: Part, answer: _Answer) -> None:
        if answer:
            self.placement[part.copies] = part.in_whole(*answer)


def _members(part: Ints, count: int) -> list[Ints]:
    ends = np.cumsum(np.bincount(part, minlength=count))
    return np.split(np.argsort(part, kind="stable").astype(np.int32), ends[:-1])
