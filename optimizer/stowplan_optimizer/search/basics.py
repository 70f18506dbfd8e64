"""Random numbers and small sets, for the kernels."""

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Ints
from stowplan_optimizer.jit import inline
from stowplan_optimizer.search.state import SearchState


@inline
def chance(s: SearchState) -> float:
    """Uniform in [0, 1), by Marsaglia's xorshift."""
    bits = np.uint64(s.random_state)
    bits ^= bits << np.uint64(13)
    bits ^= bits >> np.uint64(7)
    bits ^= bits << np.uint64(17)
    s.random_state = np.int64(bits)  # type: ignore[assignment]
    return float(bits >> np.uint64(11)) * 2.0**-53


@inline
def below(s: SearchState, limit: int) -> int:
    return int(chance(s) * limit)


@inline
def unlist(members: Ints, position: Ints, member: int, last: int) -> None:
    """Remove a member from a set whose last entry is at `last`."""
    members[position[member]] = members[last]
    position[members[last]] = position[member]
    position[member] = NOWHERE


@inline
def find(values: Ints, low: int, high: int, wanted: int) -> int:
    """Where `wanted` is in the sorted `values[low:high]`, or NOWHERE."""
    while low < high:
        middle = (low + high) >> 1
        if values[middle] == wanted:
            return middle
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return NOWHERE
