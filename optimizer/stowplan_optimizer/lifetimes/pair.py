"""Compiled: reassigns the jobs of two hosts within a window of time, by dynamic programming.

Jobs are taken in order of start. A state says which of the running jobs are on which host, and the remaining cost
depends on nothing else. So one step compares every move, swap and exchange of tails between the two hosts. Where two
paths reach the same state, random noise that grows with the temperature helps to choose between them. State 0 is always
the state of the present assignment. The path ends in it, so that later jobs are not disturbed.

Two hosts of one class are interchangeable, so a state and its mirror image are kept as one.
"""

from typing import NamedTuple

import numpy as np

from stowplan_optimizer.jit import inline, inner
from stowplan_optimizer.lifetimes.arrays import NONE, WORK, Jobs, Schedule, Sweep
from stowplan_optimizer.lifetimes.sides import NEVER, Hosts, clear, count_limits, enter, lasting_until, violation_of
from stowplan_optimizer.lifetimes.timeline import FAULT_PENALTY, below, own_cost, settle
from stowplan_optimizer.lifetimes.window import assign_slots, choose_window, merge

_BEAM = 2.5  # states that cost this much more than the cheapest are dropped


class _Window(NamedTuple):
    hosts: Hosts
    listed: int  # jobs of both hosts
    low: int
    high: int
    mirrors: bool
    temperature: float


class _Start(NamedTuple):
    """The start of one job. Sets of slots are bit masks."""

    at: int
    present: int  # the state of the present sharing
    held: int  # slots that keep their host switched on until now
    living: int  # slots that take room from now on
    lasting: int  # slots that the next states tell apart
    limits: int
    own_cost: tuple[float, float]
    fire_up_cost: tuple[float, float]  # on a side that holds no slot


@inline
def _reach(
    schedule: Schedule, sweep: Sweep, step: int, count: int, state: int, cost: float, way: int, temperature: float
) -> int:
    """Arrive at a state of the next step, of which `count` are known. Returns how many are now."""
    layer, index = 1 - (step & 1), sweep.state_at[state]
    if index >= count or sweep.state[layer, index] != state:
        index = sweep.state_at[state] = count
        sweep.state[layer, index] = state
        count += 1
    elif cost + temperature * sweep.noise[below(schedule, len(sweep.noise))] >= sweep.state_cost[layer, index]:
        return count
    sweep.state_cost[layer, index], sweep.back[step, index] = cost, way
    return count


@inline
def _advance(jobs: Jobs, schedule: Schedule, sweep: Sweep, window: _Window, start: _Start, states: int) -> int:
    """Extend every state by one job, on either side. Returns the number of new states."""
    at, step, lasting = start.at, start.at - window.low, start.lasting
    bit = 0 if sweep.slot[at] == NONE else 1 << sweep.slot[at]
    layer, count, weight, ceiling, arrival_ceiling = step & 1, 0, schedule.weight[sweep.jobs[at]], np.inf, np.inf
    for index in range(states):
        ceiling = min(ceiling, sweep.state_cost[layer, index] + _BEAM)
    for index in range(states):
        if index and sweep.state_cost[layer, index] > ceiling:
            continue
        state = sweep.state[layer, index]
        usual = sweep.side[at] ^ (index == 0 and state != start.present)
        for turn in range(2 if bit else 1):
            side = usual ^ turn
            here = state if side else ~state
            cost = sweep.state_cost[layer, index] + (start.own_cost[1] if side else start.own_cost[0])
            if not here & start.held:
                cost += start.fire_up_cost[1] if side else start.fire_up_cost[0]
            violation = violation_of(jobs, sweep, side, (here | bit) & start.living, start.limits)
            if violation > 0:
                cost += weight * (FAULT_PENALTY + violation)
            if index + turn == 0:  # what the present sharing pays here may be unavoidable
                arrival_ceiling = max(ceiling, cost + 1)
            if cost <= arrival_ceiling:
                following = (state | bit * side) & lasting
                mirrored = window.mirrors and following & lasting & -lasting != 0
                way = index * 4 + side * 2 + mirrored
                count = _reach(
                    schedule, sweep, step, count, following ^ lasting * mirrored, cost, way, window.temperature
                )
    schedule.tally[WORK] += 2 + states * (1 + jobs.size.shape[1] + start.limits) // 2
    return count


