"""The pricing problem of the elastic services paper: the best placement of one service, given prices for capacity."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from stowplan_optimizer.instance import NOWHERE, Floats, Instance, Ints
from stowplan_optimizer.methods.programs import highs
from stowplan_optimizer.methods.programs.linear_model import LinearModel
from stowplan_optimizer.stop_criterion import StopCriterion


class Bundle(NamedTuple):
    """One placement of a whole service, which is a column of the master, with a bound on the profit of any other."""

    hosts: Ints | None  # of each copy; None if no way was found
    most: float  # no way to place the service earns more


class Bidder:
    """Prices one service: by a matching if it has anti-collocation, and otherwise by a generalised assignment."""

    def __init__(self, instance: Instance, service: int, size: Floats, most: float) -> None:
        """`size` is the instance's, with any dimensions that the master adds. A host takes `most` of its copies."""
        self._instance, self._size = instance, size
        first, end = instance.copy_start[instance.service_start[service : service + 2]]
        self.copies = np.arange(first, end)
        self._item, self._home = instance.copy_item[self.copies], instance.home[self.copies]
        self._is_extra = self.copies - instance.copy_start[self._item] >= instance.minimum[self._item]
        self._most = int(min(most, len(self.copies)))

    def best(
        self, prices: Floats, room: Floats, order: Ints, exact: StopCriterion | None = None, floor: float = 0
    ) -> Bundle:
        """Ties go to the first host in `order`. Given `exact`, no bundle that earns more than `floor` is missed."""
        size = self._size[self._rows(order)]
        gain = self._values(order) - (size * prices[order]).sum(axis=2)
        gain[(size > room[order]).any(axis=2)] = -math.inf
        # Some best bundle uses only each copy's best few hosts, since the other copies cannot spoil them all.
        few = np.unique(np.argsort(-gain, axis=1, kind="stable")[:, : len(gain)])
        gain, size, room = gain[:, few], size[:, few], room[order[few]]
        chosen, most = self._match(gain)
        if chosen is not None and self._overflows(chosen, size, room):
            chosen = self._assign_greedily(gain, size, room)
            if exact and most > floor + 1e-6 and (chosen is None or _total(gain, chosen) <= floor + 1e-6):
                chosen = self._assign_exactly(gain, size, room, exact)
        return Bundle(None if chosen is None else np.where(chosen == NOWHERE, NOWHERE, order[few][chosen]), most)

    def takes(self, hosts: Ints) -> tuple[float, Ints, Floats]:
        """A bundle's profit, and the host and size of each copy that it places."""
        placed = np.flatnonzero(hosts != NOWHERE)
        own = placed, np.arange(len(placed))
        return float(self._values(hosts[placed])[own].sum()), hosts[placed], self._size[self._rows(hosts[placed])[own]]

    def _rows(self, hosts: Ints) -> Ints:
        instance = self._instance
        rows = np.repeat(self._item[:, None], len(hosts), axis=1)
        if (varies := instance.variant_row[self._item] != NOWHERE).any():
            rows[varies] = instance.variant[instance.variant_row[self._item[varies]]][:, hosts]
        return rows

    def _values(self, hosts: Ints) -> Floats:
        """[copies, hosts] less the cost of moving there; -inf where a copy may not go."""
        instance, item = self._instance, self._item
        values = instance.value[self._rows(hosts)]
        if (moving := (self._home != NOWHERE) & (instance.move_cost[item] > 0)).any():
            values[moving] -= instance.move_cost[item[moving], None] * instance.distances(self._home[moving], hosts)
        stays = instance.may_stay[item, None] & (self._home[:, None] == hosts)
        return np.where(instance.allowed[instance.allowed_row[item]][:, hosts] | stays, values, -math.inf)

    def _match(self, gain: Floats) -> tuple[Ints | None, float]:
        """The best bundle if copies on one host did not compete for room. An extra may be matched to no host."""
        item = self._item
        best = np.unique(np.argsort(-gain, axis=1, kind="stable")[:, : math.ceil(len(gain) / self._most)])
        seats = np.concatenate([np.repeat(best, self._most), np.full(np.count_nonzero(self._is_extra), NOWHERE)])
        # If more copies run than must, any of them may be the one to go.
        shrinks = np.isin(item, item[self._is_extra & (self._home != NOWHERE)])
        may_go = (item[:, None] == item[self._is_extra]) & (self._is_extra | shrinks)[:, None]
        table = np.hstack([gain[:, seats[seats != NOWHERE]], np.where(may_go, 0, -math.inf)])
        if table.shape[1] < len(table):
            return None, -math.inf
        try:
            copies, taken = linear_sum_assignment(table, maximize=True)
        except ValueError:  # some copy has no seat
            return None, -math.inf
        earned = table[copies, taken]
        return seats[taken].astype(np.int32), float(earned.sum() + 1e-13 * np.abs(earned).sum())

    def _overflows(self, chosen: Ints, size: Floats, room: Floats) -> bool:
        placed, load = np.flatnonzero(chosen != NOWHERE), np.zeros(room.shape)
        np.add.at(load, chosen[placed], size[placed, chosen[placed]])
        return bool((load > room).any())

    def _assign_greedily(self, gain: Floats, size: Floats, room: Floats) -> Ints | None:
        chosen, free, seats = np.full(len(gain), NOWHERE, np.int32), room.copy(), np.full(len(room), self._most)
        for copy in np.lexsort((-size.sum(axis=(1, 2)), self._is_extra)):
            offers = np.where((size[copy] <= free).all(axis=1) & (seats > 0), gain[copy], -math.inf)
            if offers.max() > (0 if self._is_extra[copy] else -math.inf):
                host = chosen[copy] = offers.argmax()
                free[host] -= size[copy, host]
                seats[host] -= 1
            elif not self._is_extra[copy]:
                return None
        return chosen

    def _assign_exactly(self, gain: Floats, size: Floats, room: Floats, criterion: StopCriterion) -> Ints | None:
        model, possible = LinearModel(), np.isfinite(gain)
        goes = model.variables(gain.shape, possible, np.where(possible, gain, 0))
        model.add(model.rows(len(gain), ~self._is_extra, 1)[:, None], goes)
        model.add(model.rows(len(room), upper=self._most), goes)
        model.add(model.rows(room.shape, upper=room), goes[..., None], size)
        values = highs.solve(model, criterion, 0, None).values
        if values is None:
            return None
        return np.where(values[goes].max(axis=1) > 0.5, values[goes].argmax(axis=1), NOWHERE).astype(np.int32)


def _total(gain: Floats, chosen: Ints) -> float:
    return float(gain[np.arange(len(gain)), chosen][chosen != NOWHERE].sum())
