"""The arrays of an instance, and conversion between a placement (host numbers) and an assignment (host names)."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import chain, pairwise
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stowplan_optimizer.instance.grouping import busy_intervals, ranks
from stowplan_optimizer.problem import Problem, host_name
from stowplan_optimizer.solution import Assignment

if TYPE_CHECKING:
    from stowplan_optimizer.instance.devices import DeviceTable

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]
Bools = NDArray[np.bool_]

NOWHERE = -1


def offsets(lengths: Sequence[int] | Ints) -> Ints:
    """Where each run starts when runs of these lengths are laid end to end, and where the last one ends."""
    starts = np.zeros(len(lengths) + 1, np.int32)
    starts[1:] = np.cumsum(lengths)
    return starts


def owners(starts: Ints) -> Ints:
    """For each position, the run that it lies in."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))


class Lists(NamedTuple):
    """Lists of integers that compiled code can read: list `k` is `values[start[k] : start[k + 1]]`."""

    start: Ints
    values: Ints

    @classmethod
    def of(cls, lists: Sequence[Sequence[int]]) -> Self:
        return cls(offsets([len(values) for values in lists]), np.fromiter(chain.from_iterable(lists), np.int32))

    def row(self, k: int) -> Ints:
        return self.values[self.start[k] : self.start[k + 1]]


class RuleKind(IntEnum):
    LIMIT = 0  # counted <= amount, at every moment at which the domain holds a subject
    SPREAD = 1  # counted - the least counted of any domain <= amount
    AFFINITY = 2  # a counted copy that is no subject is here; or some are counted, and all in this domain


class RuleArrays(NamedTuple):
    """All limits, spreads and affinities in one table.

    Each rule is a condition on the number of `counted` copies. It must hold in every enforced domain that holds a copy
    of one of its `subjects`.
    """

    kind: Ints  # [N]
    amount: Ints  # [N]
    least_is_zero: Bools  # [N] a spread with fewer domains than its minDomains
    scope: Ints  # [N] row of the scope arrays. Row 0 has every host as an enforced domain of its own
    subjects: Lists  # [N] sorted items
    counted: Lists  # [N] sorted items
    domain: Ints  # [K, H] numbered from 0; NOWHERE where the rule does not see the host at all
    domain_count: Ints  # [K]
    enforced: Bools  # [K, H] false in exempt domains, and where the domain is NOWHERE
    per_host: Bools  # [K] every domain is a single host


