"""The main loop of the temporal search. Each round tries cheaper hosts, anneals, and tries to save fire-ups.

Rounds grow longer. Their effort is counted in units of work, which are roughly proportional to time but the same in
every run.
"""

from collections.abc import Callable

import numpy as np

from stowplan_optimizer.instance import Bools, Instance, Ints
from stowplan_optimizer.lifetimes import greedy, kernels
from stowplan_optimizer.lifetimes.arrays import FAULTS, KEPT_COST, NONE, WORK, Jobs, new_schedule, new_sweep
from stowplan_optimizer.lifetimes.layout import build_jobs, start_order, typical_gains
from stowplan_optimizer.lifetimes.pools import JobRemoval, Pools
from stowplan_optimizer.solution import TEMPORAL_SEARCH
from stowplan_optimizer.stop_criterion import StopCriterion, tolerance

_ITERATION = 20_000  # work that counts as one iteration of the stop criterion
_CHUNK = 500_000  # work between two checks of the stop criterion
_BATCH = 256  # jobs placed between two checks
_BOOKKEEPING = 5_000  # the work that Python does around a kernel call
_FIRST_EFFORT = 500  # for each job
_THOROUGH_EFFORT = 50_000  # for each job: with less, the annealing has no time to recover from its full temperature
_GROWTH = 1.5
_POOL_SHARE, _FIRE_UP_SHARE = 0.5, 1.3  # of a round's effort, that failed evictions may take on top of it
_FEW_RESTARTS = 25  # beyond the hosts' first fire-ups; with many more, annealing finds savings faster
_STRICT_FIRE_UP = 20.0  # the cost while a busy interval is removed, so that repair rarely adds another
_HOT, _COLD = 0.17, 0.08


