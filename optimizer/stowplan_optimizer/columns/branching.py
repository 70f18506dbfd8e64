"""Solves the pricing knapsack with several dimensions, waves and limits, by depth-first branch and bound."""

import math
from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import Floats, Ints
from stowplan_optimizer.jit import inline, inner, kernel


class KnapsackItems(NamedTuple):
    """The knapsack's items, called goods here, sorted by falling profit per `weight`.

    `weight` is a surrogate constraint: a weighted mean of the dimensions, scaled so that a host's capacity is 1.
    """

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


class SearchStack(NamedTuple):
    """The stack of the depth-first search: what is packed at each depth, and what is left to try there."""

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


def empty_stack(goods: int, dimensions: int, limits: int) -> SearchStack:
    depths = goods + 2
    floats = (np.empty(shape) for shape in ((depths, dimensions), (depths, dimensions, 2), depths, depths))
    ints = (np.empty(shape, np.int32) for shape in ((depths, goods), depths, depths, depths, goods, limits, limits, 1))
    return SearchStack(*floats, *ints)  # type: ignore[arg-type]


@inline
def _fits(goods: KnapsackItems, stack: SearchStack, depth: int, good: int, copies: int) -> bool:
    over = False
    for dimension in range(goods.size.shape[1]):
        over |= goods.size[good, dimension] * copies > stack.free[depth, dimension]
    if over:
        return False
    for dimension in range(goods.wave.shape[1]):
        left = stack.free[depth, dimension] - goods.size[good, dimension] * copies
        x = stack.swing[depth, dimension, 0] + goods.wave[good, dimension, 0] * copies
        y = stack.swing[depth, dimension, 1] + goods.wave[good, dimension, 1] * copies
        if x * x + y * y > left * left:
            return False
    for entry in range(goods.first_limit[good], goods.end_limit[good]):
        limit, role = goods.limits[entry] >> 2, goods.limits[entry] & 3
        if (
            stack.subjects[limit] + (role & 1) > 0
            and stack.counted[limit] + (role >> 1) * copies > goods.ceiling[limit]
        ):
            return False
    return True


@inline
def _tally(goods: KnapsackItems, stack: SearchStack, good: int, copies: int) -> None:
    stack.packed[good] += copies
    for entry in range(goods.first_limit[good], goods.end_limit[good]):
        limit, role = goods.limits[entry] >> 2, goods.limits[entry] & 3
        stack.subjects[limit] += (role & 1) * copies
        stack.counted[limit] += (role >> 1) * copies


@inline
def _pack(goods: KnapsackItems, stack: SearchStack, source: int, depth: int, good: int, copies: int) -> None:
    _tally(goods, stack, good, copies)
    stack.gain[depth] = stack.gain[source] + goods.profit[good] * copies
    stack.spare[depth] = stack.spare[source] - goods.weight[good] * copies
    for dimension in range(goods.size.shape[1]):
        stack.free[depth, dimension] = stack.free[source, dimension] - goods.size[good, dimension] * copies
    for dimension in range(goods.wave.shape[1]):
        for axis in range(2):
            stack.swing[depth, dimension, axis] = (
                stack.swing[source, dimension, axis] + goods.wave[good, dimension, axis] * copies
            )


@inline
def _upper_bound(goods: KnapsackItems, stack: SearchStack, depth: int) -> float:
    """The fractional knapsack bound on the surrogate weight, over the options from this position on."""
    gain, spare = stack.gain[depth], stack.spare[depth]
    for position in range(stack.position[depth], stack.length[depth]):
        good = stack.options[depth, position]
        copies = goods.most[good] - stack.packed[good]
        if goods.weight[good] * copies > spare:
            return float(gain + goods.profit[good] * spare / goods.weight[good])
        gain += goods.profit[good] * copies
        spare -= goods.weight[good] * copies
    return float(gain)


