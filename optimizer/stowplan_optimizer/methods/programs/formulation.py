"""The whole model as one integer program over `x[item, host]`, the number of copies.

For elastic services this is the direct program of Breitgand and Epstein, with their future work: host costs, extras,
and move costs by distance.
"""

import math

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats, Instance, Ints
from stowplan_optimizer.methods.programs.linear_model import Hint, Indices, LinearModel, refuse_if_large
from stowplan_optimizer.methods.programs.rules import add_rules, coexisting

_CORNERS = 16  # of the polygon that stands for a wave's circle


class Formulation:
    """Builds the integer program of an instance, and converts between its variables and placements."""

    def __init__(self, name: str, instance: Instance, hosts: int) -> None:
        """Only the first `hosts` hosts are in the model."""
        self._name, self._instance, self._hosts = name, instance, np.arange(hosts, dtype=np.int32)
        self.is_exact = not instance.has_waves  # with waves it is a little too strict, and proves nothing
        items = len(instance.keys)
        refuse_if_large(name, items * hosts, 1)
        self._together = coexisting(instance, np.arange(items, dtype=np.int32))
        sides = instance.size.shape[1] + _CORNERS * instance.has_waves
        refuse_if_large(name, items * hosts, 2 + sides * sum(map(len, self._together)) / items)
        self.model = LinearModel()
        self._row = np.repeat(np.arange(items)[:, None], hosts, axis=1)
        self._row[instance.variant_row != NOWHERE] = instance.variant[:, :hosts]
        self._running = self._counts(instance.home)
        staying = self._running * instance.may_stay[:, None]
        most = np.where(instance.allowed[instance.allowed_row, :hosts], instance.count[:, None], staying)
        self._x = self.model.variables((items, hosts), most, instance.value[self._row])
        self._chosen = self._add_services()
        self._used = self._add_hosts()
        if instance.has_lifetimes and instance.fire_up_cost:
            self._add_fire_ups()
        self._add_moves()
        add_rules(name, self.model, instance, self._x)

    def placement(self, values: Floats) -> Ints:
        counts = np.rint(values[self._x]).astype(np.int64)
        counts = np.column_stack([counts, self._instance.count - counts.sum(axis=1)])
        hosts = np.broadcast_to(np.append(self._hosts, NOWHERE), counts.shape)
        return np.repeat(hosts.ravel(), counts.ravel()).astype(np.int32)

    def hint(self, placement: Ints) -> Hint:
        counts = self._counts(placement)
        chosen = np.bincount(self._instance.item_service, counts.sum(axis=1)) > 0
        variables = np.concatenate([self._x.ravel(), self._chosen, self._used])
        return Hint(variables, np.concatenate([counts.ravel(), chosen, counts.any(axis=0)]).astype(np.float64))

    def _counts(self, placement: Ints) -> Indices:
        counts, seen = np.zeros(self._row.shape, np.int64), (placement != NOWHERE) & (placement < len(self._hosts))
        np.add.at(counts, (self._instance.copy_item[seen], placement[seen]), 1)
        return counts

    def _add_services(self) -> Indices:
        model, instance = self.model, self._instance
        chosen = model.variables(len(instance.penalty), profit=instance.penalty)
        model.lower[chosen] = ~instance.optional
        model.constant -= float(instance.penalty.sum())
        whole, service = instance.minimum == instance.count, chosen[instance.item_service]
        at_least = model.rows(len(whole), 0, np.where(whole, 0, math.inf))
        model.add(at_least[:, None], self._x)
        model.add(at_least, service, -instance.minimum)
        at_most = model.rows(int(np.count_nonzero(~whole)), upper=0)
        model.add(at_most[:, None], self._x[~whole])
        model.add(at_most, service[~whole], -instance.count[~whole])
        return chosen

    def _add_hosts(self) -> Indices:
        model, instance, entry = self.model, self._instance, self._instance.host_type[self._hosts]
        used = model.variables(len(entry), profit=-instance.cost[entry])
        if not instance.has_lifetimes:
            model.profit[used] -= instance.fire_up_cost
        dimension, swing = self._sides()
        capacity = instance.capacity[entry][:, dimension]
        for items in self._together:
            rows = model.rows(capacity.shape, upper=0)
            demand = instance.size[self._row[items]][:, :, dimension] + swing[items, None, :]
            model.add(rows, self._x[items, :, None], demand)
            model.add(rows, used[:, None], -capacity)
        # The load does not show an item that has no size, or next to none, on some host.
        slight = np.any(np.all(instance.size[self._row] <= 1e-4 * instance.capacity[entry], axis=2), axis=1)
        model.at_most(self._x[slight], used, instance.count[slight, None])
        return used

    def _sides(self) -> tuple[Ints, Floats]:
        """The dimension of each capacity row, and what each item's wave adds there.

        A wave's arc within a slot lies inside the polygon of its tangents, so the polygon's corners are checked.
        """
        instance, dimensions, swings = self._instance, [], [np.empty((len(self._row), 0))]
        for resource, first in enumerate(instance.resource_start[:-1].tolist()):
            slots, wave = int(instance.resource_start[resource + 1]) - first, instance.wave[:, resource]
            for slot in range(slots):
                corners = _corners(slot, slots) if wave.any() else np.zeros((2, 1))
                dimensions += [first + slot] * corners.shape[1]
                swings.append(wave @ corners)
        return np.array(dimensions, np.int32), np.concatenate(swings, axis=1)

    def _add_fire_ups(self) -> None:
        model, instance, count = self.model, self._instance, self._instance.count[:, None]
        moments, moment = np.unique(instance.first_period, return_inverse=True)
        fire_ups = model.variables((len(moments), len(self._hosts)), profit=-instance.fire_up_cost)
        rows = model.at_most(self._x, fire_ups[moment], count)
        for item, start in enumerate(instance.first_period):
            keeps_on: Bools = (instance.first_period < start) & (instance.end_period >= start)
            model.add(rows[item], self._x[keeps_on], -count[item])
        model.add(model.at_most(self._used, fire_ups[0]), fire_ups[1:], -1)

    def _add_moves(self) -> None:
        model, instance = self.model, self._instance
        most = math.inf if instance.max_moves is None else instance.max_moves
        moves, limited = model.rows(1, upper=most), most < self._running.sum()
        items = np.flatnonzero(self._running.any(axis=1) & (limited | (instance.move_cost > 0)))
        running, kept = self._running[items], self._add_kept(items)
        item, source = np.nonzero(running)
        by_distance = len(instance.distance_weight) > 0
        stays = model.variables(len(item), running[item, source], integer=False)
        price = instance.move_cost[items]
        moved = model.variables(len(items), running.sum(axis=1), 0 if by_distance else -price, integer=False)
        balance = model.rows(len(items), 0, 0)
        model.add(balance, np.stack([kept, moved]), [[-1], [1]])
        model.add(balance[item], stays)
        model.add(moves, moved)
        model.at_most(stays, self._x[items[item], source])
        if by_distance:
            self._add_flows(items, kept)

    def _add_kept(self, items: Indices) -> Indices:
        """For each item, the lesser of its copies now and its copies in the answer."""
        model, instance = self.model, self._instance
        now, count = self._running[items].sum(axis=1), instance.count[items]
        kept = model.variables(len(items), now, integer=False)
        keeps_all = model.variables(len(items))
        model.add(model.at_most(keeps_all, kept), keeps_all, now - 1)
        rows = model.rows(len(items), upper=0)
        model.add(rows[:, None], self._x[items])
        model.add(rows, np.stack([kept, keeps_all]), np.stack([np.full(len(items), -1), now - count]))
        return kept

    def _add_flows(self, items: Indices, kept: Indices) -> None:
        """Price moves by distance: a transport problem for each item, from its present hosts to those of the answer."""
        model, instance, running = self.model, self._instance, self._running[items]
        item, source = np.nonzero(running)
        refuse_if_large(self._name, len(item) * len(self._hosts), 3)
        prices = instance.move_cost[items[item], None] * instance.distances(source.astype(np.int32), self._hosts)
        flows = model.variables(prices.shape, running[item, source, None], -prices, integer=False)
        model.add(model.rows(len(item), upper=running[item, source])[:, None], flows)
        arriving, total = model.rows(running.shape, upper=0), model.rows(len(items), 0, 0)
        model.add(arriving[item], flows)
        model.add(arriving, self._x[items], -1)
        model.add(total[item, None], flows)
        model.add(total, kept, -1)


def _corners(slot: int, slots: int) -> Floats:
    """[2, corners] the sines and cosines at which a wave is checked within one slot."""
    pieces = math.ceil(_CORNERS / slots)
    edges = (slot + np.linspace(0, 1, pieces + 1)) * math.tau / slots
    ends = edges[[0, -1]] if slots > 1 else edges[:0]
    angles = np.concatenate([ends, (edges[:-1] + edges[1:]) / 2])
    radii = np.concatenate([np.ones(len(ends)), np.full(pieces, 1 / math.cos(math.pi / slots / pieces))])
    corners: Floats = radii * np.stack([np.sin(angles), np.cos(angles)])
    return corners
