"""Runs workers in rounds. Each round starts from the best placement so far, and ends with the next one.

On a large problem the workers squeeze disjoint sets of hosts and their gains add up. Otherwise they race.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial, reduce

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Instance, Ints
from stowplan_optimizer.search.model import build_model
from stowplan_optimizer.search.start import Services
from stowplan_optimizer.search.worker import Outcome, Worker
from stowplan_optimizer.stop_criterion import StopCriterion

ITERATION = 1_000_000  # work, for each thread: about a millisecond
LONGEST_ROUND = 4_000 * ITERATION
COPIES_FOR_TWO_STARTERS = 2_000
HOSTS_TO_SHARE = 100  # in use, for each worker


class Team:
    def __init__(self, instance: Instance, budget: StopCriterion, seed: int, executor: Executor, share: float) -> None:
        self._instance, self._budget, self._seed, self._executor = instance, budget, seed, executor
        self._share_of_whole = share
        self._model = build_model(instance)
        self._services = Services.of(self._model)
        self._workers: list[Worker] = []
        self._random = np.random.default_rng(seed)
        self._effort = 300_000 + 1_000 * len(instance.home)
        self._rounds = 0
        self._squeezing_pays = self._sharing_pays = True
        self._rebuilding_pays = False
        self.work = self._improved_at = 0
        self._offered = -math.inf
        self.best = Outcome(np.full(len(instance.home), NOWHERE, np.int32), 2**62, -math.inf, 0)

    @property
    def iterations(self) -> int:
        return self.work // ITERATION

    def start(self) -> None:
        instance, budget = self._instance, self._budget
        home = instance.home if budget.incumbent.hint is None else budget.incumbent.hint
        workers = self._hire(min(2, budget.threads) if len(home) > COPIES_FOR_TWO_STARTERS else 1)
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
        outcome = self._hire(1)[0].construct(placement, False, budget=self._budget.part(0.5))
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

    def play(self, threads: int, until: float = math.inf) -> None:
        while self.iterations < until and not self._budget.spent(self.iterations) and not self.has_stalled():
            self.play_round(threads)

    def play_round(self, threads: int) -> None:
        self._take_incumbent()
        before, workers, effort = self.best, self._hire(threads), self._next_effort()
        self._rounds += 1
        # A proposal takes longer to prepare than it takes to rebuild a tiny problem many times over.
        can_squeeze = not self._model.timed and (len(before.placement) >= 100 or self.work > 2 * ITERATION)
        if can_squeeze and self._can_share(threads):
            self._share(workers, effort)
            self._sharing_pays = self.best.gain_over(before) > 0
        else:
            self._race(workers, effort, can_squeeze)
        self.work += effort
        if self.best.beats(before):
            self._improved_at = self.work
        if self.best.gain_over(before) <= 0 or len(before.placement) > 1_000:
            self._effort = min(int(1.3 * self._effort), LONGEST_ROUND)

    def spare_moves(self) -> None:
        """A proof ends the search at once, but an answer as good may need fewer moves."""
        self._take_incumbent()
        budget = StopCriterion(self._budget.remaining())
        for _ in range(4):
            if self.best.moves and not (budget.spent() or self._budget.interrupted()):
                effort = min(ITERATION // 4 * self.best.moves, 5 * ITERATION)
                self._consider(self._workers[0].rebuild(self.best, effort, budget, frugal=True))

    def _hire(self, count: int) -> list[Worker]:
        while len(self._workers) < count:
            self._workers.append(Worker(self._model, self._services, (self._seed, len(self._workers))))
        return self._workers[:count]

    def _next_effort(self) -> int:
        budget = self._budget
        if budget.iterations is not None:
            return min(self._effort, budget.iterations * ITERATION - self.work)
        return int(min(self._effort, max(ITERATION, 1e9 * budget.time_limit / 10)))

    def _together(self, jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
        others = [self._executor.submit(job) for job in jobs[1:]]
        return [jobs[0](), *(other.result() for other in others)]

    def _race(self, workers: list[Worker], effort: int, can_squeeze: bool) -> None:
        before, budget = self.best, self._budget.part()
        # An engine that alone has gained lately gets three turns in four.
        turns = [(self._rounds + k) % 4 for k in range(len(workers))]
        lean = self._squeezing_pays - self._rebuilding_pays
        squeezes = [can_squeeze and (turn % 2 == 1 if not lean else (turn != 0) == (lean > 0)) for turn in turns]

        def run(worker: Worker, squeeze: bool) -> Outcome:
            if squeeze:
                outcome = worker.squeeze(before, effort, budget, worker.everywhere)
            else:
                outcome = worker.rebuild(before, effort, budget)
            if budget.iterations is None and not outcome.faults and budget.would_prove(outcome.objective):
                budget.cancel()
            return outcome

        outcomes = self._together([partial(run, *job) for job in zip(workers, squeezes, strict=True)])
        for outcome, squeeze in zip(outcomes, squeezes, strict=True):
            if squeeze:
                self._squeezing_pays = outcome.gain_over(before) > 0
                self._sharing_pays |= self._squeezing_pays
            else:
                self._rebuilding_pays = outcome.gain_over(before) > 0
        self._consider(reduce(lambda best, other: other if other.beats(best) else best, outcomes))

    def _can_share(self, threads: int) -> bool:
        in_use = len(np.unique(self.best.placement))
        is_large = threads > 1 and in_use >= threads * HOSTS_TO_SHARE and bool(self._model.host_cost.any())
        return is_large and self._sharing_pays and not self.best.faults and self._rounds % 8 != 0

    def _share(self, workers: list[Worker], effort: int) -> None:
        before = self.best
        jobs = [
            partial(worker.squeeze, before, effort, self._budget, hosts, len(workers))
            for worker, hosts in zip(workers, self._deal_hosts(len(workers)), strict=True)
        ]
        merged = before.placement
        for outcome in self._together(jobs):
            merged = np.where(outcome.placement != before.placement, outcome.placement, merged)
            self._consider(outcome)
        # Rules over domains and the cap on moves can tie the parts together, so the sum is judged afresh.
        self._consider(workers[0].adopt(merged))

    def _deal_hosts(self, parts: int) -> list[Bools]:
        """Deal the hosts out at random, so that each part gets its share of the used ones and of each size."""
        volume = self._model.volume
        in_use = np.isin(np.arange(len(volume)), self.best.placement)
        hand = np.empty(len(volume), np.int32)
        hand[np.lexsort((self._random.random(len(volume)), volume, in_use))] = np.arange(len(volume)) % parts
        return [hand == part for part in range(parts)]

    def _take_incumbent(self) -> None:
        """Others may have found a better placement."""
        incumbent = self._budget.incumbent
        placement = incumbent.placement
        if placement is not None and (
            self.best.faults or incumbent.objective > self._offered + 1e-9 or incumbent.moves < self.best.moves
        ):
            self._consider(self._workers[0].adopt(placement))
            self._offered = incumbent.objective

    def _consider(self, outcome: Outcome) -> None:
        if not outcome.beats(self.best):
            return
        self.best = outcome
        if not outcome.faults:
            is_exact = not len(self._instance.distance_weight)
            self._offered = outcome.objective if is_exact else self._instance.objective(outcome.placement)
            self._budget.incumbent.offer(outcome.placement, self._offered, outcome.moves)
