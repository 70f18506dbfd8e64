"""The search over time: rounds of growing effort, which try cheaper hosts, anneal, and try fewer fire-ups.

Effort is counted in the kernels' units of work, which follow the time taken but repeat exactly.
"""

from collections.abc import Callable

import numpy as np

from stowplan_optimizer.instance import Bools, Instance, Ints
from stowplan_optimizer.lifetimes import greedy, kernels
from stowplan_optimizer.lifetimes.arrays import FAULTS, KEPT_COST, NONE, WORK, Jobs, new_plan, new_sweep
from stowplan_optimizer.lifetimes.layout import build_jobs, start_order, typical_gains
from stowplan_optimizer.lifetimes.pools import Eviction, Pools
from stowplan_optimizer.stop_criterion import StopCriterion, tolerance

_ITERATION = 20_000  # work that counts as one iteration of the budget
_CHUNK = 500_000  # work between two looks at the budget
_BATCH = 256  # jobs placed between two looks
_BOOKKEEPING = 5_000  # the work that Python does around a kernel call
_FIRST_EFFORT = 500  # for each job
_THOROUGH_EFFORT = 50_000  # for each job: with less, the annealing has no time to recover from its full heat
_GROWTH = 1.5
_POOL_SHARE, _SPELL_SHARE = 0.5, 1.3  # of a round's effort, that failed evictions may take on top of it
_FEW_RESTARTS = 25  # beyond the hosts' first fire-ups; with many more, annealing finds savings faster
_STRICT_FIRE_UP = 20.0  # while a spell is evicted, faults are long preferred to a new one
_HOT, _COLD = 0.17, 0.08


def improve(instance: Instance, budget: StopCriterion, seed: int) -> None:
    """Improve the budget's incumbent, or find a first one, until the budget is spent."""
    _Search(instance, budget, seed).run()