@inline
def _forward(jobs: Jobs, schedule: Schedule, sweep: Sweep, window: _Window) -> int:
    """Fill `sweep.back`. Returns 1 if the last state 0 is the mirror image of the present one."""
    hosts, opening = window.hosts, jobs.start[sweep.jobs[window.low]]
    fixed, held, present, states, until_0, until_1 = 0, 0, 0, 1, NONE, NONE
    clear(jobs, sweep, hosts)
    for at in range(window.high):
        job, slot, side = sweep.jobs[at], sweep.slot[at], sweep.side[at]
        if jobs.end[job] < opening:
            continue
        if at == window.low:
            sweep.state[0, 0], sweep.state_cost[0, 0] = present, 0.0
        moment, bit = jobs.start[job], 0 if slot == NONE else 1 << slot
        fixed = enter(jobs, sweep, hosts, at, fixed)
        lasting = lasting_until(sweep, held | bit, jobs.start[sweep.jobs[at + 1]] if at + 1 < window.listed else NEVER)
        if at >= window.low:
            living = lasting_until(sweep, held | bit, moment + 1)
            limits = jobs.roles.start[jobs.item[job] + 1] - jobs.roles.start[jobs.item[job]]
            if limits:
                count_limits(jobs, sweep, hosts, job, fixed, living)
            own = (0.0, 0.0) if window.mirrors else (own_cost(jobs, job, hosts[0]), own_cost(jobs, job, hosts[1]))
            fire_up = (jobs.fire_up_cost * (moment > until_0), jobs.fire_up_cost * (moment > until_1))
            start = _Start(at, present, held, living, lasting, limits, own, fire_up)
            states = _advance(jobs, schedule, sweep, window, start, states)
            schedule.tally[WORK] += fixed * (1 + limits) // 8
        if slot == NONE:
            until_0 = until_0 if side else max(until_0, jobs.end[job])
            until_1 = max(until_1, jobs.end[job]) if side else until_1
        present, held = (present | bit * side) & lasting, lasting
    return 0 if sweep.state[(window.high - window.low) & 1, 0] == present else 1


@inline
def _backward(sweep: Sweep, window: _Window, mirrored: int) -> bool:
    """Write the chosen path into `sweep.side`. Returns whether it differs from the present one."""
    index, changed = 0, False
    for at in range(window.high - 1, window.low - 1, -1):
        way = sweep.back[at - window.low, index]
        mirrored ^= way & 1
        index, side = way >> 2, (way >> 1 & 1) ^ mirrored
        changed |= side != sweep.side[at]
        sweep.side[at] = side
    for at in range(window.low * mirrored):
        sweep.side[at] ^= 1
    return changed or mirrored == 1


@inner
def reassign_pair(jobs: Jobs, schedule: Schedule, sweep: Sweep, focus: int, hosts: Hosts, temperature: float) -> None:
    """Reassign the jobs near the job `focus` between its host and another."""
    listed, position = merge(schedule, sweep, hosts[0], hosts[1], focus)
    low, high = choose_window(jobs, schedule, sweep, listed, position)
    all_free = assign_slots(jobs, schedule, sweep, low, high, position)
    mirrors = all_free and jobs.host_class[hosts[0]] == jobs.host_class[hosts[1]]
    window = _Window(hosts, listed, low, high, mirrors, temperature)
    schedule.tally[WORK] += 4 + listed // 3
    if not _backward(sweep, window, _forward(jobs, schedule, sweep, window)):
        return
    schedule.first[hosts[0]] = schedule.first[hosts[1]] = NONE
    for at in range(listed - 1, -1, -1):
        job, host = sweep.jobs[at], hosts[sweep.side[at]]
        schedule.host[job], schedule.next[job], schedule.first[host] = host, schedule.first[host], job
    for host in hosts:
        settle(jobs, schedule, sweep, host)
