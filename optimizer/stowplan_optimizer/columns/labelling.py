"""The best schedule for one server, by labelling (Aydin, Muter and Birbil, 2020).

A label is a schedule that ends with some job. Labels are extended job by job in order of start, and of those that end
with the same job only the ones that no other dominates are kept.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stowplan_optimizer.instance import Floats, Ints
from stowplan_optimizer.jit import inline, inner, kernel


class SortedJobs(NamedTuple):
    """Sorted by start."""

    profit: Floats
    size: Floats
    start: Ints
    end: Ints
    later: Floats  # the positive profits of all later jobs
    room: Floats
    fire_up: float


class Labels(NamedTuple):
    """Label 0 is the empty schedule. The last three describe the jobs that still run."""

    profit: Floats
    job: Ints
    parent: Ints
    busy_until: Ints
    open: Ints  # the labels that may still be extended
    running: NDArray[np.int64]  # a bit for each job
    load: Floats


def empty_labels(most: int, jobs: int, dimensions: int) -> Labels:
    job, parent, busy_until, open_labels = (np.zeros(most, np.int32) for _ in range(4))
    running = np.zeros((most, jobs // 63 + 1), np.int64)
    return Labels(np.zeros(most), job, parent, busy_until, open_labels, running, np.zeros((most, dimensions)))


@inline
def _dominates(labels: Labels, one: int, other: int, exact: bool) -> bool:
    if labels.profit[one] < labels.profit[other]:
        return False
    if not exact:
        return bool(labels.load[one, 0] <= labels.load[other, 0])
    extra = 0
    for word in range(labels.running.shape[1]):
        extra |= labels.running[one, word] & ~labels.running[other, word]
    return bool(extra == 0 and labels.busy_until[one] == labels.busy_until[other])


@inner
def _advance(jobs: SortedJobs, labels: Labels, count: int, job: int) -> int:
    """Let the jobs end that do before this one starts. Of the servers that are then off, the best alone stays open."""
    now = jobs.start[job]
    for ended in range(job):
        if jobs.start[job - 1] < jobs.end[ended] <= now:
            word, bit = ended // 63, 1 << ended % 63
            for position in range(count):
                label = labels.open[position]
                if labels.running[label, word] & bit:
                    labels.running[label, word] ^= bit
                    for dimension in range(len(jobs.room)):
                        labels.load[label, dimension] -= jobs.size[ended, dimension]
    kept, idle = 1, 0
    for position in range(1, count):
        label = labels.open[position]
        if labels.busy_until[label] >= now:
            labels.open[kept] = label
            kept += 1
        elif not idle or labels.profit[label] > labels.profit[idle]:
            idle = label
    labels.open[kept] = idle
    return kept + (idle > 0)


@inline
def _extend(jobs: SortedJobs, labels: Labels, label: int, job: int, new: int, floor: float) -> bool:
    busy_until = labels.busy_until[label]
    fires = label > 0 and busy_until < jobs.start[job]
    labels.profit[new] = labels.profit[label] + jobs.profit[job] - jobs.fire_up * fires
    useless = label > 0 and jobs.profit[job] < 0 and busy_until >= jobs.end[job]
    if useless or labels.profit[new] + jobs.later[job] <= floor:
        return False
    for dimension in range(len(jobs.room)):
        labels.load[new, dimension] = labels.load[label, dimension] + jobs.size[job, dimension]
        if labels.load[new, dimension] > jobs.room[dimension]:
            return False
    for word in range(labels.running.shape[1]):
        labels.running[new, word] = labels.running[label, word]
    labels.running[new, job // 63] |= 1 << job % 63
    labels.job[new], labels.parent[new] = job, label
    labels.busy_until[new] = busy_until if busy_until > jobs.end[job] else jobs.end[job]
    return True


@kernel
def label_schedules(jobs: SortedJobs, labels: Labels, floor: float, exact: bool, work: int) -> tuple[int, float]:
    """The number of labels made, and the greatest profit above `floor`: infinite if space or work ran out.

    Unless `exact`, a label with more profit and less load dominates, whichever its jobs are.
    """
    made, count, best = 1, 1, floor
    for job in range(len(jobs.profit)):
        first = count = _advance(jobs, labels, count, job)
        for position in range(first):
            if made + 1 >= len(labels.profit) or work < 0:
                return made, math.inf
            if not _extend(jobs, labels, labels.open[position], job, made, floor):
                continue
            rival = count - 1
            while rival >= first and not _dominates(labels, labels.open[rival], made, exact):
                if _dominates(labels, made, labels.open[rival], exact):
                    count -= 1
                    labels.open[rival] = labels.open[count]
                rival -= 1
            work -= 1 + abs(count - rival)
            if rival < first:
                best = labels.profit[made] if labels.profit[made] > best else best
                labels.open[count] = made
                count += 1
                made += 1
    return made, best
