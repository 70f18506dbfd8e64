"""Finds the most profitable contents of one class of host."""

from typing import NamedTuple, Protocol

import numpy as np

from stowplan_optimizer.columns import branching, knapsack
from stowplan_optimizer.columns.groups import Groups
from stowplan_optimizer.instance import Floats, Ints
from stowplan_optimizer.relaxation.lattice import common_unit
from stowplan_optimizer.stop_criterion import StopCriterion

_QUICK_CELLS = 3_000_000
_MOST_CELLS = 60_000_000
_QUICK_WORK = 30_000
_SEED_WORK = 3_000
_WORK_BETWEEN_CHECKS = 10_000_000
_THOROUGH_WORK = 100_000_000
_MARGINS = (0.01, 0.003, 0.001)
_MOST_FITTED_DIMENSIONS = 32


class Request(NamedTuple):
    """Goods to choose from. A kind is two goods if some of its copies gain by staying."""

    kind: Ints
    profit: Floats
    most: Ints
    floor: float  # contents worth no more than this are of no use
    sets: int  # how many answers are welcome


class Packed(NamedTuple):
    contents: Ints  # [answers, goods]
    most: float  # no contents are worth more
    exact: bool


class Packer(Protocol):
    def __call__(self, request: Request, seeds: "Seeds", *, thorough: bool) -> Packed: ...


class Seeds(Protocol):
    def __call__(self) -> Ints:
        """[seeds, goods] contents that fit, to be completed."""


class KnapsackPacker:
    """Takes the table where it is small, and otherwise branches: from seeds, and to prove a bound from nothing."""

    def __init__(self, groups: Groups, host_class: int, path: branching.Path, budget: StopCriterion) -> None:
        self._groups, self._path, self._budget = groups, path, budget
        self._ceiling = np.ascontiguousarray(groups.ceiling[host_class])
        self._room, self._size = groups.room[host_class], groups.size[groups.size_row[host_class]]
        self._work = _THOROUGH_WORK // groups.classes
        self._unit = 0.0
        if len(self._room) == 1 and not groups.wave.size and not len(groups.limits.values):
            self._unit = common_unit(self._size[groups.most[host_class] > 0])

    def __call__(self, request: Request, seeds: Seeds, *, thorough: bool) -> Packed:
        units = self._room[0] / self._unit * (1 + 1e-13) if self._unit else np.inf
        if units < _MOST_CELLS and knapsack.table_cells(request.most, int(units)) < (
            _MOST_CELLS if thorough else _QUICK_CELLS
        ):
            return self._by_table(request, int(units))
        order, goods = self._goods(request)
        packed = self._prove(goods, request.floor) if thorough else self._search(goods, request.floor, 0.0, _QUICK_WORK)
        found = packed.contents
        if (len(found) or not packed.exact) and request.sets > 1:
            starts = np.ascontiguousarray(seeds()[:, order])
            gains, self._path.depth[0] = np.empty(len(starts)), 0
            work = _SEED_WORK * (10 if thorough else 1)
            branching.complete(goods, self._path, starts, request.floor, 0.0, work, gains)
            found = np.vstack([found, starts[gains > request.floor]])
        return packed._replace(contents=found[:, np.argsort(order)])

    def _by_table(self, request: Request, room: int) -> Packed:
        weight = np.rint(self._size[request.kind, 0] / self._unit).astype(np.int32)
        # Large goods last, so that each gets a set of its own, filled up with smaller ones.
        order = np.argsort(weight, kind="stable")
        found, most = knapsack.best_sets(
            request.profit[order], weight[order], request.most[order], room, request.floor, request.sets
        )
        return Packed(found[:, np.argsort(order)], most, exact=True)

    def _prove(self, goods: branching.Goods, floor: float) -> Packed:
        """Search in full; if that is too much work, at least prove that nothing is much better than the best found."""
        packed = self._search(goods, floor, 0.0, self._work)
        for margin in () if packed.exact else _MARGINS:
            best = float((packed.contents @ goods.profit).max(initial=floor))
            if best * (1 + margin) < packed.most:
                rough = self._search(goods, best, best * margin, self._work)
                packed = Packed(np.vstack([packed.contents, rough.contents]), min(packed.most, rough.most), exact=False)
                if self._path.depth[0]:
                    break
        return packed

    def _search(self, goods: branching.Goods, floor: float, margin: float, work: int) -> Packed:
        contents, gains = np.zeros((1, len(goods.profit)), np.int32), np.empty(1)
        best, most, self._path.depth[0] = floor, np.inf, 0
        for _ in range(0, work, _WORK_BETWEEN_CHECKS):
            hope = branching.complete(goods, self._path, contents, best, margin, min(work, _WORK_BETWEEN_CHECKS), gains)
            best = max(best, float(gains[0]))
            most = min(most, hope, np.inf if self._path.depth[0] else best + margin)
            if most <= best + margin or self._budget.spent():
                break
        return Packed(contents[: int(best > floor)], max(most, best), exact=most <= best)

    def _goods(self, request: Request) -> tuple[Ints, branching.Goods]:
        size, wave, limits = self._size[request.kind], self._groups.wave[request.kind], self._groups.limits
        weight = _blend(request.profit, size, wave, self._room)
        order = np.argsort(-request.profit / weight, kind="stable").astype(np.int32)
        kind = request.kind[order]
        return order, branching.Goods(
            profit=request.profit[order],
            weight=weight[order],
            most=request.most[order],
            size=np.ascontiguousarray(size[order]),
            wave=np.ascontiguousarray(wave[order]),
            room=np.ascontiguousarray(self._room),
            first_limit=limits.start[kind],
            end_limit=limits.start[kind + 1],
            limits=limits.values,
            ceiling=self._ceiling,
        )


def _blend(profit: Floats, size: Floats, wave: Floats, room: Floats) -> Floats:
    """A weight for each good, such that all contents that fit weigh at most 1.

    Any mean of the dimensions will do, each at any point of its waves. The one nearest to the profits prunes best.
    """
    dimensions, scale = len(room), np.where(room > 0, room, 1)
    shares, swings = size / scale, wave / scale[: wave.shape[1], None]
    mean, point = shares.sum(axis=0) ** 4, np.zeros((wave.shape[1], 2))
    if (dimensions > 1 or wave.size) and dimensions <= _MOST_FITTED_DIMENSIONS:
        table = np.hstack([shares, swings.reshape(len(size), -1)])
        normal = np.einsum("ij,ik", table, table)
        normal += np.eye(len(normal)) * (np.trace(normal) * 1e-6 + 1e-100)
        fit = np.linalg.solve(normal, np.einsum("ij,i", table, profit / profit.max()))
        if (fit[:dimensions] > 0).any():
            mean = np.maximum(fit[:dimensions], 0) + 1e-9 * fit[:dimensions].max()
            point = fit[dimensions:].reshape(-1, 2) / mean[: len(point), None]
            point /= np.maximum(np.hypot(point[:, :1], point[:, 1:]), 1)
    if wave.size:
        shares = shares + (swings * point).sum(axis=2)
    weight = (shares * (mean / (mean.sum() or 1))).sum(axis=1)
    return np.asarray(np.maximum(weight * (1 - 1e-13), 1e-30), np.float64)