class _Search:
    def __init__(self, instance: Instance, budget: StopCriterion, seed: int) -> None:
        self._instance, self._budget = instance, budget
        self._began = budget.elapsed()
        self._rng = np.random.default_rng(abs(seed))
        self._order = start_order(instance)
        finest, unit = typical_gains(instance)
        self._cold = _COLD * max(finest / unit, 1e-6)
        self._jobs = build_jobs(instance, self._order, unit)
        self._strict_jobs = self._jobs._replace(fire_up_cost=_STRICT_FIRE_UP)
        self._plan = new_plan(self._jobs, int(self._rng.integers(2**62)))
        self._sweep = new_sweep(self._jobs)
        self._pools = Pools(self._jobs, self._rng)
        self._hosts = np.full(len(self._order), NONE, np.int32)
        self._objective = -np.inf

    def run(self) -> None:
        effort = _FIRST_EFFORT * len(self._order)
        if not (self._start() if self._budget.incumbent.placement is None else self._follow()):
            return
        while not self._spent():
            self._evict(self._pools.cheaper_pool, int(effort * _POOL_SHARE))
            self._follow()
            used = np.unique(self._hosts)
            restarts = self._instance.fire_ups(self._jobs.item, self._hosts) - len(used)
            if self._pools.place_matters or (self._jobs.fire_up_cost and restarts):
                self._restore(self._jobs, self._hosts)
                self._anneal(used, effort)
                self._evict(self._pools.fewer_spells, int(effort * _SPELL_SHARE / (1 + restarts / _FEW_RESTARTS)))
            effort = min(int(effort * _GROWTH), 100 * _THOROUGH_EFFORT * len(self._order))

    def _start(self) -> bool:
        """Find a first answer: greedily, and if that leaves jobs over, by repair with every host at hand."""
        floor, count = greedy.new_floor(self._jobs), len(self._order)
        for first in range(0, count, _BATCH):
            if self._budget.interrupted():
                return False
            greedy.arrive(self._jobs, self._plan, self._sweep, floor, first, min(first + _BATCH, count))
        self._plan.host_cost[:] = 0
        hosts, pool = self._plan.host.copy(), self._pools.everything()
        self._restore(self._jobs, hosts)
        if not self._insert(self._jobs, pool, 0, hosts == NONE):
            return False
        while True:
            self._repair(self._jobs, pool, _CHUNK)
            if self._offer() or self._follow():
                return True
            if self._spent():
                return False

    def _evict(self, propose: Callable[[Ints], Eviction | None], allowance: int) -> None:
        """Try one eviction after another, until those that failed have used up the allowance."""
        left = allowance
        while left > 0 and not self._spent():
            self._follow()
            began, objective = self._work(), self._objective
            self._plan.tally[WORK] += _BOOKKEEPING
            if eviction := propose(self._hosts):
                # Many short tries find the easy savings, and a few long ones the hard. Many hosts leave many easy.
                patience = (allowance >> int(self._rng.integers(7))) // (1 + len(eviction.pool) // 100)
                self._try(eviction, max(patience, min(500 * len(eviction.pool), _CHUNK)))
            else:
                left -= allowance // 4
            if self._objective <= objective + tolerance(objective):
                left -= self._work() - began

    def _try(self, eviction: Eviction, patience: int) -> None:
        jobs, pool = self._strict_jobs if eviction.saves_fire_up else self._jobs, eviction.pool
        self._restore(jobs, np.where(eviction.evicted, NONE, self._hosts).astype(np.int32))
        if self._insert(jobs, pool, eviction.opened, eviction.evicted):
            self._repair(jobs, pool, patience)
            if not (self._plan.tally[FAULTS] or self._offer() or eviction.saves_fire_up):
                self._anneal(pool, patience)

    def _anneal(self, pool: Ints, effort: int) -> None:
        effort = self._affordable(effort)
        thoroughness = min(1.0, effort / (_THOROUGH_EFFORT * len(self._order)))
        hot = _COLD + (_HOT - _COLD) * thoroughness**0.5
        heats = np.geomspace(hot, self._cold, effort // _CHUNK + 4).tolist()
        for heat in heats:
            if self._spent():
                break
            kernels.anneal(self._jobs, self._plan, self._sweep, pool, effort // len(heats) + 1, heat, False)
        self._repair(self._jobs, pool, effort // 4)
        self._offer()

    def _repair(self, jobs: Jobs, pool: Ints, effort: int) -> None:
        until = self._work() + effort
        while True:
            work = min(_CHUNK, until - self._work())
            kernels.anneal(jobs, self._plan, self._sweep, pool, work, self._cold, True)
            if not self._plan.tally[FAULTS] or self._work() >= until or self._spent():
                return

    def _insert(self, jobs: Jobs, pool: Ints, opened: int, evicted: Bools) -> bool:
        waiting = np.flatnonzero(evicted).astype(np.int32)
        for first in range(0, len(waiting), _BATCH):
            if first and self._spent():
                return False
            if not kernels.insert(jobs, self._plan, self._sweep, pool, opened, waiting[first : first + _BATCH]):
                return False
        return True

    def _restore(self, jobs: Jobs, hosts: Ints) -> None:
        self._plan.tally[WORK] += _BOOKKEEPING
        kernels.restore(jobs, self._plan, self._sweep, hosts)

    def _offer(self) -> bool:
        """Go on from the best answer since the last restore, if it is no worse than ours."""
        if self._plan.costs[KEPT_COST] == np.inf:
            return False
        placement = np.empty_like(self._hosts)
        placement[self._order] = self._plan.kept
        objective = self._instance.objective(placement)
        if objective < self._objective - tolerance(objective):
            return False
        has_homes = (self._jobs.home != NONE).any()
        self._budget.incumbent.offer(placement, objective, self._instance.moves(placement) if has_homes else 0)
        self._adopt(placement, objective)
        return True

    def _follow(self) -> bool:
        """Go on from the incumbent if somebody else has found a better one."""
        incumbent = self._budget.incumbent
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
        """The effort, cut so that an annealing cools down before the budget ends."""
        budget = self._budget
        if budget.iterations is not None:
            return max(1, min(effort, budget.iterations * _ITERATION - self._work()))
        speed = self._work() / max(budget.elapsed() - self._began, 1e-3)
        return max(_BOOKKEEPING, int(min(effort, 0.9 * speed * budget.remaining())))

    def _work(self) -> int:
        return int(self._plan.tally[WORK])

    def _spent(self) -> bool:
        return self._budget.spent(self._work() // _ITERATION)
