"""Pricing for items with lifetimes. A column is one server's schedule, and pays for each fire-up after the first."""

import math

import numpy as np

from stowplan_optimizer.columns import labelling
from stowplan_optimizer.columns.groups import Groups
from stowplan_optimizer.columns.packer import PricingRequest, PricingResult, Seeds
from stowplan_optimizer.instance import Floats, Ints
from stowplan_optimizer.instance.grouping import busy_intervals

_QUICK = 50_000, 10_000_000  # labels and comparisons
_THOROUGH = 1_000_000, 100_000_000


class SchedulePacker:
    """Finds the most profitable schedules for one class of host, by the labelling algorithm."""

    def __init__(self, groups: Groups, host_class: int) -> None:
        instance = groups.facts.instance
        self._room, self._size = groups.room[host_class].copy(), groups.size[groups.size_row[host_class]]
        self._start, self._end = instance.first_period[groups.item], instance.end_period[groups.item]
        self._fire_up = instance.fire_up_cost

    def __call__(self, request: PricingRequest, seeds: Seeds, *, thorough: bool) -> PricingResult:
        good = np.repeat(np.arange(len(request.kind)), request.most)
        good = good[np.lexsort((-self._end[request.kind[good]], self._start[request.kind[good]]))]
        kind, profit = request.kind[good], request.profit[good]
        gains = np.maximum(profit, 0)
        later = np.cumsum(gains[::-1])[::-1] * (1 + 1e-13) - gains
        jobs = labelling.SortedJobs(
            profit, self._size[kind], self._start[kind], self._end[kind], later, self._room, self._fire_up
        )
        space, work = _THOROUGH if thorough else _QUICK
        labels = labelling.empty_labels(space, len(good), len(self._room))
        made, most = labelling.label_schedules(jobs, labels, request.floor, thorough, work)
        paying = np.flatnonzero(labels.profit[1:made] > request.floor) + 1
        ends = paying[np.argsort(-labels.profit[paying], kind="stable")[: request.sets]].astype(np.int32)
        contents = np.zeros((len(ends), len(request.kind)), np.int32)
        while (rows := np.flatnonzero(ends)).size:
            contents[rows, good[labels.job[ends[rows]]]] += 1
            ends = labels.parent[ends]
        return PricingResult(contents, most if thorough else math.inf, exact=thorough and most < math.inf)


def extra_fire_ups(groups: Groups, pattern: Ints, kind: Ints, patterns: int) -> Floats:
    """For each pattern, the gaps between the lifetimes of its kinds."""
    instance, item = groups.facts.instance, groups.item[kind]
    _, interval_pattern = busy_intervals(pattern, instance.first_period[item], instance.end_period[item])
    return np.maximum(np.bincount(interval_pattern, minlength=patterns) - 1, 0).astype(np.float64)
