"""The recovery heuristic of Aydin, Muter and Birbil: re-solve the jobs around one fire-up after another with M1.

An iteration is one such solve. The paper leaves the sizes of the neighbourhood and of the tabu list open.
"""

from collections import deque

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Instance, Ints
from stowplan_optimizer.methods.equal_hosts import EqualHosts, compact
from stowplan_optimizer.methods.programs import highs
from stowplan_optimizer.methods.programs.packing import PackingProgram
from stowplan_optimizer.methods.temporal_heuristics import LOOK_AHEAD, by_arrival
from stowplan_optimizer.stop_criterion import StopCriterion, tolerance

_PATIENCE = 15  # iterations without an improvement, as in the paper
_FIRST_NEIGHBOURS, _SECOND_NEIGHBOURS = 14, 8
_TABU = 5
_NODES = 100  # of each solve
_MOST_JOBS = 5_000


def run(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    hosts, rng = EqualHosts(instance, criterion), np.random.default_rng(seed)
    hosts.refuse_beyond("recovery", _MOST_JOBS)
    bins = by_arrival(hosts, LOOK_AHEAD)
    hosts.offer(bins)
    tabu: deque[int] = deque(maxlen=_TABU)
    iteration = stalled = 0
    while stalled < _PATIENCE and not criterion.is_met(iteration):
        firing = _firing(hosts, bins)
        if iteration == 0:
            job = int(max(firing, key=lambda job: np.count_nonzero(_touching(hosts, [job])[firing])))
        else:
            job = int(rng.choice([job for job in firing if job not in tabu] or firing))
        tabu.append(job)
        found = _rescheduled(hosts, bins, _neighbourhood(hosts, job, rng), seed)
        before, after = _cost(hosts, bins), _cost(hosts, found)
        stalled = 0 if after < before - tolerance(before) else stalled + 1
        if after <= before:
            bins = compact(found)
            hosts.offer(bins)
        iteration += 1


def _cost(hosts: EqualHosts, bins: Ints) -> float:
    return hosts.cost(bins) if hosts.fits(bins) else np.inf


def _firing(hosts: EqualHosts, bins: Ints) -> list[int]:
    """The jobs that switch their server on."""
    busy_until, firing = np.full(bins.max() + 1, NOWHERE), []
    for job in np.argsort(hosts.start, kind="stable").tolist():
        if hosts.start[job] > busy_until[bins[job]]:
            firing.append(job)
        busy_until[bins[job]] = max(busy_until[bins[job]], hosts.end[job])
    return firing


def _touching(hosts: EqualHosts, jobs: list[int]) -> Bools:
    """The jobs that start or end within the span of these."""
    first, last = hosts.start[jobs].min(), hosts.end[jobs].max()
    touching: Bools = ((first <= hosts.start) & (hosts.start <= last)) | ((first <= hosts.end) & (hosts.end <= last))
    return touching


def _neighbourhood(hosts: EqualHosts, job: int, rng: np.random.Generator) -> list[int]:
    adjacent = _touching(hosts, [job])
    first = [job, *rng.permutation(np.flatnonzero(adjacent))[:_FIRST_NEIGHBOURS].tolist()]
    second = rng.permutation(np.flatnonzero(_touching(hosts, first) & ~adjacent))[:_SECOND_NEIGHBOURS]
    return [*first, *second.tolist()]


def _rescheduled(hosts: EqualHosts, bins: Ints, free: list[int], seed: int) -> Ints:
    """Jobs that end before the free ones begin, or start after they end, add only a constant, and are left out."""
    near = (hosts.end >= hosts.start[free].min()) & (hosts.start <= hosts.end[free].max())
    fixed = bins.copy()
    fixed[free] = NOWHERE
    program = PackingProgram("recovery", hosts, np.flatnonzero(near), int(bins.max()) + 1)
    program.fix(fixed)
    program.add_m1()
    result = highs.solve(program.model, hosts.criterion.part(iterations=_NODES), seed, program.hint(bins))
    found = bins.copy()
    if result.values is not None:
        found[near] = program.bins(result.values)
    return found
