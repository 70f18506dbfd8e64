"""The two experiments. A seed gives every scheduler the same nodes, in the same order, and the same pods."""

import random
from collections.abc import Callable

from benchmarks.gpus import trace
from benchmarks.gpus.audit import Audit
from benchmarks.gpus.peers import Scheduler
from benchmarks.gpus.trace import Job, Machine

ASKED, LOAD = 1.3, 0.95
Maker = Callable[[Audit, list[Job]], Scheduler]


def without_departures(make: Maker, machines: list[Machine], listed: list[Job], seed: int) -> dict[str, float]:
    """The published protocol: pods come one at a time until they have asked for 130% of the GPUs."""
    chance = random.Random(seed)
    scheduler = make(audit := Audit(chance.sample(machines, len(machines))), listed)
    for number, job in enumerate(trace.arrivals(listed, ASKED * audit.capacity, chance)):
        _arrive(scheduler, audit, number, job)
    return {"allocated": 100 * audit.allocated / audit.capacity}


def with_departures(
    make: Maker, machines: list[Machine], listed: list[Job], seed: int, *, settling: int, measured: int
) -> dict[str, float]:
    """Pods end at random, so that those which have not, refused ones too, ask for 95% of the GPUs."""
    chance = random.Random(seed)
    scheduler = make(audit := Audit(chance.sample(machines, len(machines))), listed)
    present = list(enumerate(trace.arrivals(listed, LOAD * audit.capacity, chance)))
    for number, job in present:
        _arrive(scheduler, audit, number, job)
    first, asked = len(present) + settling, sum(job.gpu for _, job in present)
    allocated, large, moves_before = 0, [], 0
    for number in range(len(present), first + measured):
        asked += (job := chance.choice(listed)).gpu
        while asked > LOAD * audit.capacity:
            ended, old = present.pop(chance.randrange(len(present)))
            asked -= old.gpu
            if ended in audit.running:
                scheduler.leave(ended)
        present.append((number, job))
        _arrive(scheduler, audit, number, job)
        if number < first:
            moves_before = scheduler.moves
        else:
            allocated += audit.allocated
            large += [number in audit.running] if job.cards == 8 else []
    return {
        "allocated": 100 * allocated / measured / audit.capacity,
        "large": len(large),
        "large placed": sum(large),
        "moves": 1000 * (scheduler.moves - moves_before) / measured,
    }


def _arrive(scheduler: Scheduler, audit: Audit, number: int, job: Job) -> None:
    scheduler.arrive(number, job)
    if number not in audit.running:
        audit.refuse(job)
