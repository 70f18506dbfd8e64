"""Integer programs that assign each copy to one of some equal bins: the vector paper's, and the temporal paper's.

The temporal ones are SMM, M1 and M2. Each starts from a heuristic's answer, which also limits the number of bins.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats, Instance, Ints
from stowplan_optimizer.methods.equal_hosts import EqualHosts
from stowplan_optimizer.methods.programs import highs
from stowplan_optimizer.methods.programs.linear_model import Hint, Indices, LinearModel, refuse_if_large
from stowplan_optimizer.methods.temporal_heuristics import by_arrival
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_COPIES = 5_000


class PackingProgram:
    """`x[i, k]` puts the i-th of `copies` into bin k, and `z[k]` pays for the bin."""

    def __init__(self, name: str, hosts: EqualHosts, copies: Indices, bins: int) -> None:
        self._name, self._hosts, self._copies = name, hosts, copies
        self._start, self._end, self._size = hosts.start[copies], hosts.end[copies], hosts.size[copies]
        refuse_if_large(name, len(copies) * bins, 1 + len(hosts.room))
        self.model = model = LinearModel()
        model.constant = hosts.value
        self._x = model.variables((len(copies), bins))
        self._z = model.variables(bins, profit=-hosts.price)
        model.add(model.rows(len(copies), 1, 1)[:, None], self._x)

    def fix(self, bins: Ints) -> None:
        """Keep every copy that has a bin where it is, whether or not it is in the program."""
        own = bins[self._copies]
        self.model.lower[self._x[own != NOWHERE, own[own != NOWHERE]]] = 1
        self.model.lower[self._z[bins[bins != NOWHERE]]] = 1

    def hint(self, bins: Ints) -> Hint | None:
        chosen = bins[self._copies, None] == np.arange(len(self._z))
        return Hint(self._x.ravel(), chosen.ravel().astype(np.float64)) if chosen.any(axis=1).all() else None

    def bins(self, values: Floats) -> Ints:
        chosen: Ints = values[self._x].argmax(axis=1).astype(np.int32)
        return chosen

    def add_vector_program(self) -> None:
        self._limit_load(np.ones((1, len(self._copies)), np.bool_), None)
        self._count_only_bins()
        self.model.at_most(self._x, self._z)

    def add_smm(self) -> None:
        self._limit_load(self._alive_at(np.unique(self._start)), self._z)
        self._count_only_bins()
        self.model.at_most(self._x[~self._size.any(axis=1)], self._z)  # the paper has no jobs of size 0

    def add_m1(self) -> None:
        model, moments = self.model, np.union1d(self._start, self._end)[:-1]
        alive, shape = self._alive_at(moments), (len(moments), len(self._z))
        is_on = model.variables(shape)
        fire_ups = model.variables(shape, profit=-self._hosts.fire_up_cost, integer=False)
        self._limit_load(alive, is_on)
        only_if_busy = model.rows(shape, upper=0)
        model.add(only_if_busy, is_on)
        self._subtract_jobs(only_if_busy, alive)
        model.add(model.at_most(is_on, fire_ups)[1:], is_on[:-1], -1)
        model.at_most(is_on, self._z)
        model.at_most(self._x, is_on[np.searchsorted(moments, self._start)])

    def add_m2(self) -> None:
        rank = np.argsort(np.argsort(self._start, kind="stable"))
        earlier, starts = rank < rank[:, None], self._start[:, None]
        fire_ups = self.model.variables(self._x.shape, profit=-self._hosts.fire_up_cost, integer=False)
        self._limit_load((rank <= rank[:, None]) & (self._end > starts), self._z)
        self.model.at_most(self._x, self._z)
        self._subtract_jobs(self.model.at_most(self._x, fire_ups), earlier & (self._end >= starts))

    def _count_only_bins(self) -> None:
        """Every bin has a first fire-up. Ignoring the others keeps the program's bound a true one."""
        self.model.profit[self._z] -= self._hosts.fire_up_cost

    def _alive_at(self, moments: Ints) -> Bools:
        return (self._start <= moments[:, None]) & (moments[:, None] < self._end)

    def _limit_load(self, alive: Bools, is_on: Indices | None) -> None:
        """For each row of `alive` and each bin: the load is within the capacity, or 0 unless the bin `is_on`."""
        capacity, (moment, job) = self._hosts.capacity, np.nonzero(alive)
        refuse_if_large(self._name, self._x.size, len(job) / len(self._copies) * (1 + len(capacity)))
        rows = self.model.rows((len(alive), len(self._z), len(capacity)), upper=capacity if is_on is None else 0)
        self.model.add(rows[moment], self._x[job, :, None], self._size[job, None, :])
        if is_on is not None:
            self.model.add(rows, is_on[..., None], -capacity)

    def _subtract_jobs(self, rows: Indices, jobs: Bools) -> None:
        """The paper subtracts sizes, which it takes to be at least 1. Counting jobs allows any size."""
        row, job = np.nonzero(jobs)
        self.model.add(rows[row], self._x[job], -1)


def _solve(
    name: str,
    formulate: Callable[[PackingProgram], None],
    instance: Instance,
    criterion: StopCriterion,
    seed: int,
    *,
    sees_fire_ups: bool = True,
) -> None:
    def offer(values: Floats) -> None:
        if hosts.fits(bins := program.bins(values)):
            hosts.offer(bins)

    hosts = EqualHosts(instance, criterion)
    hosts.refuse_beyond(name, _MOST_COPIES)
    start = by_arrival(hosts, look_ahead=0)
    bins = hosts.hosts_worth_trying(start) if sees_fire_ups else min(int(start.max()) + 1, hosts.available)
    program = PackingProgram(name, hosts, np.arange(len(hosts)), bins)
    formulate(program)
    result = highs.solve(program.model, criterion, seed, program.hint(start), offer if sees_fire_ups else None)
    if result.values is not None:
        offer(result.values)
    if sees_fire_ups or criterion.incumbent.placement is None:
        hosts.offer(start)
    result.prove(instance, criterion)


vector_program = partial(_solve, "vector-ip", PackingProgram.add_vector_program)
smm = partial(_solve, "smm", PackingProgram.add_smm, sees_fire_ups=False)
m1 = partial(_solve, "m1", PackingProgram.add_m1)
m2 = partial(_solve, "m2", PackingProgram.add_m2)
