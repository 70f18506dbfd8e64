"""The bounded knapsack with one whole-numbered dimension, by dynamic programming."""

import numpy as np
from numpy.typing import NDArray

from stowplan_optimizer.instance import Floats, Ints
from stowplan_optimizer.jit import inner, kernel


@inner
def _step(without: Floats, before: Floats, profit: float, after: Floats, taken: NDArray[np.bool_]) -> None:
    for load in range(len(after)):
        taking = before[load] + profit
        taken[load] = taking > without[load]
        after[load] = taking if taking > without[load] else without[load]


@kernel
def fill_table(profit: Floats, weight: Ints, table: Floats, taken: NDArray[np.bool_], ending: Floats) -> None:
    """For each piece, the best profit of a set whose last piece it is. `table` is two rows of zeros."""
    loads = table.shape[1]
    for piece in range(len(profit)):
        before, after, size = table[piece & 1], table[1 - (piece & 1)], weight[piece]
        ending[piece] = before[loads - 1 - size] + profit[piece]
        for load in range(size):
            after[load] = before[load]
            taken[piece, load] = False
        _step(before[size:], before, profit[piece], after[size:], taken[piece, size:])


@kernel
def read_sets(lasts: Ints, weight: Ints, good: Ints, copies: Ints, taken: NDArray[np.bool_], found: Ints) -> None:
    for row in range(len(lasts)):
        load = taken.shape[1] - 1
        for piece in range(lasts[row], -1, -1):
            if piece == lasts[row] or taken[piece, load]:
                found[row, good[piece]] += copies[piece]
                load -= weight[piece]


def table_cells(most: Ints, room: int) -> int:
    return int(np.frexp(most)[1].sum()) * (room + 1)


def best_sets(profit: Floats, weight: Ints, most: Ints, room: int, floor: float, sets: int) -> tuple[Ints, float]:
    """Up to `sets` different sets worth more than `floor`, as rows of counts, and the greatest profit of any set."""
    # Pieces of 1, 2, 4, ... copies and a remainder add up to every count.
    pieces = np.frexp(most)[1]
    good = np.repeat(np.arange(len(most), dtype=np.int32), pieces)
    power = 1 << (np.arange(len(good)) - np.repeat(np.cumsum(pieces) - pieces, pieces))
    copies = np.minimum(power, most[good] - power + 1).astype(np.int32)
    weights = weight[good] * copies
    taken, ending = np.empty((len(good), room + 1), np.bool_), np.empty(len(good))
    fill_table(profit[good] * copies, weights, np.zeros((2, room + 1)), taken, ending)
    lasts = np.argsort(-ending, kind="stable")[:sets].astype(np.int32)
    lasts = lasts[ending[lasts] > floor]
    found = np.zeros((len(lasts), len(most)), np.int32)
    read_sets(lasts, weights, good, copies, taken, found)
    return found, float(ending.max(initial=0))
