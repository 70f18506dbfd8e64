"""The set partitioning paper's column generation: one exact knapsack a round, on all items or on groups of them.

Equal items share a row of the master, which changes neither its value nor its patterns.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from stowplan_optimizer.instance import Floats, Instance, Ints, build_instance
from stowplan_optimizer.methods.equal_hosts import EqualHosts, compact
from stowplan_optimizer.methods.pattern_columns import patterns_of, solve_in_integers, solve_relaxation
from stowplan_optimizer.methods.temporal_heuristics import by_arrival
from stowplan_optimizer.packings import dimensions, packing_problem
from stowplan_optimizer.stop_criterion import Incumbent, StopCriterion

GROUP_SIZE = 50
_MOST_COPIES = 100_000


def basic(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    hosts = EqualHosts(instance, criterion)
    patterns = patterns_of("partition-columns", instance, criterion, seed, "partition-columns-parallel")
    patterns.most_sets = 1
    patterns.master.add(patterns.singles(full=False))
    solve_relaxation(patterns, generating := criterion.part(0.7))
    was_cut_short = generating.is_met(patterns.master.iterations)
    solve_in_integers(patterns, criterion, seed)
    if was_cut_short or criterion.incumbent.placement is None:  # the first columns are worse than any greedy answer
        hosts.offer(by_arrival(hosts, look_ahead=0))


def parallel(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    hosts = EqualHosts(instance, criterion)
    hosts.refuse_beyond("partition-columns-parallel", _MOST_COPIES)
    order = np.random.default_rng(seed).permutation(len(hosts))
    groups = np.array_split(order, math.ceil(len(order) / GROUP_SIZE))

    def pack(number: int) -> Ints:
        if criterion.is_met():
            return _first_fit(hosts.size[groups[number]].sum(axis=1), float(hosts.room.sum()))
        # Most groups take far less than an even share of the time, so the others may take more.
        share = min(3 * criterion.threads / (len(groups) - number + 2 * criterion.threads), 1)
        part = criterion.part(share)
        part.incumbent = Incumbent()
        return _pack_group(hosts.size[groups[number]], hosts.capacity, part, seed)

    bins, used = np.empty(len(order), np.int32), 0
    with ThreadPoolExecutor(criterion.threads) as executor:
        for copies, own in zip(groups, executor.map(pack, range(len(groups))), strict=True):
            bins[copies] = used + own
            used += int(own.max()) + 1
    hosts.offer(bins)


def _first_fit(sizes: Floats, room: float) -> Ints:
    """For the groups that time leaves no turn for."""
    free, bins = [room] * len(sizes), np.empty(len(sizes), np.int32)
    for copy, size in enumerate(sizes.tolist()):
        host = bins[copy] = next(host for host, left in enumerate(free) if size <= left)
        free[host] -= size
    return bins


def _pack_group(sizes: Floats, capacity: Floats, criterion: StopCriterion, seed: int) -> Ints:
    items = {str(number): {"size": dimensions(size)} for number, size in enumerate(sizes.tolist())}
    instance = build_instance(packing_problem(dimensions(capacity.tolist()), items))
    basic(instance, criterion, seed)
    assert criterion.incumbent.placement is not None
    return compact(criterion.incumbent.placement)
