"""Compiled: a first answer for the search over time, by best fit in order of arrival."""

from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import Floats, Ints, Lists
from stowplan_optimizer.instance.arrays import offsets
from stowplan_optimizer.jit import inline, kernel
from stowplan_optimizer.lifetimes.arrays import NONE, Jobs, Schedule, Sweep
from stowplan_optimizer.lifetimes.timeline import link, own_cost, settle, size_row, unlink

_FIT = 1e-4  # the weight of the room left over, which only breaks ties


class Floor(NamedTuple):
    """The hosts opened so far, each at a *seat*, as they are at the latest arrival."""

    host: Ints  # by seat
    free: Floats
    busy_until: Ints
    seat: Ints  # by job
    by_end: Ints  # the jobs
    members: Lists  # the hosts of each class
    next_member: Ints
    counts: Ints  # seats taken, and jobs of `by_end` that have left


def new_floor(jobs: Jobs) -> Floor:
    count = len(jobs.start)
    by_class = np.argsort(jobs.host_class, kind="stable").astype(np.int32)
    members = Lists(offsets(np.bincount(jobs.host_class).astype(np.int32)), by_class)
    return Floor(
        host=np.zeros(count, np.int32),
        free=np.zeros((count, jobs.size.shape[1])),
        busy_until=np.full(count, NONE, np.int32),
        seat=np.full(count, NONE, np.int32),
        by_end=np.argsort(jobs.end, kind="stable").astype(np.int32),
        members=members,
        next_member=members.start[:-1].copy(),
        counts=np.zeros(2, np.int32),
    )


@inline
def _take_room(jobs: Jobs, floor: Floor, job: int, sign: float) -> None:
    seat = floor.seat[job]
    if seat != NONE:
        row = size_row(jobs, job, floor.host[seat])
        for dimension in range(jobs.size.shape[1]):
            floor.free[seat, dimension] -= sign * jobs.size[row, dimension]


@inline
def _left_over(jobs: Jobs, row: int, rooms: Floats, index: int) -> float:
    left = 0.0
    for dimension in range(jobs.size.shape[1]):
        if jobs.size[row, dimension] > rooms[index, dimension]:
            return np.inf
        left += (rooms[index, dimension] - jobs.size[row, dimension]) * jobs.steepness[dimension]
    return left


@inline
def _rent(jobs: Jobs, row: int, host: int) -> float:
    """The host's price for the job's largest share of it: this keeps plain jobs off dear hosts."""
    entry, share = jobs.host_type[host], 0.01
    for dimension in range(jobs.size.shape[1]):
        share = max(share, jobs.size[row, dimension] / (jobs.room[entry, dimension] + 1e-300))
    rent: float = (jobs.price[entry] + 1) * share
    return rent


@inline
def _keeps_limits(jobs: Jobs, plan: Schedule, sweep: Sweep, job: int, host: int) -> bool:
    if jobs.roles.start[jobs.item[job]] == jobs.roles.start[jobs.item[job] + 1]:
        return True
    link(plan, job, host)
    settle(jobs, plan, sweep, host)
    keeps: bool = plan.fault_at[job] == NONE
    unlink(plan, job)
    return keeps


@inline
def _best_seat(jobs: Jobs, plan: Schedule, sweep: Sweep, floor: Floor, job: int) -> tuple[int, float]:
    best, least = NONE, np.inf
    for seat in range(floor.counts[0]):
        host = floor.host[seat]
        row = size_row(jobs, job, host)
        cost = _FIT * _left_over(jobs, row, floor.free, seat)
        if cost < np.inf:
            cost += own_cost(jobs, job, host) + _rent(jobs, row, host)
            cost += jobs.fire_up_cost * (floor.busy_until[seat] < jobs.start[job])
            if cost < least and _keeps_limits(jobs, plan, sweep, job, host):
                best, least = seat, cost
    return best, least


@inline
def _best_class(jobs: Jobs, plan: Schedule, sweep: Sweep, floor: Floor, job: int, least: float) -> int:
    """The class whose next host costs less than `least`, though a new host's rent counts double."""
    best = NONE
    for kind in range(len(floor.next_member)):
        if floor.next_member[kind] < floor.members.start[kind + 1]:
            host = floor.members.values[floor.next_member[kind]]
            row = size_row(jobs, job, host)
            cost = _FIT * _left_over(jobs, row, jobs.room, jobs.host_type[host])
            cost += own_cost(jobs, job, host) + jobs.fire_up_cost + 2 * _rent(jobs, row, host)
            if cost < least and _keeps_limits(jobs, plan, sweep, job, host):
                best, least = kind, cost
    return best


@kernel
def arrive(jobs: Jobs, plan: Schedule, sweep: Sweep, floor: Floor, first: int, end: int) -> None:
    """Link the next jobs to hosts that have room for them, if any has. The plan's costs are left out of date."""
    for job in range(first, end):
        while jobs.end[floor.by_end[floor.counts[1]]] <= jobs.start[job]:
            _take_room(jobs, floor, floor.by_end[floor.counts[1]], -1.0)
            floor.counts[1] += 1
        seat, cost = _best_seat(jobs, plan, sweep, floor, job)
        kind = _best_class(jobs, plan, sweep, floor, job, cost)
        if kind != NONE:
            seat = floor.counts[0]
            floor.host[seat] = floor.members.values[floor.next_member[kind]]
            floor.next_member[kind] += 1
            floor.counts[0] += 1
            for dimension in range(jobs.size.shape[1]):
                floor.free[seat, dimension] = jobs.room[jobs.host_type[floor.host[seat]], dimension]
        if seat != NONE:
            floor.seat[job], floor.busy_until[seat] = seat, max(floor.busy_until[seat], jobs.end[job])
            _take_room(jobs, floor, job, 1.0)
            link(plan, job, floor.host[seat])
