"""The knapsack with several dimensions, waves and limits, by depth-first branch and bound."""

import math
from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import Floats, Ints
from stowplan_optimizer.jit import inline, inner, kernel


class Goods(NamedTuple):
    """Sorted by falling profit per `weight`: a blend of the dimensions, of which a host has at most 1."""

    profit: Floats
    weight: Floats
    most: Ints
    size: Floats
    wave: Floats
    room: Floats
    first_limit: Ints
    end_limit: Ints
    limits: Ints  # as in `Groups.limits`
    ceiling: Ints


class Path(NamedTuple):
    """What is packed at each depth of the search, and what is left to try there."""

    free: Floats
    swing: Floats
    gain: Floats
    spare: Floats  # of the blended weight
    options: Ints
    length: Ints
    position: Ints
    copies: Ints
    packed: Ints  # by good
    subjects: Ints  # by limit
    counted: Ints
    depth: Ints  # one number: where a search that ran out of work goes on, or 0


def empty_path(goods: int, dimensions: int, limits: int) -> Path:
    depths = goods + 2
    floats = (np.empty(shape) for shape in ((depths, dimensions), (depths, dimensions, 2), depths, depths))
    ints = (np.empty(shape, np.int32) for shape in ((depths, goods), depths, depths, depths, goods, limits, limits, 1))
    return Path(*floats, *ints)  # type: ignore[arg-type]


@inline
def _fits(goods: Goods, path: Path, depth: int, good: int, copies: int) -> bool:
    over = False
    for dimension in range(goods.size.shape[1]):
        over |= goods.size[good, dimension] * copies > path.free[depth, dimension]
    if over:
        return False
    for dimension in range(goods.wave.shape[1]):
        left = path.free[depth, dimension] - goods.size[good, dimension] * copies
        x = path.swing[depth, dimension, 0] + goods.wave[good, dimension, 0] * copies
        y = path.swing[depth, dimension, 1] + goods.wave[good, dimension, 1] * copies
        if x * x + y * y > left * left:
            return False
    for entry in range(goods.first_limit[good], goods.end_limit[good]):
        limit, role = goods.limits[entry] >> 2, goods.limits[entry] & 3
        if path.subjects[limit] + (role & 1) > 0 and path.counted[limit] + (role >> 1) * copies > goods.ceiling[limit]:
            return False
    return True


@inline
def _tally(goods: Goods, path: Path, good: int, copies: int) -> None:
    path.packed[good] += copies
    for entry in range(goods.first_limit[good], goods.end_limit[good]):
        limit, role = goods.limits[entry] >> 2, goods.limits[entry] & 3
        path.subjects[limit] += (role & 1) * copies
        path.counted[limit] += (role >> 1) * copies


@inline
def _pack(goods: Goods, path: Path, source: int, depth: int, good: int, copies: int) -> None:
    _tally(goods, path, good, copies)
    path.gain[depth] = path.gain[source] + goods.profit[good] * copies
    path.spare[depth] = path.spare[source] - goods.weight[good] * copies
    for dimension in range(goods.size.shape[1]):
        path.free[depth, dimension] = path.free[source, dimension] - goods.size[good, dimension] * copies
    for dimension in range(goods.wave.shape[1]):
        for axis in range(2):
            path.swing[depth, dimension, axis] = (
                path.swing[source, dimension, axis] + goods.wave[good, dimension, axis] * copies
            )


@inline
def _hope(goods: Goods, path: Path, depth: int) -> float:
    """The best profit if the options from this position on could be cut, and only their weight counted."""
    gain, spare = path.gain[depth], path.spare[depth]
    for position in range(path.position[depth], path.length[depth]):
        good = path.options[depth, position]
        copies = goods.most[good] - path.packed[good]
        if goods.weight[good] * copies > spare:
            return float(gain + goods.profit[good] * spare / goods.weight[good])
        gain += goods.profit[good] * copies
        spare -= goods.weight[good] * copies
    return float(gain)


