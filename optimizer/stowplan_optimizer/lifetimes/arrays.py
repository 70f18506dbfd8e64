"""The arrays of the temporal search. A *job* is one copy of an item, and jobs are numbered in order of start."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stowplan_optimizer import jit
from stowplan_optimizer.instance import Bools, Floats, Ints, Lists

jit.shapes_kernels(__name__)

NONE = -1
SLOTS = 8  # the most jobs of a pair of hosts that may change sides while alive together
WINDOW = 1024  # the most jobs of a pair that one step looks at
COUNTED, SUBJECT, ROLES = 1, 2, 4  # how a job takes part in a limit
FAULTS, WORK, RANDOM, AGE = range(4)  # entries of `Schedule.tally`
COST, KEPT_COST = range(2)  # entries of `Schedule.costs`


class Jobs(NamedTuple):
    """The problem's data. Costs are divided by a typical improvement, so that one range of temperatures suits all."""

    start: Ints
    end: Ints
    item: Ints
    home: Ints
    size: Floats
    value: Floats
    variant_row: Ints
    variant: Ints
    allowed_row: Ints
    allowed: Bools
    may_stay: Bools
    move_cost: Floats
    host_type: Ints
    host_class: Ints  # hosts of one class can trade all their jobs at no cost
    room: Floats
    price: Floats
    steepness: Floats  # [D] the penalty for a unit of overload
    fire_up_cost: float
    roles: Lists  # for each item: limit * ROLES + its part in that limit
    limit_most: Ints
    limit_scope: Ints
    enforced: Bools


class Schedule(NamedTuple):
    """The working placement, which may break capacities and limits.

    A job is *faulty* if a capacity or limit of its host is broken when the job starts.
    """

    host: Ints
    first: Ints  # [H] each host's jobs, as a linked list in order of start
    next: Ints
    host_cost: Floats
    weight: Floats  # of each job's fault; it grows while the fault lasts
    faulty: Ints  # the first `tally[FAULTS]` are the faulty jobs
    fault_at: Ints  # each job's position in `faulty`, or NONE
    kept: Ints  # the cheapest faultless `host` seen
    tally: NDArray[np.int64]
    costs: Floats


class Sweep(NamedTuple):
    """Scratch space for a sweep over the jobs of one or two hosts, in order of start.

    A *side* is one of the two hosts. A job that may change sides has a *slot*: a bit in the state of the dynamic
    program.
    """

    jobs: Ints
    side: Ints  # which of the two hosts has each of `jobs`
    slot: Ints  # the bit that stands for each of `jobs` in a state, or NONE if it keeps its side
    alive: Ints  # the living jobs of one host; of two, the positions of those that have no slot
    alive_row: Ints  # their rows of `Jobs.size`
    excess: Floats  # [2, D] their load, less the room
    slot_job: Ints
    slot_end: Ints
    slot_size: Floats  # [2, SLOTS, D]
    limits: Ints  # [limits of one item, 2 sides, (counted, subjects, counted slots, subject slots, most)]
    state: Ints  # [2 steps, states] bit masks: the slots on side 1
    state_cost: Floats
    state_at: Ints  # [masks] position in `state`
    back: NDArray[np.int16]  # [WINDOW, states] previous state * 4 + side * 2 + whether the hosts were then mirrored
    noise: Floats  # quantiles of the logistic distribution


def new_schedule(jobs: Jobs, seed: int) -> Schedule:
    def nones(length: int) -> Ints:
        return np.full(length, NONE, np.int32)

    count, hosts = len(jobs.start), len(jobs.host_type)
    tally = np.zeros(4, np.int64)
    tally[RANDOM] = seed
    return Schedule(
        host=nones(count),
        first=nones(hosts),
        next=nones(count),
        host_cost=np.zeros(hosts),
        weight=np.ones(count),
        faulty=nones(count),
        fault_at=nones(count),
        kept=nones(count),
        tally=tally,
        costs=np.array([0.0, np.inf]),
    )


def new_sweep(jobs: Jobs) -> Sweep:
    count, dimensions, states = len(jobs.start), jobs.size.shape[1], 1 << SLOTS
    quantiles = (np.arange(1024) + 0.5) / 1024
    return Sweep(
        jobs=np.zeros(count, np.int32),
        side=np.zeros(count, np.int32),
        slot=np.zeros(count, np.int32),
        alive=np.zeros(count, np.int32),
        alive_row=np.zeros(count, np.int32),
        excess=np.zeros((2, dimensions)),
        slot_job=np.zeros(SLOTS, np.int32),
        slot_end=np.zeros(SLOTS, np.int32),
        slot_size=np.zeros((2, SLOTS, dimensions)),
        limits=np.zeros((np.diff(jobs.roles.start).max(), 2, 5), np.int32),
        state=np.zeros((2, states), np.int32),
        state_cost=np.zeros((2, states)),
        state_at=np.zeros(states, np.int32),
        back=np.zeros((WINDOW, states), np.int16),
        noise=np.log(quantiles / (1 - quantiles)),
    )
