"""Runs the local search on several threads."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial, reduce

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Instance, Ints
from stowplan_optimizer.search.model import build_model
from stowplan_optimizer.search.start import ServiceTotals
from stowplan_optimizer.search.worker import SearchResult, SearchWorker
from stowplan_optimizer.solution import GREEDY, LOCAL_SEARCH, START
from stowplan_optimizer.stop_criterion import StopCriterion

ITERATION = 1_000_000  # work, for each thread: about a millisecond
LONGEST_ROUND = 4_000 * ITERATION
COPIES_FOR_TWO_STARTERS = 2_000
POLISHING = 0.005  # Until the search has gained this share on another method's answer, that method has the credit.
HOSTS_TO_SHARE = 100  # in use, for each worker


class ParallelSearch:
    """Runs a `SearchWorker` on each thread, in rounds, and offers each better valid placement to the incumbent.

    Every round starts from the best placement so far. On a large problem the workers take disjoint sets of hosts, and
    their changes are merged. Otherwise each searches the whole problem, and the best result is kept.
    """

    def __init__(
        self, instance: Instance, criterion: StopCriterion, seed: int, executor: Executor, share: float
    ) -> None:
        self._instance, self._criterion, self._seed, self._executor = instance, criterion, seed, executor
        self._share_of_whole = share
        self._model = build_model(instance)
        self._services = ServiceTotals.of(self._model)
        self._workers: list[SearchWorker] = []
        self._random = np.random.default_rng(seed)
        self._effort = 300_000 + 1_000 * len(instance.home)
        self._rounds = 0
        self._repairing_pays = self._sharing_pays = True
        self._recreating_pays = False
        self.work = self._improved_at = 0
        self._offered = -math.inf
        self._credit = "", -math.inf  # the method whose answer this search polishes, and up to which objective
        self.best = self._last_gain = SearchResult(np.full(len(instance.home), NOWHERE, np.int32), 2**62, -math.inf, 0)

    @property
    def iterations(self) -> int:
        return self.work // ITERATION

    def start(self) -> None:
        instance, criterion = self._instance, self._criterion
        home = instance.home if criterion.incumbent.hint is None else criterion.incumbent.hint
        workers = self._first_workers(min(2, criterion.threads) if len(home) > COPIES_FOR_TWO_STARTERS else 1)
        if instance.optional.all():
            self._consider(workers[0].adopt(self.best.placement))
        jobs = [
            partial(worker.construct, home, roomy, share=self._share_of_whole)
            for worker, roomy in ((workers[0], False), (workers[-1], True))
        ]
        if not (instance.optional.any() or (home == NOWHERE).any()):
            del jobs[1]
        for outcome in self._together(jobs) if len(workers) > 1 else [job() for job in jobs]:
            self._consider(outcome)

    def resume(self, placement: Ints) -> bool:
        """Add to a placement what fits, for up to half of the time, and go on from there unless it has faults."""
        outcome = self._first_workers(1)[0].construct(placement, False, criterion=self._criterion.part(0.5))
        if not outcome.faults:
            self._consider(outcome)
        return not outcome.faults

    def start_on(self, mix: Bools) -> None:
        """Start again, on hosts chosen elsewhere, in case that is better."""
        self._consider(self._workers[0].construct(self._instance.home, False, mix, self._share_of_whole))

    def has_stalled(self) -> bool:
        """Whether the search has gone on without gain for much longer than a problem of this size should need."""
        copies, hosts = len(self.best.placement), 1 + np.count_nonzero(self._workers[0].state.held)
        # With a current placement the caller has an answer to fall back on, and is usually waiting for a quick one.
        patience = 1 if self._model.running.any() and not self.best.faults else 10
        enough = 4 * ITERATION + patience * 10_000 * copies * (int(hosts) ** 2 + self._model.dimensions)
        return self.work - self._improved_at > max(enough, 2 * self._improved_at)

    def run_rounds(self, threads: int, until: float = math.inf) -> None:
        while self.iterations < until and not self._criterion.is_met(self.iterations) and not self.has_stalled():
            self.run_round(threads)

    def run_round(self, threads: int) -> None:
        self._take_incumbent()
        before, workers, effort = self.best, self._first_workers(threads), self._next_effort()
        self._rounds += 1
        # A proposal takes longer to prepare than it takes to ruin_and_recreate a tiny problem many times over.
        can_repair = not (self._model.timed or self._model.has_devices) and (
            len(before.placement) >= 100 or self.work > 2 * ITERATION
        )
        if can_repair and self._can_share(threads):
            self._share(workers, effort)
            self._sharing_pays = self.best.gain_over(before) > 0
        else:
            self._race(workers, effort, can_repair)
        self.work += effort
        if self.best.beats(before) and self._is_worth_waiting_for(self.best.gain_over(self._last_gain)):
            self._improved_at, self._last_gain = self.work, self.best
        if self.best.gain_over(before) <= 0 or len(before.placement) > 1_000:
            self._effort = min(int(1.3 * self._effort), LONGEST_ROUND)

    def reduce_moves(self) -> None:
        """Once the target gap is reached, look briefly for an answer that is as good and needs fewer moves."""
        self._take_incumbent()
        criterion = StopCriterion(self._criterion.remaining())
        for _ in range(4):
            if self.best.moves and not (criterion.is_met() or self._criterion.interrupted()):
                effort = min(ITERATION // 4 * self.best.moves, 5 * ITERATION)
                self._consider(self._workers[0].ruin_and_recreate(self.best, effort, criterion, frugal=True))

    def _is_worth_waiting_for(self, gain: float) -> bool:
        """With a current placement, small gains must add up to the target gap. Else each saved move would buy time."""
        return not self._model.running.any() or gain >= self._criterion.gap * abs(self.best.objective)

    def _first_workers(self, count: int) -> list[SearchWorker]:
        while len(self._workers) < count:
            self._workers.append(SearchWorker(self._model, self._services, (self._seed, len(self._workers))))
        return self._workers[:count]

    def _next_effort(self) -> int:
        criterion = self._criterion
        if criterion.iterations is not None:
            return min(self._effort, criterion.iterations * ITERATION - self.work)
        return int(min(self._effort, max(ITERATION, 1e9 * criterion.time_limit / 10)))

    def _together(self, jobs: Sequence[Callable[[], SearchResult]]) -> list[SearchResult]:
        others = [self._executor.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(other.result() for other in others)]

    def _race(self, workers: list[SearchWorker], effort: int, can_repair: bool) -> None:
        before, criterion = self.best, self._criterion.part()
        # If only one of the two searches has gained lately, it gets three turns in four.
        turns = [(self._rounds + k) % 4 for k in range(len(workers))]
        lean = self._repairing_pays - self._recreating_pays
        repairing = [can_repair and (turn % 2 == 1 if not lean else (turn != 0) == (lean > 0)) for turn in turns]

        def run(worker: SearchWorker, repairs: bool) -> SearchResult:
            if repairs:
                outcome = worker.overload_and_repair(before, effort, criterion, worker.everywhere)
            else:
                outcome = worker.ruin_and_recreate(before, effort, criterion)
            if criterion.iterations is None and not outcome.faults and criterion.would_prove(outcome.objective):
                criterion.cancel()
            return outcome

        outcomes = self._together([partial(run, *job) for job in zip(workers, repairing, strict=True)])
        for outcome, repairs in zip(outcomes, repairing, strict=True):
            if repairs:
                self._repairing_pays = outcome.gain_over(before) > 0
                self._sharing_pays |= self._repairing_pays
            else:
                self._recreating_pays = outcome.gain_over(before) > 0
        self._consider(reduce(lambda best, other: other if other.beats(best) else best, outcomes))

    def _can_share(self, threads: int) -> bool:
        in_use = len(np.unique(self.best.placement))
        is_large = threads > 1 and in_use >= threads * HOSTS_TO_SHARE and bool(self._model.host_cost.any())
        return is_large and self._sharing_pays and not self.best.faults and self._rounds % 8 != 0

    def _share(self, workers: list[SearchWorker], effort: int) -> None:
        before = self.best
        jobs = [
            partial(worker.overload_and_repair, before, effort, self._criterion, hosts, len(workers))
            for worker, hosts in zip(workers, self._split_hosts(len(workers)), strict=True)
        ]
        merged = before.placement
        for outcome in self._together(jobs):
            merged = np.where(outcome.placement != before.placement, outcome.placement, merged)
            self._consider(outcome)
        # Rules over domains and the cap on moves can tie the parts together, so the sum is judged afresh.
        self._consider(workers[0].adopt(merged))

    def _split_hosts(self, parts: int) -> list[Bools]:
        """Split the hosts at random, so that each part gets its share of the used ones and of each size."""
        volume = self._model.volume
        in_use = np.isin(np.arange(len(volume)), self.best.placement)
        host_part = np.empty(len(volume), np.int32)
        host_part[np.lexsort((self._random.random(len(volume)), volume, in_use))] = np.arange(len(volume)) % parts
        return [host_part == part for part in range(parts)]

    def _take_incumbent(self) -> None:
        """Others may have found a better placement."""
        incumbent = self._criterion.incumbent
        placement = incumbent.placement
        if placement is not None and (
            self.best.faults or incumbent.objective > self._offered + 1e-9 or incumbent.moves < self.best.moves
        ):
            if incumbent.objective > self._offered + 1e-9 and incumbent.found_by not in (START, GREEDY):
                self._credit = incumbent.found_by, incumbent.objective + POLISHING * abs(incumbent.objective)
            self._consider(self._workers[0].adopt(placement))
            self._offered = incumbent.objective

    def _consider(self, outcome: SearchResult) -> None:
        if not outcome.beats(self.best):
            return
        self.best = outcome
        if not outcome.faults:
            is_exact = not len(self._instance.distance_weight)
            self._offered = outcome.objective if is_exact else self._instance.objective(outcome.placement)
            other, up_to = self._credit
            by = other if self._offered <= up_to else LOCAL_SEARCH if self._rounds else GREEDY
            self._criterion.incumbent.offer(outcome.placement, self._offered, outcome.moves, by)
