"""What placing a pod adds to the bill over time: the hours by which it keeps a node longer, and a boot."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stowplan.groups.forecast.lifetimes import Run
from stowplan.model.objects import Pod

Floats = NDArray[np.float64]

HORIZON = 7 * 86_400  # a pod with no end is priced as if it ran this long
_MOST_RUNS = 8
_HOUR = 3600


def added_hours(end: float, busy_until: Floats | float, now: float) -> Floats:
    """How much longer nodes are paid for if they take a pod that ends then. An overrun may end at any moment."""
    end = min(max(end, now), now + HORIZON)
    hours: Floats = (end - np.clip(busy_until, now, end)) / _HOUR
    return hours


def added_cost(
    end: float,
    busy_until: Floats,
    price: Floats,
    *,
    now: float,
    boot_cost: float,
    runs: list[Run],
    could_hold: Callable[[Pod], NDArray[np.bool_]],
) -> Floats:
    """For every node, given `Lifetimes.busy_until` and its hourly price.

    A coming run that would find no node alive needs a boot and hours of its own. A node that this pod keeps alive until
    then, and that `could_hold` the run, is credited with them.
    """
    cost: Floats = price * added_hours(end, busy_until, now) + boot_cost * np.isneginf(busy_until)
    credit = np.zeros(len(price))
    for run in [run for run in runs if run.start < end][:_MOST_RUNS]:
        suits = could_hold(run.pod)
        if suits.any() and not (suits & (busy_until > run.start)).any():
            shared_hours = added_hours(min(end, run.end), run.start, now)
            credit = np.maximum(credit, suits * (boot_cost + price[suits].min() * shared_hours))
    return cost - credit