@inline
def _most_that_fit(goods: Goods, path: Path, depth: int, good: int) -> int:
    low, high = 1, int(goods.most[good] - path.packed[good])
    while low < high:
        middle = (low + high + 1) >> 1
        if _fits(goods, path, depth, good, middle):
            low = middle
        else:
            high = middle - 1
    return low


@inline
def _narrow(goods: Goods, path: Path, depth: int, floor: float) -> int:
    """List the later options of the depth above that still fit and could lift the profit over `floor`."""
    first, end = path.position[depth - 1] + 1, path.length[depth - 1]
    path.length[depth] = path.position[depth] = path.copies[depth] = 0
    spare, missing = path.spare[depth], floor - path.gain[depth]
    kept, density = 0, 0.0
    for position in range(first, end):
        good = path.options[depth - 1, position]
        profit, weight = goods.profit[good], goods.weight[good]
        if not kept:
            density = profit / weight
            if density * spare <= missing:
                return int(position - first)
        if weight <= spare and profit + density * (spare - weight) > missing and _fits(goods, path, depth, good, 1):
            path.options[depth, kept] = good
            kept += 1
    path.length[depth] = kept
    return int(end - first)


@inner
def _start(goods: Goods, path: Path, seed: Ints, floor: float) -> None:
    for limit in range(len(goods.ceiling)):
        path.subjects[limit] = path.counted[limit] = 0
    for dimension in range(len(goods.room)):
        path.free[1, dimension] = goods.room[dimension]
        path.swing[1, dimension, 0] = path.swing[1, dimension, 1] = 0.0
    path.gain[1], path.spare[1], path.position[0], path.length[0] = 0.0, 1.0, -1, 0
    for good in range(len(seed)):
        path.packed[good] = 0
        if seed[good]:
            _pack(goods, path, 1, 1, good, seed[good])
        if seed[good] < goods.most[good]:
            path.options[0, path.length[0]] = good
            path.length[0] += 1
    _narrow(goods, path, 1, floor)
    path.depth[0] = 1


@inner
def _descend(goods: Goods, path: Path, best: Ints, floor: float, margin: float, work: int) -> float:
    gain, depth = -math.inf, int(path.depth[0])
    while depth and work > 0:
        if path.gain[depth] > floor and path.gain[depth] > gain:
            gain = path.gain[depth]
            for good in range(len(best)):
                best[good] = path.packed[good]
        level = (gain if gain > floor else floor) + margin
        if path.copies[depth]:
            _tally(goods, path, path.options[depth, path.position[depth]], -path.copies[depth])
            path.copies[depth] -= 1
            path.position[depth] += path.copies[depth] == 0
        if path.position[depth] == path.length[depth] or _hope(goods, path, depth) <= level:
            depth -= 1
            continue
        good = path.options[depth, path.position[depth]]
        if not path.copies[depth]:
            path.copies[depth] = _most_that_fit(goods, path, depth, good)
        _pack(goods, path, depth, depth + 1, good, path.copies[depth])
        depth += 1
        work -= 10 + _narrow(goods, path, depth, level)
    path.depth[0] = depth
    return gain


@kernel
def complete(goods: Goods, path: Path, seeds: Ints, floor: float, margin: float, work: int, gains: Floats) -> float:
    """Turn each row of `seeds`, which must fit, into its best completion worth more than `floor`, if there is one.

    `gains` gets the profits, or -inf. Gains of less than `margin` are not looked for. If `path.depth` is not 0, the
    first row goes on with the search that ran out of work. Returns a rough limit on the profit of the last new search.
    """
    hope = math.inf
    for row in range(len(seeds)):
        if row or not path.depth[0]:
            _start(goods, path, seeds[row], floor)
            hope = _hope(goods, path, 1)
        gains[row] = _descend(goods, path, seeds[row], floor, margin, work)
    return hope if hope > floor else floor
