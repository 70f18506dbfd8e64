"""Compiled: the first answer of the temporal search, by best fit in order of arrival."""

from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import Floats, Ints, Lists
from stowplan_optimizer.instance.arrays import offsets
from stowplan_optimizer.jit import inline, kernel
from stowplan_optimizer.lifetimes.arrays import NONE, Jobs, Schedule, Sweep
from stowplan_optimizer.lifetimes.timeline import link, own_cost, settle, size_row, unlink

_FIT = 1e-4  # the weight of the room left over, which only breaks ties


class OpenHosts(NamedTuple):
    """The hosts opened so far, by position in the order of opening, with their free room at the latest arrival."""

    host: Ints  # by position
    free: Floats
    busy_until: Ints
    position: Ints  # by job
    by_end: Ints  # the jobs
    members: Lists  # the hosts of each class
    next_member: Ints
    counts: Ints  # seats taken, and jobs of `by_end` that have left


def new_open_hosts(jobs: Jobs) -> OpenHosts:
    count = len(jobs.start)
    by_class = np.argsort(jobs.host_class, kind="stable").astype(np.int32)
    members = Lists(offsets(np.bincount(jobs.host_class).astype(np.int32)), by_class)
    return OpenHosts(
        host=np.zeros(count, np.int32),
        free=np.zeros((count, jobs.size.shape[1])),
        busy_until=np.full(count, NONE, np.int32),
        position=np.full(count, NONE, np.int32),
        by_end=np.argsort(jobs.end, kind="stable").astype(np.int32),
        members=members,
        next_member=members.start[:-1].copy(),
        counts=np.zeros(2, np.int32),
    )


@inline
def _take_room(jobs: Jobs, open_hosts: OpenHosts, job: int, sign: float) -> None:
    position = open_hosts.position[job]
    if position != NONE:
        row = size_row(jobs, job, open_hosts.host[position])
        for dimension in range(jobs.size.shape[1]):
            open_hosts.free[position, dimension] -= sign * jobs.size[row, dimension]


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
def _keeps_limits(jobs: Jobs, schedule: Schedule, sweep: Sweep, job: int, host: int) -> bool:
    if jobs.roles.start[jobs.item[job]] == jobs.roles.start[jobs.item[job] + 1]:
        return True
    link(schedule, job, host)
    settle(jobs, schedule, sweep, host)
    keeps: bool = schedule.fault_at[job] == NONE
    unlink(schedule, job)
    return keeps


@inline
def _best_open_host(jobs: Jobs, schedule: Schedule, sweep: Sweep, open_hosts: OpenHosts, job: int) -> tuple[int, float]:
    best, least = NONE, np.inf
    for position in range(open_hosts.counts[0]):
        host = open_hosts.host[position]
        row = size_row(jobs, job, host)
        cost = _FIT * _left_over(jobs, row, open_hosts.free, position)
        if cost < np.inf:
            cost += own_cost(jobs, job, host) + _rent(jobs, row, host)
            cost += jobs.fire_up_cost * (open_hosts.busy_until[position] < jobs.start[job])
            if cost < least and _keeps_limits(jobs, schedule, sweep, job, host):
                best, least = position, cost
    return best, least


@inline
def _best_class(jobs: Jobs, schedule: Schedule, sweep: Sweep, open_hosts: OpenHosts, job: int, least: float) -> int:
    """The class whose next host costs less than `least`, though a new host's rent counts double."""
    best = NONE
    for kind in range(len(open_hosts.next_member)):
        if open_hosts.next_member[kind] < open_hosts.members.start[kind + 1]:
            host = open_hosts.members.values[open_hosts.next_member[kind]]
            row = size_row(jobs, job, host)
            cost = _FIT * _left_over(jobs, row, jobs.room, jobs.host_type[host])
            cost += own_cost(jobs, job, host) + jobs.fire_up_cost + 2 * _rent(jobs, row, host)
            if cost < least and _keeps_limits(jobs, schedule, sweep, job, host):
                best, least = kind, cost
    return best


@kernel
def arrive(jobs: Jobs, schedule: Schedule, sweep: Sweep, open_hosts: OpenHosts, first: int, end: int) -> None:
    """Link the next jobs to hosts that have room for them, if any has. The schedule's costs are left out of date."""
    for job in range(first, end):
        while jobs.end[open_hosts.by_end[open_hosts.counts[1]]] <= jobs.start[job]:
            _take_room(jobs, open_hosts, open_hosts.by_end[open_hosts.counts[1]], -1.0)
            open_hosts.counts[1] += 1
        position, cost = _best_open_host(jobs, schedule, sweep, open_hosts, job)
        kind = _best_class(jobs, schedule, sweep, open_hosts, job, cost)
        if kind != NONE:
            position = open_hosts.counts[0]
            open_hosts.host[position] = open_hosts.members.values[open_hosts.next_member[kind]]
            open_hosts.next_member[kind] += 1
            open_hosts.counts[0] += 1
            for dimension in range(jobs.size.shape[1]):
                open_hosts.free[position, dimension] = jobs.room[jobs.host_type[open_hosts.host[position]], dimension]
        if position != NONE:
            open_hosts.position[job], open_hosts.busy_until[position] = (
                position,
                max(open_hosts.busy_until[position], jobs.end[job]),
            )
            _take_room(jobs, open_hosts, job, 1.0)
            link(schedule, job, open_hosts.host[position])
