"""The elastic services paper's column generation (Breitgand and Epstein). A column places one whole service.

The master has a row for each service (it gets one column, or is left out) and a capacity row for each dimension of each
host. A variable for each host pays its cost and provides its capacity. Extras and move distances are handled in the
pricing.
"""

import math

import numpy as np

from stowplan_optimizer.bounds import quick_bound
from stowplan_optimizer.columns.loop import ColumnProgress, PricedColumns, generate
from stowplan_optimizer.columns.master import Master
from stowplan_optimizer.columns.placing import offer_if_valid
from stowplan_optimizer.instance import NOWHERE, Floats, Instance, Ints
from stowplan_optimizer.methods import too_large
from stowplan_optimizer.methods.bundles import Bidder
from stowplan_optimizer.methods.features import anti_collocations
from stowplan_optimizer.methods.integer_master import solve_integer
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.program import Columns, ProgramStatus
from stowplan_optimizer.solution import ELASTIC_COLUMNS
from stowplan_optimizer.stop_criterion import StopCriterion

TAILING_OFF = 0.001  # the least gain of a round, as a share of the master's value
_MOST_PAIRS = 50_000_000
_MOST_ROWS = 20_000
_MOST_MEMBERS = 500


def run(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    """Stops at the time limit or the target gap, which are the paper's two stopping rules."""
    _refuse_if_large(instance)
    criterion.incumbent.tighten(quick_bound(instance))
    if not len(instance.host_type) or criterion.proved():
        offer_if_valid(instance, np.full(len(instance.home), NOWHERE, np.int32), criterion.incumbent)
        return
    auction = _Auction(instance, criterion, seed)
    auction.relax(criterion.part(0.6))
    solve_integer(auction.master, criterion, seed, auction.rounded(), auction.offer, most=1)


def rounded_relaxation(instance: Instance, criterion: StopCriterion, seed: int) -> Ints | None:
    """For `auto`: prove the bound, and return a placement to search from. It may break rules that columns ignore."""
    auction = _Auction(instance, criterion, seed, is_exact=False)
    auction.relax(criterion.part(0.7))
    return None if criterion.is_met() or (uses := auction.rounded()) is None else auction.placement(uses)


def _refuse_if_large(instance: Instance) -> None:
    rows = len(instance.host_type) * max(instance.size.shape[1], 1)
    members = int(np.diff(instance.copy_start[instance.service_start]).max())
    if rows > _MOST_ROWS or rows * len(instance.home) > _MOST_PAIRS:
        raise too_large("elastic-columns", f"it would price {len(instance.home):,} copies against {rows:,} rows")
    if members > _MOST_MEMBERS:
        raise too_large("elastic-columns", f"a service has {members:,} copies, and it takes {_MOST_MEMBERS}")


class _Auction:
    """The master problem and its pricer, as a combinatorial auction: services bid for bundles of host capacity."""

    def __init__(self, instance: Instance, criterion: StopCriterion, seed: int, *, is_exact: bool = True) -> None:
        """Unless `is_exact`, no integer program is solved for a service whose copies compete for a host's room."""
        self._is_exact = is_exact
        self._instance, self._criterion, self._random = instance, criterion, np.random.default_rng(seed)
        self.facts = facts = Facts(instance)
        size, room = instance.size, facts.room[instance.host_type]
        if not size.any(axis=1).all():  # a copy without a size opens its host all the same
            size = np.column_stack([size, np.ones(len(size))])
            room = np.column_stack([room, np.full(len(room), len(instance.home))])
        self._room, self._scale = room, np.ldexp(1.0, -np.frexp(room)[1])
        self._services = services = len(instance.optional)
        self._room_rows = services + np.arange(room.size).reshape(room.shape)
        most = np.full(services, math.inf)
        for _, service, amount in anti_collocations(instance):
            most[service] = min(most[service], amount)
        self._bidders = [Bidder(instance, service, size, most[service]) for service in range(services)]
        self._bundles: dict[bytes, Ints] = {}
        optional, hosts = np.flatnonzero(instance.optional), np.arange(len(room))
        boxed = Columns.of(
            np.concatenate([-facts.host_cost, -instance.penalty[optional]]),
            (hosts[:, None], self._room_rows, room * self._scale),
            (len(hosts) + np.arange(len(optional)), optional, 1),
        )
        need = (np.arange(services + room.size) < services).astype(np.float64)
        self.master = Master(0.0, boxed, np.zeros(boxed.width), np.ones(boxed.width), need, need > 0)
        moves = instance.move_cost.max() * (1 + instance.distance_weight.sum())
        dearest = max(np.abs(instance.value).max() + moves + facts.host_cost.max(), instance.penalty.max(), 1e-9)
        members = max(len(bidder.copies) for bidder in self._bidders)
        self.master.add_artificials(np.flatnonzero(~instance.optional).astype(np.int32), 100 * members * dearest)

    def __call__(self, prices: Floats, /, *, thorough: bool) -> PricedColumns:
        of_room, lifted = prices[self._room_rows] * self._scale, prices.copy()
        found: list[Columns] = []
        exact = self._criterion if thorough else None
        for service, bidder in enumerate(self._bidders):
            if self._criterion.is_met():
                return PricedColumns(Columns.joined(found), math.inf, exact=False)
            bundle = bidder.best(of_room, self._room, self._shuffled_hosts(), exact, -prices[service])
            if bundle.most == -math.inf and not self._instance.optional[service]:
                return PricedColumns(Columns.joined([]), -math.inf, exact=True)
            lifted[service] = self._instance.penalty[service] if bundle.most == -math.inf else -bundle.most
            if bundle.hosts is not None and bundle.most > -prices[service]:
                found.append(self._column(service, bundle.hosts))
        return PricedColumns(Columns.joined(found), self.master.proof(lifted), thorough)

    def relax(self, criterion: StopCriterion) -> None:
        def tails_off(progress: ColumnProgress) -> bool:
            self._criterion.incumbent.tighten(self.facts.lattice.floor(progress.bound), ELASTIC_COLUMNS)
            return progress.tails_off(1, TAILING_OFF * abs(progress.value)) and not self.master.uses_artificials()

        progress = generate(self.master, self, criterion, tails_off, thorough=self._is_exact, prune=False)
        self._criterion.incumbent.tighten(self.facts.lattice.floor(progress.bound), ELASTIC_COLUMNS)

    def rounded(self) -> Ints | None:
        """A start for the integer program: bundles by their share, and new ones for required services that lack one."""
        master, columns = self.master, self.master.columns
        shares = master.uses() if master.solve(self._criterion) is ProgramStatus.OPTIMAL else np.zeros(columns.width)
        free = np.concatenate([np.ones(self._services), (self._room * self._scale).ravel()])
        start, uses = columns.start, np.zeros(columns.width, np.int32)
        optional = self._instance.optional[columns.row[start[:-1]]]
        for column in np.lexsort((-columns.profit, -shares, optional)).tolist():
            entries = slice(start[column], start[column + 1])
            if (np.abs(columns.amount[entries]) <= free[columns.row[entries]]).all():
                free[columns.row[entries]] -= np.abs(columns.amount[entries])
                uses[column] = 1
        for service in np.flatnonzero((free[: self._services] > 0) & ~self._instance.optional).tolist():
            room = free[self._room_rows] / self._scale
            bundle = self._bidders[service].best(np.zeros(room.shape), room, np.arange(len(room), dtype=np.int32))
            if bundle.hosts is None:
                return None
            master.add(added := self._column(service, bundle.hosts))
            free[added.row] -= np.abs(added.amount)
            uses = np.append(uses, np.int32(1))
        return uses

    def offer(self, uses: Ints) -> None:
        offer_if_valid(self._instance, self.placement(uses), self._criterion.incumbent)

    def placement(self, uses: Ints) -> Ints:
        chosen, placement = self.master.columns.where(uses > 0), np.full(len(self._instance.home), NOWHERE, np.int32)
        for profit, first, end in zip(chosen.profit, chosen.start[:-1], chosen.start[1:], strict=True):
            hosts = self._bundles[_key(profit, chosen.row[first:end], chosen.amount[first:end])]
            placement[self._bidders[chosen.row[first]].copies] = hosts
        return placement

    def _shuffled_hosts(self) -> Ints:
        """Otherwise every service would bid for the same few of the hosts that cost the same."""
        return self._random.permutation(len(self._room)).astype(np.int32)

    def _column(self, service: int, hosts: Ints) -> Columns:
        profit, used, size = self._bidders[service].takes(hosts)
        column = Columns.of(np.array([profit]), (0, service, 1), (0, self._room_rows[used], -size * self._scale[used]))
        self._bundles[_key(profit, column.row, column.amount)] = hosts
        return column


def _key(profit: float, rows: Ints, amounts: Floats) -> bytes:
    return np.float64(profit).tobytes() + rows.tobytes() + amounts.tobytes()
