"""Compiled: the steps that the search over time is made of. A *pool* lists the hosts that may be used."""

import numpy as np

from stowplan_optimizer.instance import Ints
from stowplan_optimizer.jit import inline, kernel
from stowplan_optimizer.lifetimes.arrays import AGE, COST, FAULTS, KEPT_COST, NONE, WORK, Jobs, Schedule, Sweep
from stowplan_optimizer.lifetimes.pair import share_anew
from stowplan_optimizer.lifetimes.timeline import below, link, own_cost, settle, size_row, unlink

_HOSTS_TRIED = 24  # for each job that is inserted
_HOSTS_PER_LOOK, _MOST_LOOKS = 20, 64
_GROWTH = 0.15  # of a fault's weight, while it is tried against every host once
_HEAVIEST = 1e9
_DECAY = 0.985  # of every weight, in as many steps as there are jobs


@kernel
def restore(jobs: Jobs, plan: Schedule, sweep: Sweep, hosts: Ints) -> None:
    """Start afresh from these hosts. Jobs with NONE wait for `insert`."""
    for job in range(len(hosts)):
        if plan.host[job] != NONE:
            plan.first[plan.host[job]], plan.host_cost[plan.host[job]] = NONE, 0.0
        plan.fault_at[job], plan.weight[job] = NONE, 1.0
    plan.tally[FAULTS], plan.costs[COST], plan.costs[KEPT_COST] = 0, 0.0, np.inf
    for job in range(len(hosts) - 1, -1, -1):
        host = plan.host[job] = hosts[job]
        if host != NONE:
            plan.next[job], plan.first[host] = plan.first[host], job
    for job in range(len(hosts)):
        if hosts[job] != NONE and plan.first[hosts[job]] == job:
            settle(jobs, plan, sweep, hosts[job])


@inline
def _added_cost(jobs: Jobs, plan: Schedule, sweep: Sweep, job: int, host: int) -> float:
    """A host of the pool counts as paid for."""
    link(plan, job, host)
    after = settle(jobs, plan, sweep, host)
    unlink(plan, job)
    opening: float = jobs.price[jobs.host_type[host]] + jobs.fire_up_cost if plan.first[host] == NONE else 0.0
    return after - settle(jobs, plan, sweep, host) - opening


@kernel
def insert(jobs: Jobs, plan: Schedule, sweep: Sweep, pool: Ints, opened: int, waiting: Ints) -> bool:
    """Put each waiting job where it adds least, among the first `opened` hosts of the pool and a few of the others.

    Returns False if one may run nowhere in the pool.
    """
    for job in waiting:
        best, least, tried, offset = pool[0], np.inf, 0, below(plan, len(pool))
        for turn in range(len(pool)):
            host = pool[turn if turn < opened else opened + (offset + turn) % (len(pool) - opened)]
            if own_cost(jobs, job, host) < np.inf:
                added = _added_cost(jobs, plan, sweep, job, host)
                best, least = (host, added) if added < least else (best, least)
                tried += 1
                if tried >= _HOSTS_TRIED:
                    break
        if not tried:
            return False
        link(plan, job, best)
        settle(jobs, plan, sweep, best)
    return True


@inline
def _keep(plan: Schedule, slack: float) -> None:
    if not plan.tally[FAULTS] and plan.costs[COST] < plan.costs[KEPT_COST] + slack:
        plan.costs[KEPT_COST] = plan.costs[COST]
        for job in range(len(plan.host)):
            plan.kept[job] = plan.host[job]


@inline
def _age(plan: Schedule) -> None:
    plan.tally[AGE] += 1
    if plan.tally[AGE] >= len(plan.host):
        plan.tally[AGE] = 0
        for job in range(len(plan.host)):
            plan.weight[job] = max(1.0, plan.weight[job] * _DECAY)


@inline
def _shortfall(jobs: Jobs, plan: Schedule, sweep: Sweep, job: int, host: int) -> float:
    """How much room a host lacks for a job, at the moment that it starts."""
    moment, row, other = jobs.start[job], size_row(jobs, job, host), plan.first[host]
    for dimension in range(jobs.size.shape[1]):
        sweep.excess[0, dimension] = jobs.size[row, dimension] - jobs.room[jobs.host_type[host], dimension]
    while other != NONE and jobs.start[other] <= moment:
        if jobs.end[other] > moment:
            row = size_row(jobs, other, host)
            for dimension in range(jobs.size.shape[1]):
                sweep.excess[0, dimension] += jobs.size[row, dimension]
        other = plan.next[other]
        plan.tally[WORK] += 1
    shortfall = 0.0
    for dimension in range(jobs.size.shape[1]):
        shortfall += max(0.0, sweep.excess[0, dimension]) * jobs.steepness[dimension]
    return shortfall


@inline
def _roomy_partner(jobs: Jobs, plan: Schedule, sweep: Sweep, pool: Ints, job: int) -> int:
    """In a large pool few hosts can help a faulty job, and looking is far cheaper than trying."""
    best: int = pool[below(plan, len(pool))]
    least = np.inf
    for _ in range(below(plan, min(len(pool) // _HOSTS_PER_LOOK, _MOST_LOOKS) + 1)):
        host = pool[below(plan, len(pool))]
        plan.tally[WORK] += 2
        shortfall = _shortfall(jobs, plan, sweep, job, host) if own_cost(jobs, job, host) < np.inf else np.inf
        best, least = (host, shortfall) if shortfall < least else (best, least)
    return best


@kernel
def anneal(jobs: Jobs, plan: Schedule, sweep: Sweep, pool: Ints, work: int, heat: float, repair: bool) -> None:
    """Share out pairs of hosts until `work` is done; or, to `repair`, mostly around faults and until none is left."""
    until = plan.tally[WORK] + work
    focused = min(55 + len(pool) // 4, 95) if repair else 20  # percent of the steps
    _keep(plan, -1e-6)
    while plan.tally[WORK] < until and (plan.tally[FAULTS] or not repair):
        at_fault = plan.tally[FAULTS] > 0 and below(plan, 100) < focused
        focus = plan.faulty[below(plan, plan.tally[FAULTS])] if at_fault else below(plan, len(plan.host))
        partner = _roomy_partner(jobs, plan, sweep, pool, focus) if at_fault else pool[below(plan, len(pool))]
        plan.tally[WORK] += 1
        if partner != plan.host[focus]:
            share_anew(jobs, plan, sweep, focus, (plan.host[focus], partner), heat)
            _keep(plan, -1e-6)
        if at_fault and plan.fault_at[focus] != NONE:
            plan.weight[focus] = min(_HEAVIEST, plan.weight[focus] * (1 + _GROWTH / min(len(pool), 100)))
        _age(plan)
    _keep(plan, 1e-6)  # the last of equally good answers, so that the next round starts somewhere new
