"""Gives each single host a number, and resolves the names of hosts, host entries and pools to those numbers."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import chain

import numpy as np

from stowplan_optimizer.errors import InputError
from stowplan_optimizer.instance.arrays import NOWHERE, Bools, Ints, offsets, owners
from stowplan_optimizer.problem import Problem, host_lists

MOST_HOSTS = 50_000_000


class HostTable:
    """The single hosts that an answer could use.

    An entry may stand for any number of equal hosts. The table keeps those that the problem names, and of the others at
    most one more than there are copies.
    """

    def __init__(self, problem: Problem, copies: int) -> None:
        self._problem = problem
        self._types = {host.name: entry for entry, host in enumerate(problem.hosts)}
        named = _named_numbers(problem)
        enough = [copies + 1 + len(named.get(host.name, ())) for host in problem.hosts]
        firsts = [
            most if host.count == "unlimited" else min(host.count, most)
            for host, most in zip(problem.hosts, enough, strict=True)
        ]
        if sum(firsts) > MOST_HOSTS:
            raise InputError(f"more than {MOST_HOSTS:,} hosts could be used; give the host types smaller counts")
        numbers = [
            np.union1d(np.arange(first), sorted(named[host.name])) if host.name in named else np.arange(first)
            for host, first in zip(problem.hosts, firsts, strict=True)
        ]
        self.type_start = offsets([len(kept) for kept in numbers])
        self.host_type = owners(self.type_start)
        self.host_number = np.concatenate([np.empty(0, np.int64), *numbers])
        self._starts: list[int] = self.type_start.tolist()
        self._pool_masks: dict[str, Bools] = {}

    def __len__(self) -> int:
        return len(self.host_type)

    def index(self, name: str) -> int:
        base, _, number = name.partition("#")
        entry = self._types[base]
        start, end = self._starts[entry : entry + 2]
        return start + int(np.searchsorted(self.host_number[start:end], int(number))) if number else start

    def mask(self, names: Iterable[str]) -> Bools:
        """The hosts that any of these names of hosts, entries or pools stands for."""
        mask = np.zeros(len(self), np.bool_)
        for name in names:
            if name in self._types:
                entry = self._types[name]
                mask[self._starts[entry] : self._starts[entry + 1]] = True
            elif name in self._problem.pools:
                if name not in self._pool_masks:
                    self._pool_masks[name] = self.mask(self._problem.pools[name])
                mask |= self._pool_masks[name]
            else:
                mask[self.index(name)] = True
        return mask

    def label_values(self, label: str) -> tuple[Ints, dict[str, int]]:
        """A number for each host's value of the label (NOWHERE if it has none), and the numbers by value."""
        numbers: dict[str, int] = {}
        by_type = [
            numbers.setdefault(host.labels[label], len(numbers)) if label in host.labels else NOWHERE
            for host in self._problem.hosts
        ]
        return np.array(by_type, np.int32)[self.host_type], numbers


def _named_numbers(problem: Problem) -> dict[str, set[int]]:
    lists = chain(
        problem.pools.values(),
        (names for _, names in host_lists(problem)),
        (item.current for _, _, item in problem.items()),
        (rule.exempt for rule in (*problem.limits, *problem.spreads, *problem.affinities) if rule.over is None),
    )
    named: dict[str, set[int]] = defaultdict(set)
    for name in chain.from_iterable(lists):
        if "#" in name:
            base, _, number = name.partition("#")
            named[base].add(int(number))
    return named
