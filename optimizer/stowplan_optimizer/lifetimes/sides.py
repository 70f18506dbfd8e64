"""Compiled: the load and the limits of two hosts at one moment of a sweep. See `Sweep` for sides and slots."""

from numba.cpython.unsafe.numbers import trailing_zeros

from stowplan_optimizer.jit import inline, inner
from stowplan_optimizer.lifetimes.arrays import COUNTED, NONE, ROLES, SUBJECT, Jobs, Sweep
from stowplan_optimizer.lifetimes.timeline import PENALTY_PER_COPY, role_in, size_row

NEVER = 2**31 - 1
_COUNTED, _SUBJECTS, _COUNTED_SLOTS, _SUBJECT_SLOTS, _MOST = range(5)  # columns of `Sweep.limits`

Hosts = tuple[int, int]


@inline
def clear(jobs: Jobs, sweep: Sweep, hosts: Hosts) -> None:
    for side in range(2):
        for dimension in range(jobs.size.shape[1]):
            sweep.excess[side, dimension] = -jobs.room[jobs.host_type[hosts[side]], dimension]


@inline
def _add_load(jobs: Jobs, sweep: Sweep, hosts: Hosts, at: int, sign: float) -> None:
    side = sweep.side[at]
    row = size_row(jobs, sweep.jobs[at], hosts[side])
    for dimension in range(jobs.size.shape[1]):
        sweep.excess[side, dimension] += sign * jobs.size[row, dimension]


@inline
def enter(jobs: Jobs, sweep: Sweep, hosts: Hosts, at: int, fixed: int) -> int:
    """Go on to the start of a job, with `fixed` jobs alive before it. Returns how many are alive now."""
    job, slot, staying = sweep.jobs[at], sweep.slot[at], 0
    for index in range(fixed):
        if jobs.end[sweep.jobs[sweep.alive[index]]] > jobs.start[job]:
            sweep.alive[staying] = sweep.alive[index]
            staying += 1
        else:
            _add_load(jobs, sweep, hosts, sweep.alive[index], -1.0)
    if slot == NONE:
        _add_load(jobs, sweep, hosts, at, 1.0)
        sweep.alive[staying] = at
        return staying + 1
    sweep.slot_job[slot], sweep.slot_end[slot] = job, jobs.end[job]
    for side in range(2):
        row = size_row(jobs, job, hosts[side])
        for dimension in range(jobs.size.shape[1]):
            sweep.slot_size[side, slot, dimension] = jobs.size[row, dimension]
    return staying


@inline
def lasting_until(sweep: Sweep, slots: int, moment: int) -> int:
    """Those of the slots whose jobs end at the moment or later."""
    lasting = 0
    while slots:
        slot = trailing_zeros(slots)
        lasting |= (sweep.slot_end[slot] >= moment) << slot
        slots &= slots - 1
    return lasting


@inner
def count_limits(jobs: Jobs, sweep: Sweep, hosts: Hosts, job: int, fixed: int, living: int) -> None:
    """For each limit that a job takes part in, note who else does."""
    first = jobs.roles.start[jobs.item[job]]
    for index in range(jobs.roles.start[jobs.item[job] + 1] - first):
        limit = jobs.roles.values[first + index] // ROLES
        counted_slots, subject_slots, slots = 0, 0, living
        while slots:
            slot = trailing_zeros(slots)
            role = role_in(jobs, sweep.slot_job[slot], limit)
            counted_slots |= (role & COUNTED > 0) << slot
            subject_slots |= (role & SUBJECT > 0) << slot
            slots &= slots - 1
        for side in range(2):
            enforced = jobs.enforced[jobs.limit_scope[limit], hosts[side]]
            sweep.limits[index, side, _COUNTED] = sweep.limits[index, side, _SUBJECTS] = 0
            sweep.limits[index, side, _COUNTED_SLOTS] = counted_slots
            sweep.limits[index, side, _SUBJECT_SLOTS] = subject_slots
            sweep.limits[index, side, _MOST] = jobs.limit_most[limit] if enforced else NEVER
        for other in range(fixed):
            at = sweep.alive[other]
            role = role_in(jobs, sweep.jobs[at], limit)
            sweep.limits[index, sweep.side[at], _COUNTED] += role & COUNTED
            sweep.limits[index, sweep.side[at], _SUBJECTS] |= role & SUBJECT


@inline
def violation_of(jobs: Jobs, sweep: Sweep, side: int, here: int, limits: int) -> float:
    """How far a side's capacities and limits are broken if it has the living slots `here`."""
    violation = 0.0
    for dimension in range(jobs.size.shape[1]):
        excess, slots = sweep.excess[side, dimension], here
        while slots:
            excess += sweep.slot_size[side, trailing_zeros(slots), dimension]
            slots &= slots - 1
        violation += max(0.0, excess) * jobs.steepness[dimension]
    for index in range(limits):
        if sweep.limits[index, side, _SUBJECTS] or here & sweep.limits[index, side, _SUBJECT_SLOTS]:
            counted, slots = sweep.limits[index, side, _COUNTED], here & sweep.limits[index, side, _COUNTED_SLOTS]
            while slots:
                counted += 1
                slots &= slots - 1
            violation += PENALTY_PER_COPY * max(0, counted - sweep.limits[index, side, _MOST])
    return violation
