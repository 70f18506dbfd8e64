"""Turns an integer solution of the master into a placement that moves as few copies as it can."""

from collections import Counter

import numpy as np

from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.columns.groups import Groups
from stowplan_optimizer.errors import InvalidSolutionError
from stowplan_optimizer.instance import NOWHERE, Instance, Ints
from stowplan_optimizer.instance.grouping import ranks
from stowplan_optimizer.relaxation.program import Columns
from stowplan_optimizer.stop_criterion import Incumbent, tolerance

_MOST_PAIRS = 250_000


def offer_if_valid(
    instance: Instance, placement: Ints, incumbent: Incumbent, *, sure: bool = False, by: str = ""
) -> bool:
    """False if the placement is worth offering but breaks a rule, as it may where columns relax one."""
    objective = instance.objective(placement)
    if objective >= incumbent.objective - tolerance(objective):
        if instance.devices and not instance.devices.holds(placement):
            return False
        try:
            if not sure:
                evaluate(instance.problem, instance.assignment(placement))
        except InvalidSolutionError:
            return False
        incumbent.offer(instance.aligned(placement), objective, instance.moves(placement), by)
    return True


def place(groups: Groups, patterns: Columns, times: Ints, wanted: Ints) -> Ints:
    """`wanted` copies of each item, on hosts that hold each pattern so many `times`. Places to spare stay empty."""
    instance, facts = groups.facts.instance, groups.facts
    is_class = patterns.row >= groups.kinds
    pattern = np.repeat(np.arange(patterns.width, dtype=np.int32), times)
    host = _hosts(groups, patterns, pattern, patterns.row[is_class][pattern] - groups.kinds)
    # One entry for each kind on each host.
    lengths = np.diff(patterns.start)[pattern] - 1
    entry = np.arange(lengths.sum()) + np.repeat(patterns.start[pattern] - (np.cumsum(lengths) - lengths), lengths)
    host, kind, places = np.repeat(host, lengths), patterns.row[entry], patterns.amount[entry].astype(np.int64)

    placement, wanted = np.full(len(instance.home), NOWHERE, np.int32), wanted.copy()
    if len(facts.resident_item):
        entries = {pair: number for number, pair in enumerate(zip(host.tolist(), kind.tolist(), strict=True))}
        copies = np.flatnonzero(instance.home != NOWHERE).tolist()
        for copy, item, home in zip(copies, facts.resident_item.tolist(), facts.resident_host.tolist(), strict=True):
            number = entries.get((home, int(groups.kind[item])))
            if number is not None and places[number] and wanted[item]:
                placement[copy] = home
                places[number] -= 1
                wanted[item] -= 1

    waiting = np.flatnonzero(placement == NOWHERE)
    waiting = waiting[ranks(instance.copy_item[waiting]) < wanted[instance.copy_item[waiting]]]
    waiting = waiting[np.argsort(groups.kind[instance.copy_item[waiting]], kind="stable")]
    order = np.argsort(kind, kind="stable")
    free_kind, free_host = np.repeat(kind[order], places[order]), np.repeat(host[order], places[order])
    waiting_kind = groups.kind[instance.copy_item[waiting]]
    placement[waiting] = free_host[np.searchsorted(free_kind, waiting_kind) + ranks(waiting_kind)]
    return placement


def _hosts(groups: Groups, patterns: Columns, pattern: Ints, host_class: Ints) -> Ints:
    """A host for each use of a pattern: first to the pairs that have most in common, then in order."""
    facts = groups.facts
    host = np.full(len(pattern), NOWHERE, np.int32)
    homes, position = np.unique(facts.resident_host, return_inverse=True)
    taken = np.zeros(facts.hosts, np.bool_)
    if 0 < len(homes) * len(pattern) <= _MOST_PAIRS:
        held = np.zeros((len(homes), groups.kinds))
        np.add.at(held, (position, groups.kind[facts.resident_item]), 1)
        common = np.zeros((patterns.width, len(homes)))
        kinds = patterns.row < groups.kinds
        np.add.at(common, patterns.column[kinds], np.minimum(held[:, patterns.row[kinds]], patterns.amount[kinds]).T)
        common = common[pattern] * (host_class[:, None] == groups.host_class[homes])
        uses, candidates = np.nonzero(common)
        order = np.argsort(-common[uses, candidates], kind="stable")
        for use, home in zip(uses[order].tolist(), homes[candidates[order]].tolist(), strict=True):
            if host[use] == NOWHERE and not taken[home]:
                host[use], taken[home] = home, True
    for number, uses_left in Counter(host_class[host == NOWHERE].tolist()).items():
        free = np.flatnonzero((groups.host_class == number) & ~taken)
        host[(host == NOWHERE) & (host_class == number)] = free[:uses_left]
    return host