@dataclass(frozen=True, eq=False)
class Instance:
    """A `Problem` with its names replaced by numbers and its fields by arrays.

    It also evaluates a placement: its objective, its moves and its fire-ups. It does not check that the placement is
    valid.
    """

    problem: Problem

    # Hosts of one type are adjacent. A type has no more hosts here than an answer could use.
    type_start: Ints  # [T + 1]
    host_type: Ints  # [H]
    host_number: NDArray[np.int64]  # [H] the k of `name#k`
    capacity: Floats  # [T, D]
    cost: Floats  # [T]
    fire_up_cost: float  # a host's first use is a fire-up too

    resources: list[str]  # [R]
    resource_start: Ints  # [R + 1] the dimensions of each resource, one for each slot of its curves

    service_start: Ints  # [S + 1] the items of each service
    optional: Bools  # [S]
    penalty: Floats  # [S]

    keys: list[str]  # [I]
    item_service: Ints  # [I]
    count: Ints  # [I]
    minimum: Ints  # [I]
    size: Floats  # [V, D] row i < I is item i's plain size; later rows are sizes on certain hosts
    value: Floats  # [V] likewise
    variant_row: Ints  # [I] row of `variant`, or NOWHERE for an item that is the same on every host
    variant: Ints  # [rows, H] row of `size` and `value`
    wave: Floats  # [I, R, 2] adds wave[0] * sin(angle) + wave[1] * cos(angle); slots divide the angles 0..2π
    allowed_row: Ints  # [I] row of `allowed`. Row 0 allows every host
    allowed: Bools  # [rows, H]
    may_stay: Bools  # [I] a host that is not allowed may keep as many copies as it has now
    move_cost: Floats  # [I]
    period_count: int  # time is cut at every start and end
    first_period: Ints  # [I]
    end_period: Ints  # [I] exclusive

    copy_start: Ints  # [I + 1] the copies of each item
    copy_item: Ints  # [C]
    home: Ints  # [C] the current placement

    rules: RuleArrays
    max_moves: int | None
    distance_weight: Floats  # [labels]
    distance_label: Ints  # [labels, H] a move costs 1 + the weights of the rows in which its hosts differ
    devices: "DeviceTable | None" = None  # if any item has a share. `resources` then ends with their relaxation.

    @cached_property
    def room(self) -> Floats:
        """[T, D] what to compare a load with: the capacity, and half of what the checker forgives for rounding."""
        return self.capacity + np.minimum(self.capacity * 1e-9, 0.25) / 2

    @cached_property
    def has_waves(self) -> bool:
        return bool(self.wave.any())

    @property
    def has_curves(self) -> bool:
        return int(self.resource_start[-1]) > len(self.resources)

    @property
    def has_lifetimes(self) -> bool:
        return self.period_count > 1

    @property
    def is_timed(self) -> bool:
        """Whether some items never coexist."""
        return self.has_lifetimes and bool(self.first_period.max() >= self.end_period.min())

    @property
    def dimension_resource(self) -> Ints:
        """[D] the resource of which each dimension is a slot."""
        return owners(self.resource_start)

    def assignment(self, placement: Ints) -> Assignment:
        if (self.home != NOWHERE).any():
            placement = self.aligned(placement)
        placed, entries = placement != NOWHERE, self.problem.hosts
        used, position = np.unique(placement[placed], return_inverse=True)
        pairs = zip(self.host_type[used].tolist(), self.host_number[used].tolist(), strict=True)
        hosts = np.array([host_name(entries[entry], number) for entry, number in pairs], object)[position].tolist()
        spans = pairwise(np.searchsorted(self.copy_item[placed], np.arange(len(self.keys) + 1)).tolist())
        return {key: hosts[first:end] for key, (first, end) in zip(self.keys, spans, strict=True) if first < end}

    def device_numbers(self, placement: Ints) -> dict[str, list[list[int]]]:
        """The devices of each copy, in the order of `assignment`."""
        if self.devices is None:
            return {}
        numbers = self.devices.numbers(self.aligned(placement) if (self.home != NOWHERE).any() else placement)
        return {self.keys[item]: own for item, own in numbers.items()}

    def placement(self, assignment: Assignment) -> Ints:
        """The placement of an assignment. Copies that it does not list, or puts on a host not kept here, go nowhere."""
        entries = self.problem.hosts
        pairs = zip(self.host_type.tolist(), self.host_number.tolist(), strict=True)
        index = {host_name(entries[entry], number): host for host, (entry, number) in enumerate(pairs)}
        placement = np.full(len(self.home), NOWHERE, np.int32)
        for key, start, count in zip(self.keys, self.copy_start.tolist(), self.count.tolist(), strict=False):
            hosts = [index.get(name, NOWHERE) for name in assignment.get(key, [])[:count]]
            placement[start : start + len(hosts)] = hosts
        return self.aligned(placement)

    def aligned(self, placement: Ints) -> Ints:
        """The same answer, with copies renumbered so that as many as possible are on their own `home`.

        The other placed copies of an item take its first free positions, and copies that are nowhere the last.
        """
        if np.array_equal(placement, self.home):
            return self.home.copy()
        now, before = self._copy_ids(placement), self._copy_ids(self.home)
        keeps_home = np.isin(before, now, assume_unique=True) & (self.home != NOWHERE)
        others = np.flatnonzero(~(np.isin(now, before, assume_unique=True) & (placement != NOWHERE)))
        others = others[np.lexsort((placement[others] == NOWHERE, self.copy_item[others]))]
        aligned = self.home.copy()
        aligned[~keeps_home] = placement[others]
        return aligned

    def moves(self, placement: Ints) -> int:
        aligned = self.aligned(placement)
        return int(np.count_nonzero((aligned != self.home) & (aligned != NOWHERE) & (self.home != NOWHERE)))

    def objective(self, placement: Ints) -> float:
        """What a valid placement is worth."""
        placed = placement != NOWHERE
        items, hosts = self.copy_item[placed], placement[placed]
        rows = items.copy()
        varies = self.variant_row[items] != NOWHERE
        rows[varies] = self.variant[self.variant_row[items[varies]], hosts[varies]]
        left_out = np.bincount(self.item_service[items], minlength=len(self.penalty)) == 0
        used = np.unique(hosts)
        fire_ups = self.fire_ups(items, hosts) if self.has_lifetimes else len(used)
        costs = self.penalty[left_out].sum() + self.cost[self.host_type[used]].sum() + self.fire_up_cost * fire_ups
        return float(self.value[rows].sum() - costs - self._move_costs(placement))

    def distances(self, sources: Ints, targets: Ints) -> Floats:
        """[sources, targets] the factor on the move cost between hosts; 0 for staying."""
        differs = self.distance_label[:, sources, None] != self.distance_label[:, None, targets]
        factors: Floats = np.tensordot(self.distance_weight, differs, 1) + (sources[:, None] != targets)
        return factors

    def _copy_ids(self, placement: Ints) -> NDArray[np.int64]:
        """For each copy, a number that stands for "the n-th copy of this item on this host"."""
        pairs = self.copy_item.astype(np.int64) * (len(self.host_type) + 1) + placement + 1
        tickets = (self.copy_start[self.copy_item] + ranks(pairs)) * (len(self.host_type) + 1) + placement + 1
        return tickets.astype(np.int64)

    def fire_ups(self, items: Ints, hosts: Ints) -> int:
        """How often hosts go from empty to busy when these copies are on them."""
        return len(busy_intervals(hosts, self.first_period[items], self.end_period[items])[1])

    def _move_costs(self, placement: Ints) -> float:
        if not self.move_cost.any():
            return 0.0
        aligned = self.aligned(placement)
        changed = aligned != self.home
        moved = self.copy_item[changed & (aligned != NOWHERE) & (self.home != NOWHERE)]
        if not len(self.distance_weight):
            return float(self.move_cost[moved].sum())
        from scipy.optimize import linear_sum_assignment

        total = 0.0
        for item in np.unique(moved).tolist():
            copies = np.arange(self.copy_start[item], self.copy_start[item + 1])
            sources, targets = self.home[copies[changed[copies]]], aligned[copies[changed[copies]]]
            distances = self.distances(sources[sources != NOWHERE], targets[targets != NOWHERE])
            total += self.move_cost[item] * distances[linear_sum_assignment(distances)].sum()
        return float(total)
