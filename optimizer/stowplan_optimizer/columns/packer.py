"""The pricing problem for one class of host: a knapsack, which finds the most profitable contents of one such host."""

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


class PricingRequest(NamedTuple):
    """The knapsack items (goods) to choose from. A kind becomes two goods if some of its copies save a move here."""

    kind: Ints
    profit: Floats
    most: Ints
    floor: float  # contents worth no more than this are of no use
    sets: int  # how many answers are welcome


class PricingResult(NamedTuple):
    """The contents found, an upper bound on the profit of any contents, and whether that bound is reached."""

    contents: Ints  # [answers, goods]
    most: float  # no contents are worth more
    exact: bool


class Packer(Protocol):
    """Solves the pricing problem of one class of host."""

    def __call__(self, request: PricingRequest, seeds: "Seeds", *, thorough: bool) -> PricingResult: ...


class Seeds(Protocol):
    """Gives partial solutions to start the search from. They are computed only if they are asked for."""

    def __call__(self) -> Ints:
        """[seeds, goods] contents that fit, to be completed."""


class KnapsackPacker:
    """Prices by dynamic programming where the table is small, and otherwise by branch and bound."""

    def __init__(self, groups: Groups, host_class: int, stack: branching.SearchStack, criterion: StopCriterion) -> None:
        self._groups, self._stack, self._criterion = groups, stack, criterion
        self._ceiling = np.ascontiguousarray(groups.ceiling[host_class])
        self._room, self._size = groups.room[host_class], groups.size[groups.size_row[host_class]]
        self._work = _THOROUGH_WORK // groups.classes
        self._unit = 0.0
        if len(self._room) == 1 and not groups.wave.size and not len(groups.limits.values):
            self._unit = common_unit(self._size[groups.most[host_class] > 0])

    def __call__(self, request: PricingRequest, seeds: Seeds, *, thorough: bool) -> PricingResult:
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
            gains, self._stack.depth[0] = np.empty(len(starts)), 0
            work = _SEED_WORK * (10 if thorough else 1)
            branching.complete(goods, self._stack, starts, request.floor, 0.0, work, gains)
            found = np.vstack([found, starts[gains > request.floor]])
        return packed._replace(contents=found[:, np.argsort(order)])

    def _by_table(self, request: PricingRequest, room: int) -> PricingResult:
        weight = np.rint(self._size[request.kind, 0] / self._unit).astype(np.int32)
        # Large goods last, so that each gets a set of its own, filled up with smaller ones.
        order = np.argsort(weight, kind="stable")
        found, most = knapsack.best_sets(
            request.profit[order], weight[order], request.most[order], room, request.floor, request.sets
        )
        return PricingResult(found[:, np.argsort(order)], most, exact=True)

    def _prove(self, goods: branching.KnapsackItems, floor: float) -> PricingResult:
        """Search in full; if that is too much work, at least prove that nothing is much better than the best found."""
        packed = self._search(goods, floor, 0.0, self._work)
        for margin in () if packed.exact else _MARGINS:
            best = float((packed.contents @ goods.profit).max(initial=floor))
            if best * (1 + margin) < packed.most:
                rough = self._search(goods, best, best * margin, self._work)
                packed = PricingResult(
                    np.vstack([packed.contents, rough.contents]), min(packed.most, rough.most), exact=False
                )
                if self._stack.depth[0]:
                    break
        return packed

    def _search(self, goods: branching.KnapsackItems, floor: float, margin: float, work: int) -> PricingResult:
        contents, gains = np.zeros((1, len(goods.profit)), np.int32), np.empty(1)
        best, most, self._stack.depth[0] = floor, np.inf, 0
        for _ in range(0, work, _WORK_BETWEEN_CHECKS):
            upper_bound = branching.complete(
                goods, self._stack, contents, best, margin, min(work, _WORK_BETWEEN_CHECKS), gains
            )
            best = max(best, float(gains[0]))
            most = min(most, upper_bound, np.inf if self._stack.depth[0] else best + margin)
            if most <= best + margin or self._criterion.is_met():
                break
        return PricingResult(contents[: int(best > floor)], max(most, best), exact=most <= best)

    def _goods(self, request: PricingRequest) -> tuple[Ints, branching.KnapsackItems]:
        size, wave, limits = self._size[request.kind], self._groups.wave[request.kind], self._groups.limits
        weight = _surrogate_weights(request.profit, size, wave, self._room)
        order = np.argsort(-request.profit / weight, kind="stable").astype(np.int32)
        kind = request.kind[order]
        return order, branching.KnapsackItems(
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


def _surrogate_weights(profit: Floats, size: Floats, wave: Floats, room: Floats) -> Floats:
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