@inline
def _most_that_fit(goods: KnapsackItems, stack: SearchStack, depth: int, good: int) -> int:
    low, high = 1, int(goods.most[good] - stack.packed[good])
    while low < high:
        middle = (low + high + 1) >> 1
        if _fits(goods, stack, depth, good, middle):
            low = middle
        else:
            high = middle - 1
    return low


@inline
def _narrow(goods: KnapsackItems, stack: SearchStack, depth: int, floor: float) -> int:
    """List the later options of the depth above that still fit and could lift the profit over `floor`."""
    first, end = stack.position[depth - 1] + 1, stack.length[depth - 1]
    stack.length[depth] = stack.position[depth] = stack.copies[depth] = 0
    spare, missing = stack.spare[depth], floor - stack.gain[depth]
    kept, density = 0, 0.0
    for position in range(first, end):
        good = stack.options[depth - 1, position]
        profit, weight = goods.profit[good], goods.weight[good]
        if not kept:
            density = profit / weight
            if density * spare <= missing:
                return int(position - first)
        if weight <= spare and profit + density * (spare - weight) > missing and _fits(goods, stack, depth, good, 1):
            stack.options[depth, kept] = good
            kept += 1
    stack.length[depth] = kept
    return int(end - first)


@inner
def _start(goods: KnapsackItems, stack: SearchStack, seed: Ints, floor: float) -> None:
    for limit in range(len(goods.ceiling)):
        stack.subjects[limit] = stack.counted[limit] = 0
    for dimension in range(len(goods.room)):
        stack.free[1, dimension] = goods.room[dimension]
        stack.swing[1, dimension, 0] = stack.swing[1, dimension, 1] = 0.0
    stack.gain[1], stack.spare[1], stack.position[0], stack.length[0] = 0.0, 1.0, -1, 0
    for good in range(len(seed)):
        stack.packed[good] = 0
        if seed[good]:
            _pack(goods, stack, 1, 1, good, seed[good])
        if seed[good] < goods.most[good]:
            stack.options[0, stack.length[0]] = good
            stack.length[0] += 1
    _narrow(goods, stack, 1, floor)
    stack.depth[0] = 1


@inner
def _descend(goods: KnapsackItems, stack: SearchStack, best: Ints, floor: float, margin: float, work: int) -> float:
    gain, depth = -math.inf, int(stack.depth[0])
    while depth and work > 0:
        if stack.gain[depth] > floor and stack.gain[depth] > gain:
            gain = stack.gain[depth]
            for good in range(len(best)):
                best[good] = stack.packed[good]
        level = (gain if gain > floor else floor) + margin
        if stack.copies[depth]:
            _tally(goods, stack, stack.options[depth, stack.position[depth]], -stack.copies[depth])
            stack.copies[depth] -= 1
            stack.position[depth] += stack.copies[depth] == 0
        if stack.position[depth] == stack.length[depth] or _upper_bound(goods, stack, depth) <= level:
            depth -= 1
            continue
        good = stack.options[depth, stack.position[depth]]
        if not stack.copies[depth]:
            stack.copies[depth] = _most_that_fit(goods, stack, depth, good)
        _pack(goods, stack, depth, depth + 1, good, stack.copies[depth])
        depth += 1
        work -= 10 + _narrow(goods, stack, depth, level)
    stack.depth[0] = depth
    return gain


@kernel
def complete(
    goods: KnapsackItems, stack: SearchStack, seeds: Ints, floor: float, margin: float, work: int, gains: Floats
) -> float:
    """Turn each row of `seeds`, which must fit, into its best completion worth more than `floor`, if there is one.

    `gains` gets the profits, or -inf. Gains of less than `margin` are not looked for. If `stack.depth` is not 0, the
    first row goes on with the search that ran out of work. Returns a rough limit on the profit of the last new search.
    """
    upper_bound = math.inf
    for row in range(len(seeds)):
        if row or not stack.depth[0]:
            _start(goods, stack, seeds[row], floor)
            upper_bound = _upper_bound(goods, stack, 1)
        gains[row] = _descend(goods, stack, seeds[row], floor, margin, work)
    return upper_bound if upper_bound > floor else floor
