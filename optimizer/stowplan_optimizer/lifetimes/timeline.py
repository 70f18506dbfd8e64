"""Compiled: keeps one host's list of jobs, and computes its cost and which of its jobs are faulty."""

import numpy as np

from stowplan_optimizer.jit import inline, inner
from stowplan_optimizer.lifetimes.arrays import (
    COST,
    COUNTED,
    FAULTS,
    NONE,
    RANDOM,
    ROLES,
    SUBJECT,
    WORK,
    Jobs,
    Schedule,
    Sweep,
)

FAULT_PENALTY = 0.5  # for any fault, on top of its size
PENALTY_PER_COPY = 0.5  # for each copy beyond a limit


@inline
def below(schedule: Schedule, end: int) -> int:
    """A random number from 0 up to `end`."""
    # Unsigned, since only then is the overflow defined.
    schedule.tally[RANDOM] = np.uint64(schedule.tally[RANDOM]) * np.uint64(6364136223846793005) + np.uint64(1)
    drawn: int = (schedule.tally[RANDOM] >> 33) & 0x7FFFFFFF
    return (drawn * end) >> 31


@inline
def size_row(jobs: Jobs, job: int, host: int) -> int:
    item: int = jobs.item[job]
    return item if jobs.variant_row[item] == NONE else jobs.variant[jobs.variant_row[item], host]


@inline
def own_cost(jobs: Jobs, job: int, host: int) -> float:
    """What a job costs on a host, whatever else is there. Infinite where it may not run."""
    item, at_home = jobs.item[job], jobs.home[job] == host
    if not (jobs.allowed[jobs.allowed_row[item], host] or (at_home and jobs.may_stay[item])):
        return np.inf
    cost: float = 0.0 if at_home or jobs.home[job] == NONE else jobs.move_cost[item]
    if jobs.variant_row[item] != NONE:
        cost += jobs.value[item] - jobs.value[size_row(jobs, job, host)]
    return cost


@inline
def role_in(jobs: Jobs, job: int, limit: int) -> int:
    for at in range(jobs.roles.start[jobs.item[job]], jobs.roles.start[jobs.item[job] + 1]):
        if jobs.roles.values[at] // ROLES == limit:
            role: int = jobs.roles.values[at] % ROLES
            return role
    return 0


@inline
def _violation(jobs: Jobs, sweep: Sweep, host: int, alive: int) -> float:
    """How far capacities and limits are broken once the last of the living jobs has started."""
    violation = 0.0
    for dimension in range(jobs.size.shape[1]):
        load = 0.0  # summed afresh: this decides validity, so no rounding may build up
        for at in range(alive):
            load += jobs.size[sweep.alive_row[at], dimension]
        violation += max(0.0, load - jobs.room[jobs.host_type[host], dimension]) * jobs.steepness[dimension]
    item = jobs.item[sweep.alive[alive - 1]]
    for entry in range(jobs.roles.start[item], jobs.roles.start[item + 1]):
        limit, counted, subjects = jobs.roles.values[entry] // ROLES, 0, 0
        for at in range(alive):
            role = role_in(jobs, sweep.alive[at], limit)
            counted += role & COUNTED
            subjects |= role & SUBJECT
        if subjects and jobs.enforced[jobs.limit_scope[limit], host]:
            violation += PENALTY_PER_COPY * max(0, counted - jobs.limit_most[limit])
    return violation


@inline
def _mark(schedule: Schedule, job: int, faulty: bool) -> None:
    at = schedule.fault_at[job]
    if faulty and at == NONE:
        schedule.faulty[schedule.tally[FAULTS]] = job
        schedule.fault_at[job] = schedule.tally[FAULTS]
        schedule.tally[FAULTS] += 1
    elif at != NONE and not faulty:
        schedule.tally[FAULTS] -= 1
        last = schedule.faulty[schedule.tally[FAULTS]]
        schedule.faulty[at], schedule.fault_at[last] = last, at
        schedule.fault_at[job] = NONE


@inner
def settle(jobs: Jobs, schedule: Schedule, sweep: Sweep, host: int) -> float:
    """Bring a host's cost and faults up to date with its list. Returns its cost with the penalties."""
    job, alive, busy_until, penalty, work = schedule.first[host], 0, NONE, 0.0, 0
    cost: float = 0.0 if job == NONE else jobs.price[jobs.host_type[host]]
    while job != NONE:
        start, staying = jobs.start[job], 0
        for at in range(alive):
            sweep.alive[staying], sweep.alive_row[staying] = sweep.alive[at], sweep.alive_row[at]
            staying += jobs.end[sweep.alive[at]] > start
        sweep.alive[staying], sweep.alive_row[staying] = job, size_row(jobs, job, host)
        alive = staying + 1
        violation = _violation(jobs, sweep, host, alive)
        _mark(schedule, job, violation > 0)
        if violation > 0:
            penalty += schedule.weight[job] * (FAULT_PENALTY + violation)
        cost += own_cost(jobs, job, host) + jobs.fire_up_cost * (start > busy_until)
        busy_until = max(busy_until, jobs.end[job])
        work += 1 + alive * (1 + jobs.size.shape[1]) // 12
        job = schedule.next[job]
    schedule.tally[WORK] += work
    schedule.costs[COST] += cost - schedule.host_cost[host]
    schedule.host_cost[host] = cost
    return cost + penalty


@inline
def _before(schedule: Schedule, job: int, host: int) -> int:
    previous, other = NONE, schedule.first[host]
    while other != NONE and other < job:
        previous, other = other, schedule.next[other]
    return previous


@inline
def link(schedule: Schedule, job: int, host: int) -> None:
    previous = _before(schedule, job, host)
    schedule.host[job] = host
    if previous == NONE:
        schedule.next[job], schedule.first[host] = schedule.first[host], job
    else:
        schedule.next[job], schedule.next[previous] = schedule.next[previous], job


@inline
def unlink(schedule: Schedule, job: int) -> None:
    previous = _before(schedule, job, schedule.host[job])
    if previous == NONE:
        schedule.first[schedule.host[job]] = schedule.next[job]
    else:
        schedule.next[previous] = schedule.next[job]
    schedule.host[job] = NONE
    _mark(schedule, job, False)
