"""States what devices can hold as plain resources of their hosts, which every bound and all columns then obey.

Give each share any weight. A device holds at most the weight of its heaviest *pattern* (a set of shares that fit on
it), and a host the sum of that over its devices. Each choice of weights is one resource. The best weights are the
prices that column generation over patterns ends with.
"""

from collections import defaultdict
from collections.abc import Iterator

import highspy
import numpy as np

from stowplan_optimizer.instance.arrays import Floats, Ints, owners
from stowplan_optimizer.instance.devices import DeviceTable
from stowplan_optimizer.instance.grouping import totals

_GRID = 5040  # Sizes are rounded down to this many parts of a device, and weights to as many of 1.
_PRICED_MODELS = 2  # the most numerous
_MOST_ROUNDS = 150


def device_resources(table: DeviceTable, item_count: Ints) -> dict[str, tuple[Floats, Floats]]:
    """By name: the capacity of each host entry, and the size of each item."""
    wanted = totals(table.shares.values, item_count[owners(table.shares.start)], len(table.count)) * table.count
    found: dict[bytes, tuple[str, Floats]] = {}
    for name, weights in _weights(table, wanted):
        if (rounded := np.floor(weights * _GRID + 1e-6)).any():
            found.setdefault(rounded.tobytes(), (name, rounded))
    return {
        name: (table.by_type(_heaviest(table, weights, wanted)) / _GRID, table.by_item(weights) / _GRID)
        for name, weights in found.values()
    }


def _weights(table: DeviceTable, wanted: Floats) -> Iterator[tuple[str, Floats]]:
    parts = table.need / table.capacity[:, None].clip(1e-300)
    parts[table.whole] = 1
    least = np.minimum(parts.min(axis=0, initial=np.inf), 1)
    for q, resource in enumerate(table.resources):
        yield f"devices' worth of {resource}", least[:, q]
    yield "devices, for shares above a half", (least.max(axis=1) > 0.5) * 1.0
    yield "whole devices", (least.max(axis=1) > 1 - 1e-6) * 1.0
    numerous = np.argsort(-np.bincount(table.models.values, minlength=len(table.room)), kind="stable")
    for rank, model in enumerate(numerous[:_PRICED_MODELS].tolist() if table.resources else (), 1):
        fitting = np.flatnonzero(np.isfinite(parts[model, :, 0]))
        if np.count_nonzero(~table.whole[model, fitting]):
            sizes = parts[model, fitting, :-1]
            weights = np.zeros(len(wanted))
            weights[fitting] = _prices(_on_grid(sizes[:, (wanted[fitting] @ sizes).argmax()]), wanted[fitting])
            yield f"devices, by the patterns of model {rank}", weights


def _on_grid(parts: Floats) -> Ints:
    return np.asarray(np.floor(np.minimum(parts, 1) * _GRID), np.int32)


def _heaviest(table: DeviceTable, weights: Floats, wanted: Floats) -> Floats:
    """[M] no pattern weighs more. Each resource is taken alone, and models that differ only in capacity together."""
    shared = np.isfinite(table.need[:, :, 0]) & ~table.whole & (weights > 0)
    most = shared @ (weights * wanted)
    for q in range(len(table.resources)):
        alike = defaultdict(list)
        for model in range(len(most)):
            alike[np.where(shared[model], table.need[model, :, q], -1).tobytes()].append(model)
        for models in alike.values():
            own, room = shared[models[0]], table.room[models, q]
            if own.any() and room.max():
                best = _knapsack(_on_grid(table.need[models[0], own, q] / room.max()), weights[own], wanted[own])[0]
                most[models] = np.minimum(most[models], best[_on_grid(room / room.max() + 1e-12)])
    heaviest: Floats = np.maximum(most, (table.whole * weights).max(axis=1, initial=0))
    return heaviest


def _knapsack(sizes: Ints, weights: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """The greatest weight that fits in each room up to a device, and the pattern that has it in a whole device."""
    best, stages = np.zeros(_GRID + 1), []
    for share in np.flatnonzero(weights > 0).tolist():
        left, copies = int(min(wanted[share], _GRID // sizes[share] if sizes[share] else np.inf)), 1
        while left:
            copies = min(copies, left)
            size = copies * int(sizes[share])
            added = best[: _GRID + 1 - size] + copies * weights[share]
            stages.append((share, copies, size, added > best[size:]))
            best[size:] = np.maximum(best[size:], added)
            left, copies = left - copies, 2 * copies
    pattern, room = np.zeros(len(sizes)), _GRID
    for share, copies, size, taken in reversed(stages):
        if room >= size and taken[room - size]:
            pattern[share], room = pattern[share] + copies, room - size
    return best, pattern


def _prices(sizes: Ints, wanted: Floats) -> Floats:
    """The duals of "cover the shares with the fewest patterns", by Gilmore and Gomory's column generation."""
    master = highspy.Highs()
    master.setOptionValue("output_flag", False)
    none = np.zeros(0, np.int32)
    master.addRows(len(sizes), wanted, np.full(len(sizes), np.inf), 0, none, none, np.zeros(0))
    patterns = list(np.diag(np.minimum(wanted, _GRID // sizes.clip(1))))
    best, proved = np.zeros(len(sizes)), 0.0
    for _ in range(_MOST_ROUNDS):
        for pattern in patterns:
            rows = np.flatnonzero(pattern).astype(np.int32)
            master.addCol(1.0, 0.0, np.inf, len(rows), rows, pattern[rows])
        master.run()
        prices = np.array(master.getSolution().row_dual).clip(0)
        worth, pattern = _knapsack(sizes, prices, wanted)
        if (bound := float(prices @ wanted / max(worth[-1], 1))) > proved:
            best, proved = prices / max(worth[-1], 1), bound
        if worth[-1] <= 1 + 1e-6:
            break
        patterns = [pattern]
    return best
