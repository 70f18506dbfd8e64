"""Compiled: chooses the window of time, and the jobs in it, that one step may reassign between two hosts."""

from stowplan_optimizer.jit import inline
from stowplan_optimizer.lifetimes.arrays import NONE, SLOTS, WINDOW, Jobs, Schedule, Sweep
from stowplan_optimizer.lifetimes.timeline import below

_REACH = 14  # the most jobs on either side of the focus, beyond those that overlap it
_CROWDED_SLOTS = 6  # roomy hosts make every state plausible, and each slot doubles the states


@inline
def merge(schedule: Schedule, sweep: Sweep, one: int, other: int, focus: int) -> tuple[int, int]:
    """List both hosts' jobs in order of start. Returns their number, and the position of the focus."""
    left, right, count, position = schedule.first[one], schedule.first[other], 0, 0
    while left != NONE or right != NONE:
        side = left == NONE or (right != NONE and right < left)
        job = right if side else left
        sweep.jobs[count], sweep.side[count] = job, side
        left, right = (left, schedule.next[job]) if side else (schedule.next[job], right)
        position += job < focus
        count += 1
    return count, position


@inline
def choose_window(jobs: Jobs, schedule: Schedule, sweep: Sweep, count: int, position: int) -> tuple[int, int]:
    """A stretch around the focus. A job can move only if it starts and ends within it."""
    reach, moment = 1 + below(schedule, _REACH), jobs.start[sweep.jobs[position]]
    low = max(0, position - WINDOW // 2)
    while low < position - reach and jobs.end[sweep.jobs[low]] <= moment:
        low += 1
    high, until = low, moment
    while high < min(count, low + WINDOW) and (high <= position + reach or jobs.start[sweep.jobs[high]] <= until):
        if high <= position + reach // 2:
            until = max(until, jobs.end[sweep.jobs[high]])
        high += 1
    return low, high


@inline
def _take_slot(jobs: Jobs, sweep: Sweep, job: int, first: int, end: int) -> int:
    for slot in range(first, end):
        if sweep.slot_end[slot] < jobs.start[job]:
            sweep.slot_end[slot] = jobs.end[job]
            return slot
    return NONE


@inline
def assign_slots(jobs: Jobs, schedule: Schedule, sweep: Sweep, low: int, high: int, position: int) -> bool:
    """Give a slot to every job in the window, and return True. If slots run out, to the focus and a random few."""
    moment, refused = jobs.start[sweep.jobs[low]], 0
    for slot in range(SLOTS):
        sweep.slot_end[slot] = NONE
    for at in range(high):
        if jobs.end[sweep.jobs[at]] >= moment:
            sweep.slot[at] = _take_slot(jobs, sweep, sweep.jobs[at], 0, SLOTS)
            refused += sweep.slot[at] == NONE
    if not refused:
        return True
    for slot in range(SLOTS):
        sweep.slot_end[slot] = NONE
    for at in range(high):
        drawn = at >= low and at != position and below(schedule, high - low) < max(high - low - refused, 4) * 0.8
        sweep.slot[at] = _take_slot(jobs, sweep, sweep.jobs[at], 1, _CROWDED_SLOTS) if drawn else NONE
    sweep.slot[position] = 0
    return False
