"""Group-by operations on NumPy arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_Ints = NDArray[np.int32]


def distinct(*tables: NDArray[Any]) -> tuple[_Ints, _Ints]:
    """Group the positions on which all tables agree. Returns the first of each group, and each position's group."""
    size = len(tables[0])
    if not size:
        return np.empty(0, np.int32), np.empty(0, np.int32)
    flat = [table.reshape(size, -1) for table in tables]
    keys = [key for table in flat for key in table.T[(table != table[0]).any(axis=0)]]
    order = np.lexsort(keys) if keys else np.arange(size)
    fresh = np.zeros(size, np.bool_)
    fresh[0] = True
    for key in keys:
        ordered = key[order]
        fresh[1:] |= ordered[1:] != ordered[:-1]
    group = np.empty(size, np.int32)
    group[order] = np.cumsum(fresh) - 1
    return order[fresh].astype(np.int32), group


def totals(group: NDArray[np.integer], amounts: NDArray[Any], groups: int) -> NDArray[np.float64]:
    return np.bincount(group, amounts, groups).astype(np.float64, copy=False)


def ranks(values: NDArray[np.integer]) -> NDArray[np.intp]:
    """How many equal values come before each."""
    order = np.argsort(values, kind="stable")
    rank = np.empty(len(values), np.intp)
    rank[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return rank


def busy_intervals(host: _Ints, start: _Ints, end: _Ints) -> tuple[_Ints, _Ints]:
    """Group jobs into intervals in which a host is busy without a gap. Returns each job's interval, and its host."""
    # Each host gets a stretch of time of its own, so that one running maximum serves all.
    shift = host.astype(np.int64) * (int(end.max(initial=0)) + 1)
    order = np.argsort(start + shift, kind="stable")
    fires = np.ones(len(host), np.bool_)
    fires[1:] = (start + shift)[order][1:] > np.maximum.accumulate((end + shift)[order])[:-1]
    interval = np.empty(len(host), np.int32)
    interval[order] = np.cumsum(fires) - 1
    return interval, host[order][fires]