def improve(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    """Improve the incumbent, or find a first one, until the criterion is met."""
    _Search(instance, criterion, seed).run()


class _Search:
    """One thread of the temporal search. It offers better placements to the incumbent, and adopts those of others."""

    def __init__(self, instance: Instance, criterion: StopCriterion, seed: int) -> None:
        self._instance, self._criterion = instance, criterion
        self._began = criterion.elapsed()
        self._rng = np.random.default_rng(abs(seed))
        self._order = start_order(instance)
        finest, unit = typical_gains(instance)
        self._cold = _COLD * max(finest / unit, 1e-6)
        self._jobs = build_jobs(instance, self._order, unit)
        self._strict_jobs = self._jobs._replace(fire_up_cost=_STRICT_FIRE_UP)
        self._schedule = new_schedule(self._jobs, int(self._rng.integers(2**62)))
        self._sweep = new_sweep(self._jobs)
        self._pools = Pools(self._jobs, self._rng)
        self._hosts = np.full(len(self._order), NONE, np.int32)
        self._objective = -np.inf

    def run(self) -> None:
        effort = _FIRST_EFFORT * len(self._order)
        if not (self._start() if self._criterion.incumbent.placement is None else self._follow()):
            return
        while not self._should_stop():
            self._evict(self._pools.cheaper_pool, int(effort * _POOL_SHARE))
            self._follow()
            used = np.unique(self._hosts)
            restarts = self._instance.fire_ups(self._jobs.item, self._hosts) - len(used)
            if self._pools.place_matters or (self._jobs.fire_up_cost and restarts):
                self._restore(self._jobs, self._hosts)
                self._anneal(used, effort)
                self._evict(self._pools.fewer_fire_ups, int(effort * _FIRE_UP_SHARE / (1 + restarts / _FEW_RESTARTS)))
            effort = min(int(effort * _GROWTH), 100 * _THOROUGH_EFFORT * len(self._order))

    def _start(self) -> bool:
        """Find a first answer: greedily, and if that leaves jobs over, by repair with every host at hand."""
        open_hosts, count = greedy.new_open_hosts(self._jobs), len(self._order)
        for first in range(0, count, _BATCH):
            if self._criterion.interrupted():
                return False
            greedy.arrive(self._jobs, self._schedule, self._sweep, open_hosts, first, min(first + _BATCH, count))
        self._schedule.host_cost[:] = 0
        hosts, pool = self._schedule.host.copy(), self._pools.everything()
        self._restore(self._jobs, hosts)
        if not self._insert(self._jobs, pool, 0, hosts == NONE):
            return False
        while True:
            self._repair(self._jobs, pool, _CHUNK)
            if self._offer() or self._follow():
                return True
            if self._should_stop():
                return False

    def _evict(self, propose: Callable[[Ints], JobRemoval | None], allowance: int) -> None:
        """Try one eviction after another, until those that failed have used up the allowance."""
        left = allowance
        while left > 0 and not self._should_stop():
            self._follow()
            began, objective = self._work(), self._objective
            self._schedule.tally[WORK] += _BOOKKEEPING
            if eviction := propose(self._hosts):
                # Many short tries find the easy savings, and a few long ones the hard. Many hosts leave many easy.
                patience = (allowance >> int(self._rng.integers(7))) // (1 + len(eviction.pool) // 100)
                self._try(eviction, max(patience, min(500 * len(eviction.pool), _CHUNK)))
            else:
                left -= allowance // 4
            if self._objective <= objective + tolerance(objective):
                left -= self._work() - began

    def _try(self, eviction: JobRemoval, patience: int) -> None:
        jobs, pool = self._strict_jobs if eviction.saves_fire_up else self._jobs, eviction.pool
        self._restore(jobs, np.where(eviction.evicted, NONE, self._hosts).astype(np.int32))
        if self._insert(jobs, pool, eviction.opened, eviction.evicted):
            self._repair(jobs, pool, patience)
            if not (self._schedule.tally[FAULTS] or self._offer() or eviction.saves_fire_up):
                self._anneal(pool, patience)

    def _anneal(self, pool: Ints, effort: int) -> None:
        effort = self._affordable(effort)
        thoroughness = min(1.0, effort / (_THOROUGH_EFFORT * len(self._order)))
        hot = _COLD + (_HOT - _COLD) * thoroughness**0.5
        temperatures = np.geomspace(hot, self._cold, effort // _CHUNK + 4).tolist()
        for temperature in temperatures:
            if self._should_stop():
                break
            kernels.anneal(
                self._jobs, self._schedule, self._sweep, pool, effort // len(temperatures) + 1, temperature, False
            )
        self._repair(self._jobs, pool, effort // 4)
        self._offer()

    def _repair(self, jobs: Jobs, pool: Ints, effort: int) -> None:
        until = self._work() + effort
        while True:
            work = min(_CHUNK, until - self._work())
            kernels.anneal(jobs, self._schedule, self._sweep, pool, work, self._cold, True)
            if not self._schedule.tally[FAULTS] or self._work() >= until or self._should_stop():
                return

    def _insert(self, jobs: Jobs, pool: Ints, opened: int, evicted: Bools) -> bool:
        waiting = np.flatnonzero(evicted).astype(np.int32)
        for first in range(0, len(waiting), _BATCH):
            if first and self._should_stop():
                return False
            if not kernels.insert(jobs, self._schedule, self._sweep, pool, opened, waiting[first : first + _BATCH]):
                return False
        return True

    def _restore(self, jobs: Jobs, hosts: Ints) -> None:
        self._schedule.tally[WORK] += _BOOKKEEPING
        kernels.restore(jobs, self._schedule, self._sweep, hosts)

    def _offer(self) -> bool:
        """Go on from the best answer since the last restore, if it is no worse than ours."""
        if self._schedule.costs[KEPT_COST] == np.inf:
            return False
        placement = np.empty_like(self._hosts)
        placement[self._order] = self._schedule.kept
        objective = self._instance.objective(placement)
        if objective < self._objective - tolerance(objective):
            return False
        has_homes = (self._jobs.home != NONE).any()
        moves = self._instance.moves(placement) if has_homes else 0
        self._criterion.incumbent.offer(placement, objective, moves, TEMPORAL_SEARCH)
        self._adopt(placement, objective)
        return True

    def _follow(self) -> bool:
        """Go on from the incumbent if somebody else has found a better one."""
        incumbent = self._criterion.incumbent
        placement = incumbent.placement
        if placement is None or incumbent.objective <= self._objective + tolerance(incumbent.objective):
            return False
        self._adopt(placement, self._instance.objective(placement))
        return True

    def _adopt(self, placement: Ints, objective: float) -> None:
        has_homes = (self._jobs.home != NONE).any()
        self._hosts = (self._instance.aligned(placement) if has_homes else placement)[self._order]
        self._objective = objective

    def _affordable(self, effort: int) -> int:
        """The effort, reduced so that an annealing run cools down before the time or iteration limit."""
        criterion = self._criterion
        if criterion.iterations is not None:
            return max(1, min(effort, criterion.iterations * _ITERATION - self._work()))
        speed = self._work() / max(criterion.elapsed() - self._began, 1e-3)
        return max(_BOOKKEEPING, int(min(effort, 0.9 * speed * criterion.remaining())))

    def _work(self) -> int:
        return int(self._schedule.tally[WORK])

    def _should_stop(self) -> bool:
        return self._criterion.is_met(self._work() // _ITERATION)
