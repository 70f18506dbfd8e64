"""Chooses the large moves of the temporal search: close hosts, replace them by cheaper ones, or save a fire-up."""

from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import Bools, Floats, Ints
from stowplan_optimizer.instance.grouping import busy_intervals
from stowplan_optimizer.lifetimes.arrays import NONE, Jobs

_DRAWS = 8


class JobRemoval(NamedTuple):
    """The jobs to take off their hosts, and the pool of hosts on which to place them again."""

    evicted: Bools  # by job
    pool: Ints
    opened: int = 0  # the first hosts of the pool are new to it
    saves_fire_up: bool = False


class Pools:
    """Draws random `JobRemoval`s that would lower the cost if their jobs can be placed again."""

    def __init__(self, jobs: Jobs, rng: np.random.Generator) -> None:
        self._jobs, self._rng = jobs, rng
        by_class = np.argsort(jobs.host_class, kind="stable").astype(np.int32)
        self._classes = np.split(by_class, np.flatnonzero(np.diff(jobs.host_class[by_class])) + 1)
        self._price = jobs.price[jobs.host_type] + jobs.fire_up_cost
        least = _least_sizes(jobs)
        self._peak = _peak_load(jobs, least)
        self._bulk = (least @ jobs.steepness + 1e-9) * (jobs.end - jobs.start)
        self.place_matters = bool(len(jobs.variant) or jobs.move_cost[jobs.item[jobs.home != NONE]].any())

    def everything(self) -> Ints:
        """A pool with which an answer exists if any does."""
        return self._rng.permutation(np.concatenate([members[: len(self._bulk)] for members in self._classes]))

    def cheaper_pool(self, hosts: Ints) -> JobRemoval | None:
        """A pool near the one in use that may be cheaper, and whose summed room holds the peak load."""
        jobs = self._jobs
        used, position = np.unique(hosts, return_inverse=True)
        yields = np.bincount(position, self._bulk) / (self._price[used] + 1e-9)
        for _ in range(_DRAWS):
            closed = self._close(used, yields)
            opened = self._open(used, float(self._price[closed].sum()) if closed else np.inf)
            pool = np.concatenate([opened, used[~np.isin(used, closed)]]).astype(np.int32)
            has_room = (jobs.room[jobs.host_type[pool]].sum(axis=0) >= self._peak).all()
            if len(pool) and has_room and (closed or opened):
                return JobRemoval(np.isin(hosts, closed), pool, len(opened))
        return None

    def fewer_fire_ups(self, hosts: Ints) -> JobRemoval | None:
        """A short busy interval of a host that has several."""
        jobs = self._jobs
        interval, interval_host = busy_intervals(hosts, jobs.start, jobs.end)
        used, position, intervals = np.unique(interval_host, return_inverse=True, return_counts=True)
        spare = np.flatnonzero(intervals[position] > 1)
        if not (len(spare) and jobs.fire_up_cost):
            return None
        rivals = self._rng.choice(spare, self._rng.integers(1, _DRAWS))
        return JobRemoval(interval == rivals[np.argmin(np.bincount(interval)[rivals])], used, saves_fire_up=True)

    def _close(self, used: Ints, yields: Floats) -> list[int]:
        """Up to two hosts, each the one that holds least for its price among a few."""
        chances = (1, 99, 0) if len(self._classes) == 1 else (20 if self.place_matters else 2, 60, 30)
        number = self._rng.choice(3, p=np.array(chances) / sum(chances))
        rivals = self._rng.integers(len(used), size=(number, self._rng.integers(1, 4 + len(used) // 20)))
        return sorted({int(used[group[np.argmin(yields[group])]]) for group in rivals})

    def _open(self, used: Ints, saved: float) -> list[int]:
        """Up to three idle hosts that together cost no more than is saved, unless they may pay in other ways."""
        if len(self._classes) == 1 and saved < np.inf:
            return []
        opened: list[int] = []
        wanted = 1 if saved == np.inf else int(self._rng.choice([0, 0, 1, 1, 2, 3]))
        saved = np.inf if self._rng.random() < (0.3 if self.place_matters else 0.05) else saved
        for kind in self._rng.integers(len(self._classes), size=_DRAWS * wanted):
            members = self._classes[kind][: len(used) + 3]
            if len(opened) < wanted and self._price[members[0]] <= saved:
                for host in members[~np.isin(members, np.append(used, np.array(opened, np.int32)))][:1]:
                    opened.append(int(host))
                    saved -= self._price[host]
        return opened


def _least_sizes(jobs: Jobs) -> Floats:
    sizes = jobs.size[: len(jobs.variant_row)].copy()
    for item in np.flatnonzero(jobs.variant_row != NONE):
        sizes[item] = jobs.size[np.unique(jobs.variant[jobs.variant_row[item]])].min(axis=0)
    return sizes[jobs.item]


def _peak_load(jobs: Jobs, sizes: Floats) -> Floats:
    changes = np.zeros((int(jobs.end.max()) + 1, sizes.shape[1]))
    np.add.at(changes, jobs.start, sizes)
    np.subtract.at(changes, jobs.end, sizes)
    peak: Floats = changes.cumsum(axis=0).max(axis=0)
    return peak
