"""The master problem and the pricer for *patterns*: columns that are the whole contents of one host.

The master has a row for each kind of item (all its copies are covered), a row for each class of host (no more patterns
than open hosts), and then the rows of `Choices`.
"""

import math

import numpy as np

from stowplan_optimizer.columns.branching import empty_stack
from stowplan_optimizer.columns.groups import Groups
from stowplan_optimizer.columns.loop import PricedColumns
from stowplan_optimizer.columns.master import Master
from stowplan_optimizer.columns.packer import KnapsackPacker, Packer, PricingRequest
from stowplan_optimizer.columns.schedules import SchedulePacker, extra_fire_ups
from stowplan_optimizer.instance import NOWHERE, Floats, Ints
from stowplan_optimizer.relaxation.program import ROUNDING, Columns
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_SETS = 200


class Patterns:
    """The pricer for patterns, with the master that it feeds.

    A call solves one knapsack for each class of host. It returns the improving patterns, and the better of the
    Lagrangian bound and Farley's bound.
    """

    def __init__(self, groups: Groups, criterion: StopCriterion, seed: int) -> None:
        self.groups, self.master = groups, _master(groups)
        self.left = groups.count  # copies of each kind that patterns may still take
        self.random = np.random.default_rng(seed)
        self.most_sets = _MOST_SETS  # in one round
        self._criterion = criterion
        self._fingerprint = self.random.random(groups.kinds)
        self._ever_loses = bool(groups.loss.any()) or groups.timed
        stack = empty_stack(2 * groups.kinds, groups.room.shape[1], groups.ceiling.shape[1])
        self._packers: list[Packer] = [
            SchedulePacker(groups, number) if groups.timed else KnapsackPacker(groups, number, stack, criterion)
            for number in range(groups.classes)
        ]

    def __call__(self, prices: Floats, /, *, thorough: bool) -> PricedColumns:
        kinds, classes = self.groups.kinds, self.groups.classes
        opened = self.master.upper[:classes] > self.master.need[kinds : kinds + classes]
        worth, found, exact = np.zeros(classes), [], True
        in_use: list[Columns] = []
        for number in np.flatnonzero(opened).tolist():
            if self._criterion.is_met():
                return PricedColumns(Columns.joined([]), math.inf, exact=False)
            request = self._request(number, prices)
            if not len(request.kind):
                continue

            def seeds(number: int = number, request: PricingRequest = request) -> Ints:
                in_use[:] = in_use or [self.master.in_use()[0]]
                return self._seeds(number, request, in_use[0])

            packed = self._packers[number](request, seeds, thorough=thorough)
            worth[number], exact = packed.most * (1 + ROUNDING), exact and packed.exact
            found.append((number, self._by_kind(request, packed.contents)))
        return PricedColumns(self._distinct_columns(found), self._proof(prices, worth), exact)

    def columns(self, host_class: Ints, pattern: Ints, kind: Ints, copies: Ints) -> Columns:
        """Patterns on hosts of these classes, from the copies of each kind in each; sorted by pattern."""
        groups, own = self.groups, host_class[pattern]
        gains = np.minimum(copies, groups.stay[own, kind]) * groups.move_cost[kind] - copies * groups.loss[own, kind]
        profit = np.bincount(pattern, gains, len(host_class)).astype(np.float64)
        if groups.timed:
            profit -= groups.facts.instance.fire_up_cost * extra_fire_ups(groups, pattern, kind, len(host_class))
        return Columns.of(profit, (pattern, kind, copies), (np.arange(len(host_class)), groups.kinds + host_class, -1))

    def of_placement(self, placement: Ints) -> Columns:
        groups, placed = self.groups, placement != NOWHERE
        hosts, pattern = np.unique(placement[placed], return_inverse=True)
        held = Columns.of(np.zeros(len(hosts)), (pattern, groups.kind[groups.facts.instance.copy_item[placed]], 1))
        mark = held.total(held.amount * self._fingerprint[held.row]) + math.pi * groups.host_class[hosts]
        keep = np.zeros(len(hosts), np.bool_)
        keep[np.unique(mark, return_index=True)[1]] = True
        held = held.where(keep)
        return self.columns(groups.host_class[hosts[keep]], held.column, held.row, held.amount.astype(np.int32))

    def singles(self, *, full: bool) -> Columns:
        """For each kind, a pattern of it alone in the class that takes most of it: one copy, or as many as fit."""
        kinds = np.flatnonzero(self.groups.most.any(axis=0)).astype(np.int32)
        host_class = self.groups.most.argmax(axis=0)[kinds].astype(np.int32)
        copies = self.groups.most[host_class, kinds] if full else np.ones(len(kinds), np.int32)
        return self.columns(host_class, np.arange(len(kinds), dtype=np.int32), kinds, copies)

    def fair_prices(self) -> Floats:
        """A guess at the final prices: each kind pays for its share of the cheapest host."""
        groups, prices = self.groups, np.zeros(len(self.master.need))
        cost = -groups.choices.columns.profit[groups.choices.hosts]
        total = np.einsum("i,ij", groups.count, groups.size[groups.item])
        tightest = (total / np.maximum(groups.room, 1e-100)).argmax(axis=1)
        room = groups.room[np.arange(groups.classes), tightest]
        share = groups.size[groups.size_row, tightest[:, None]] / np.maximum(room, 1e-100)[:, None]
        price = np.where(groups.most > 0, share * cost[:, None], np.inf).min(axis=0)
        prices[: groups.kinds] = np.where(np.isfinite(price), price, 0)
        prices[groups.kinds : groups.kinds + groups.classes] = cost
        return prices

    def _request(self, number: int, prices: Floats) -> PricingRequest:
        groups = self.groups
        profit, most = prices[: groups.kinds] - groups.loss[number], np.minimum(groups.most[number], self.left)
        stay = np.minimum(groups.stay[number], most)
        profit, most = np.concatenate([profit + groups.move_cost, profit]), np.concatenate([stay, most - stay])
        # Over time, a copy that earns nothing may still save a fire-up.
        goods = np.flatnonzero((most > 0) & ((profit > 0) | groups.timed))
        sets = min(max(int(np.count_nonzero(self.left)), 2 * groups.classes), self.most_sets)
        floor = float(prices[groups.kinds + number]) + 1e-13 * self.master.unit
        return PricingRequest(
            (goods % groups.kinds).astype(np.int32), profit[goods], most[goods], floor, math.ceil(sets / groups.classes)
        )

    def _seeds(self, number: int, request: PricingRequest, in_use: Columns) -> Ints:
        """Single goods, and patterns in use with a few of their kinds taken out."""
        groups, goods = self.groups, len(request.kind)
        leads = self.random.permutation(goods)[: request.sets // 2 + 1]
        own = in_use.where(in_use.total(in_use.row == groups.kinds + number) > 0)
        own = own.where(self.random.permutation(own.width) < request.sets)
        seeds = np.zeros((own.width + len(leads), goods + 1), np.int32)
        good = np.full(len(self.master.need), goods)
        good[request.kind] = np.arange(goods)
        entries = np.bincount(own.column, minlength=own.width)[own.column]
        removed = self.random.random(len(entries)) * (entries - 1) < 2
        seeds[own.column, good[own.row]] = own.amount * ~removed
        seeds[own.width + np.arange(len(leads)), leads] = 1
        return np.minimum(seeds[:, :goods], request.most)

    def _by_kind(self, request: PricingRequest, contents: Ints) -> Ints:
        by_kind = np.zeros((len(contents), self.groups.kinds), np.int32)
        row, good = np.nonzero(contents)
        np.add.at(by_kind, (row, request.kind[good]), contents[row, good])
        if len(by_kind) > 1:
            return by_kind[np.unique(np.einsum("ij,j", by_kind, self._fingerprint), return_index=True)[1]]
        return by_kind

    def _distinct_columns(self, found: list[tuple[int, Ints]]) -> Columns:
        if not found:
            return Columns.joined([])
        classes = np.repeat([number for number, _ in found], [len(rows) for _, rows in found]).astype(np.int32)
        contents = np.vstack([rows for _, rows in found])
        pattern, kind = (index.astype(np.int32) for index in np.nonzero(contents))
        return self.columns(classes, pattern, kind, contents[pattern, kind])

    def _proof(self, prices: Floats, worth: Floats) -> float:
        """Price each class at what its best pattern is worth (Lagrange), or scale the kinds' prices down (Farley)."""
        groups, master = self.groups, self.master
        if not np.isfinite(worth).all():
            return math.inf
        rows = slice(groups.kinds, groups.kinds + groups.classes)
        lifted = prices.copy()
        lifted[rows] = worth
        # A pattern's worth is convex in the prices, and at prices of 0 at most what staying saves.
        base = prices.copy()
        base[: groups.kinds], base[rows] = 0, (groups.stay * groups.move_cost).sum(axis=1)
        if not self._ever_loses and master.uses_artificials() and master.refutes(lifted):
            return -math.inf
        over = (worth > prices[rows]) & (prices[rows] > base[rows])
        share = ((prices[rows] - base[rows])[over] / (worth - base[rows])[over]).min(initial=1) * (1 - 1e-14)
        return min(master.proof(lifted), master.proof(base + share * (lifted - base)))


def _master(groups: Groups) -> Master:
    choices, kinds, classes = groups.choices, groups.kinds, groups.classes
    ties, takes, hosts = choices.columns, choices.takes, np.arange(classes)
    boxed = Columns.of(
        ties.profit,
        (takes.column, takes.row, -takes.amount),
        (hosts, kinds + hosts, 1),
        (ties.column, ties.row + kinds + classes, ties.amount),
    )
    # Covering a copy twice gains nothing, unless it could earn by staying or bridge a gap in time.
    equal = np.concatenate([(groups.move_cost > 0) | groups.timed, np.zeros(classes, np.bool_), choices.equal])
    need = np.concatenate([choices.copies, np.zeros(classes), choices.need])
    master = Master(choices.constant, boxed, choices.lower, choices.upper, need, equal)
    dearest = max(np.abs(ties.profit).max(), groups.loss.max(), groups.move_cost.max(), master.unit)
    master.add_artificials(np.arange(kinds, dtype=np.int32), 20 * dearest)
    return master
