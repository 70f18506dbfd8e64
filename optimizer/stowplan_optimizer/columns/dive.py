"""A diving heuristic, which turns the fractional solution of the master problem into a placement."""

from typing import NamedTuple

import numpy as np

from stowplan_optimizer.columns.loop import ColumnProgress, generate
from stowplan_optimizer.columns.master import MasterSnapshot
from stowplan_optimizer.columns.patterns import Patterns
from stowplan_optimizer.columns.placing import offer_if_valid, place
from stowplan_optimizer.instance import Floats, Ints
from stowplan_optimizer.instance.grouping import totals
from stowplan_optimizer.relaxation.program import Columns
from stowplan_optimizer.solution import PATTERN_COLUMNS
from stowplan_optimizer.stop_criterion import StopCriterion

_DOUBT = 1e-5  # of the master's value, in steps of the objective
_ROUNDS_ON_COURSE = 1
_SHARE_AT_ONCE = 0.05
_MOST_INVALID = 3


class _Level(NamedTuple):
    """One level of a dive: the patterns fixed so far, and the master's solution for the remaining copies."""

    fixed: Columns
    times: Ints
    value: float
    master: MasterSnapshot
    in_use: Columns
    shares: Floats


class Dive:
    """Fixes the most used patterns a few at a time, and generates columns again for the copies that remain.

    It backtracks when the master's value can no longer beat the incumbent. Each complete placement is offered to the
    incumbent.
    """

    def __init__(self, patterns: Patterns, criterion: StopCriterion, choice: Floats) -> None:
        """`choice` fixes which services and extras are placed. Fractions are rounded towards placing less."""
        self._patterns, self._criterion, self._master = patterns, criterion, patterns.master
        groups, choices = patterns.groups, patterns.groups.choices
        self._lattice = groups.facts.lattice
        adds = choices.takes.total(choices.takes.amount) > 0
        choice = np.where(adds, np.floor(choice + 1e-6), np.ceil(choice - 1e-6))
        self._limits = choices.lower.copy(), choices.upper.copy()
        for limit in self._limits:
            limit[choices.services] = choice[choices.services]
        self._wanted = choices.placed(choice)
        self._copies = totals(groups.kind, self._wanted, groups.kinds).astype(np.int32)
        self._need = self._master.need
        self._levels: list[_Level] = []
        self._dead_ends = self._invalid = 0

    def run(self, patience: int) -> None:
        """Dive until so many dead ends in a row have brought nothing. The master is as before when this returns."""
        master, patterns, incumbent = self._master, self._patterns, self._criterion.incumbent
        saved = master.save()
        master.restrict(*self._limits)
        self._settle(Columns.joined([]), np.empty(0, np.int32), incumbent.bound)
        left, best = patience, incumbent.objective
        while left and self._is_promising() and not self._criterion.is_met(master.iterations):
            if not (self._promises(self._levels[-1].value) and self._step()):
                self._back_up()
                left, best = patience if incumbent.objective > best else left - 1, incumbent.objective
        master.require(self._need)
        master.restore(saved)
        patterns.left = patterns.groups.count

    def _is_promising(self) -> bool:
        return bool(self._levels) and self._promises(self._levels[0].value) and self._invalid < _MOST_INVALID

    def _promises(self, value: float) -> bool:
        return self._lattice.beats(self._rounded(value), self._criterion.incumbent.objective + 1e-7 * self._master.unit)

    def _rounded(self, value: float) -> float:
        return self._lattice.floor(value, _DOUBT)

    def _step(self) -> bool:
        level = self._levels[-1]
        times = self._choose(level)
        fixed = Columns.joined([level.fixed, level.in_use.where(times > 0)])
        return bool(times.any()) and self._settle(fixed, np.concatenate([level.times, times[times > 0]]), level.value)

    def _back_up(self) -> None:
        """Backtrack one level; every second time two levels, every fourth time four, and so on."""
        self._dead_ends += 1
        far = self._dead_ends & -self._dead_ends
        del self._levels[max(len(self._levels) - far, 1) :]
        self._master.restore(self._levels[-1].master)

    def _choose(self, level: _Level) -> Ints:
        """The whole parts of the shares, and if those are few, the patterns that are nearest to one more use."""
        in_use, shares = level.in_use, level.shares
        left = self._left(level.fixed, level.times)
        noise = self._patterns.random.random(len(shares)) * (0.6 if self._dead_ends else 1e-3)
        wanted, start = max(int(shares.sum() * _SHARE_AT_ONCE), 1), in_use.start
        times = np.zeros(len(shares), np.int32)
        for column in np.argsort(-(shares + noise), kind="stable").tolist():
            whole = int(shares[column] + 1e-6)
            if whole or wanted > 0:
                entries = slice(start[column], start[column + 1])
                rows, amounts = in_use.row[entries], np.abs(in_use.amount[entries])
                times[column] = min(max(whole, 1), (left[rows] // amounts).min())
                left[rows] -= amounts * times[column]
                wanted -= times[column]
        return times

    def _left(self, fixed: Columns, times: Ints) -> Floats:
        """The copies of each kind and the hosts of each class that are not fixed yet."""
        groups = self._patterns.groups
        all_there = np.concatenate([self._copies, self._limits[1][groups.choices.hosts]])
        left: Floats = all_there - np.abs(fixed.activity(times.astype(np.float64), len(all_there)))
        return left

    def _settle(self, fixed: Columns, times: Ints, before: float) -> bool:
        """Solve what is left, and make it the next level if it is worth going on with."""
        master, patterns, groups = self._master, self._patterns, self._patterns.groups
        left = self._left(fixed, times)
        if not left[: groups.kinds].any():
            placement = place(groups, fixed, times, self._wanted)
            self._invalid += not offer_if_valid(
                groups.facts.instance,
                placement,
                self._criterion.incumbent,
                sure=groups.relaxes_nothing,
                by=PATTERN_COLUMNS,
            )
            return False
        patterns.left = left[: groups.kinds].astype(np.int32)
        master.require(self._need - fixed.activity(times.astype(np.float64), len(self._need)))
        master.forbid(master.columns.total(np.abs(master.columns.amount) > left[master.columns.row]) > 0)
        earned = float((fixed.profit * times).sum())

        def enough(progress: ColumnProgress) -> bool:
            on_course = self._rounded(progress.value + earned) >= self._rounded(before)
            return (
                not self._promises(progress.bound + earned)
                or (on_course and len(progress.values) > _ROUNDS_ON_COURSE)
                or progress.tails_off(4, 0.01 * master.unit)
            )

        progress = generate(master, patterns, self._criterion, enough, thorough=groups.timed)
        value = progress.value + earned
        if not progress.solved or not self._promises(value) or master.uses_artificials():
            return False
        self._levels.append(_Level(fixed, times, value, master.save(), *master.in_use()))
        return True
