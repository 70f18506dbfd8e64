"""Compiled: the steps of the temporal search, which insert jobs and anneal. A *pool* lists the hosts to use."""

import numpy as np

from stowplan_optimizer.instance import Ints
from stowplan_optimizer.jit import inline, kernel
from stowplan_optimizer.lifetimes.arrays import AGE, COST, FAULTS, KEPT_COST, NONE, WORK, Jobs, Schedule, Sweep
from stowplan_optimizer.lifetimes.pair import reassign_pair
from stowplan_optimizer.lifetimes.timeline import below, link, own_cost, settle, size_row, unlink

_HOSTS_TRIED = 24  # for each job that is inserted
_HOSTS_PER_LOOK, _MOST_LOOKS = 20, 64
_GROWTH = 0.15  # of a fault's weight, while it is tried against every host once
_HEAVIEST = 1e9
_DECAY = 0.985  # of every weight, in as many steps as there are jobs


@kernel
def restore(jobs: Jobs, schedule: Schedule, sweep: Sweep, hosts: Ints) -> None:
    """Start afresh from these hosts. Jobs with NONE wait for `insert`."""
    for job in range(len(hosts)):
        if schedule.host[job] != NONE:
            schedule.first[schedule.host[job]], schedule.host_cost[schedule.host[job]] = NONE, 0.0
        schedule.fault_at[job], schedule.weight[job] = NONE, 1.0
    schedule.tally[FAULTS], schedule.costs[COST], schedule.costs[KEPT_COST] = 0, 0.0, np.inf
    for job in range(len(hosts) - 1, -1, -1):
        host = schedule.host[job] = hosts[job]
        if host != NONE:
            schedule.next[job], schedule.first[host] = schedule.first[host], job
    for job in range(len(hosts)):
        if hosts[job] != NONE and schedule.first[hosts[job]] == job:
            settle(jobs, schedule, sweep, hosts[job])


@inline
def _added_cost(jobs: Jobs, schedule: Schedule, sweep: Sweep, job: int, host: int) -> float:
    """A host of the pool counts as paid for."""
    link(schedule, job, host)
    after = settle(jobs, schedule, sweep, host)
    unlink(schedule, job)
    opening: float = jobs.price[jobs.host_type[host]] + jobs.fire_up_cost if schedule.first[host] == NONE else 0.0
    return after - settle(jobs, schedule, sweep, host) - opening


@kernel
def insert(jobs: Jobs, schedule: Schedule, sweep: Sweep, pool: Ints, opened: int, waiting: Ints) -> bool:
    """Put each waiting job where it adds least, among the first `opened` hosts of the pool and a few of the others.

    Returns False if one may run nowhere in the pool.
    """
    for job in waiting:
        best, least, tried, offset = pool[0], np.inf, 0, below(schedule, len(pool))
        for turn in range(len(pool)):
            host = pool[turn if turn < opened else opened + (offset + turn) % (len(pool) - opened)]
            if own_cost(jobs, job, host) < np.inf:
                added = _added_cost(jobs, schedule, sweep, job, host)
                best, least = (host, added) if added < least else (best, least)
                tried += 1
                if tried >= _HOSTS_TRIED:
                    break
        if not tried:
            return False
        link(schedule, job, best)
        settle(jobs, schedule, sweep, best)
    return True


@inline
def _keep(schedule: Schedule, slack: float) -> None:
    if not schedule.tally[FAULTS] and schedule.costs[COST] < schedule.costs[KEPT_COST] + slack:
        schedule.costs[KEPT_COST] = schedule.costs[COST]
        for job in range(len(schedule.host)):
            schedule.kept[job] = schedule.host[job]


@inline
def _age(schedule: Schedule) -> None:
    schedule.tally[AGE] += 1
    if schedule.tally[AGE] >= len(schedule.host):
        schedule.tally[AGE] = 0
        for job in range(len(schedule.host)):
            schedule.weight[job] = max(1.0, schedule.weight[job] * _DECAY)


@inline
def _shortfall(jobs: Jobs, schedule: Schedule, sweep: Sweep, job: int, host: int) -> float:
    """How much room a host lacks for a job, at the moment that it starts."""
    moment, row, other = jobs.start[job], size_row(jobs, job, host), schedule.first[host]
    for dimension in range(jobs.size.shape[1]):
        sweep.excess[0, dimension] = jobs.size[row, dimension] - jobs.room[jobs.host_type[host], dimension]
    while other != NONE and jobs.start[other] <= moment:
        if jobs.end[other] > moment:
            row = size_row(jobs, other, host)
            for dimension in range(jobs.size.shape[1]):
                sweep.excess[0, dimension] += jobs.size[row, dimension]
        other = schedule.next[other]
        schedule.tally[WORK] += 1
    shortfall = 0.0
    for dimension in range(jobs.size.shape[1]):
        shortfall += max(0.0, sweep.excess[0, dimension]) * jobs.steepness[dimension]
    return shortfall


@inline
def _roomy_partner(jobs: Jobs, schedule: Schedule, sweep: Sweep, pool: Ints, job: int) -> int:
    """In a large pool few hosts can help a faulty job, and looking is far cheaper than trying."""
    best: int = pool[below(schedule, len(pool))]
    least = np.inf
    for _ in range(below(schedule, min(len(pool) // _HOSTS_PER_LOOK, _MOST_LOOKS) + 1)):
        host = pool[below(schedule, len(pool))]
        schedule.tally[WORK] += 2
        shortfall = _shortfall(jobs, schedule, sweep, job, host) if own_cost(jobs, job, host) < np.inf else np.inf
        best, least = (host, shortfall) if shortfall < least else (best, least)
    return best


@kernel
def anneal(
    jobs: Jobs, schedule: Schedule, sweep: Sweep, pool: Ints, work: int, temperature: float, repair: bool
) -> None:
    """Reassign the jobs of pairs of hosts until `work` is done.

    With `repair`, most steps are around faulty jobs, and it stops as soon as none is left.
    """
    until = schedule.tally[WORK] + work
    focused = min(55 + len(pool) // 4, 95) if repair else 20  # percent of the steps
    _keep(schedule, -1e-6)
    while schedule.tally[WORK] < until and (schedule.tally[FAULTS] or not repair):
        at_fault = schedule.tally[FAULTS] > 0 and below(schedule, 100) < focused
        focus = (
            schedule.faulty[below(schedule, schedule.tally[FAULTS])]
            if at_fault
            else below(schedule, len(schedule.host))
        )
        partner = _roomy_partner(jobs, schedule, sweep, pool, focus) if at_fault else pool[below(schedule, len(pool))]
        schedule.tally[WORK] += 1
        if partner != schedule.host[focus]:
            reassign_pair(jobs, schedule, sweep, focus, (schedule.host[focus], partner), temperature)
            _keep(schedule, -1e-6)
        if at_fault and schedule.fault_at[focus] != NONE:
            schedule.weight[focus] = min(_HEAVIEST, schedule.weight[focus] * (1 + _GROWTH / min(len(pool), 100)))
        _age(schedule)
    _keep(schedule, 1e-6)  # the last of equally good answers, so that the next round starts somewhere new
