"""The class program: the cheapest hosts of each class, such as a node type in one pool and zone, that hold all items.

Copies are divided among the classes, in fractions if need be, and only the numbers of open hosts are whole. Unlike the
material bound, it sees where each item may run, and every limit and spread at once.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stowplan_optimizer.instance import NOWHERE, Bools, Floats, Instance, Ints
from stowplan_optimizer.instance.grouping import distinct, ranks, totals
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.host_classes import Classes, Quota
from stowplan_optimizer.relaxation.lattice import Lattice
from stowplan_optimizer.relaxation.program import Columns, Program, ProgramStatus
from stowplan_optimizer.relaxation.tree import Tree
from stowplan_optimizer.solution import CLASS_PROGRAM
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_NODES, _NODES_AT_ONCE = 300, 10  # of each pool's tree
_FEW_COPIES = 4  # on one host. Where more fit, rounding their number down says little
_PIVOTS_AT_ONCE, _LEAST_SECONDS = 20_000, 0.1
_SHARE_FOR_INTEGERS = 0.2  # of the time
_FEWEST_ITERATIONS = 1_000  # for the integer heuristics, which take about as long as so many
_MOST_FREE = 0.15  # of a host
_CLOSE_ENOUGH = 0.005  # to the linear program, for a rounded solution
_MANY_ROWS = 800  # Beyond these, the integer heuristics take so long that more is accepted.
_MANY_PRICES = 8  # with more, the search's own choice of hosts is poor


def can_state(instance: Instance) -> bool:
    """Whether every copy must be placed, on hosts that cost something."""
    has_choice = instance.optional.any() or (instance.minimum < instance.count).any() or instance.has_lifetimes
    return bool(len(instance.count) and instance.cost.any() and not has_choice)


def applies(instance: Instance) -> bool:
    """Whether there are also zones, pools or many types of host for the program to see."""
    divided = len(instance.allowed) > 1 or not instance.rules.per_host.all()
    return can_state(instance) and (divided or len(np.unique(instance.cost)) > _MANY_PRICES)


def class_bound(facts: Facts, criterion: StopCriterion, nodes: int = _MOST_NODES) -> None:
    """Tighten the incumbent's bound. Pools that share no item are solved apart, and their bounds added."""
    if not applies(facts.instance) or criterion.is_met() or (classes := Classes.of(facts)) is None:
        return
    value = constant_of(facts)
    trees = [ClassProgram(classes, pool, criterion).tree() for pool in classes.pools() if not criterion.is_met()]
    for so_far in range(0, nodes + 1, _NODES_AT_ONCE):
        for tree in trees:
            tree.grow(StopCriterion(criterion.remaining()), so_far)
        bound = value + math.fsum(tree.best.bound for tree in trees)
        margin = 1e-14 * (abs(value) + abs(bound)) if math.isfinite(bound) else 0
        criterion.incumbent.tighten(bound + margin, CLASS_PROGRAM)
        if criterion.is_met() or not any(tree.best.split for tree in trees):
            return


def constant_of(facts: Facts) -> float:
    """The part of the objective that is in no pool's program: what the copies are worth."""
    return math.fsum(facts.best_value * facts.instance.count)


class ClassProgram:
    """The program over some classes. It pays for moving the copies of each host that it closes.

    Its variables count the open hosts of each class and of each price, then the copies of each kind in each class, and
    then the open hosts among those that hold copies now.
    """

    def __init__(
        self, classes: Classes, pool: Bools, criterion: StopCriterion, *, reserve: float = 0.0, penalty: float = 0.0
    ) -> None:
        """Room for `reserve` mean copies stays free on each host. With a `penalty`, a copy may be left out for it."""
        self._classes, self._criterion, self._rows = classes, criterion, 0
        self._entries, self._need = list[tuple[object, object, object]](), list[Floats]()
        self._profit, self._most = list[Floats](), list[Floats]()
        self._zone_rows: list[tuple[Quota, Ints, Ints, int]] = []  # each with its domains, their rows and their sign
        self._penalty = penalty
        own = self.own = np.flatnonzero(pool)
        price, most = distinct(classes.cost[own])[1], classes.most_copies[:, own]
        hosts = self._variables(-classes.cost[own], classes.hosts[own])
        counts = self._variables(0, totals(price, classes.hosts[own], 0))
        self.prices = slice(len(own), len(own) + len(counts))
        self.lower = np.concatenate([classes.fewest[own], totals(price, classes.fewest[own], 0)])
        self.upper = np.concatenate(self._most)
        self.columns = Columns(np.concatenate(self._profit), *Columns.joined([])[1:])
        kind, host = np.nonzero(most)
        copies = self._variables(0, most[kind, host])

        self._add(np.zeros(len(counts)), (hosts, price, 1), (counts, counts - len(own), -1))
        self._kinds = np.arange(len(most)) if penalty else np.unique(kind)
        self._kind_rows = self._require(classes.count[self._kinds], copies, np.searchsorted(self._kinds, kind))
        equations = self._rows
        free = np.minimum(reserve * classes.count @ classes.takes / classes.count.sum(), _MOST_FREE * classes.room[own])
        free[:, classes.resources :] = 0
        for size, room, binds in zip(classes.takes.T, (classes.room[own] - free).T, classes.binds[own].T, strict=True):
            scale = np.ldexp(1.0, -np.frexp(room)[1])  # a power of two, so that scaling rounds nothing
            scale *= binds
            self._add(np.zeros(len(own)), (hosts, hosts, room * scale), (copies, host, -size[kind] * scale[host]))
        fit = classes.fit[kind, own[host]]
        few = np.flatnonzero((fit <= _FEW_COPIES) & (fit < most[kind, host]))
        self._add(
            np.zeros(len(few)), (host[few], np.arange(len(few)), fit[few]), (copies[few], np.arange(len(few)), -1)
        )
        starts = np.searchsorted(kind, np.arange(len(most) + 1))
        for quota in classes.quotas:
            pairs = np.concatenate([np.arange(starts[each], starts[each + 1]) for each in quota.members])
            self._add_quota(quota, copies[pairs], host[pairs])
        moves = self._add_moves(pool)

        need, profit = np.concatenate(self._need), np.concatenate(self._profit)
        self._others = np.concatenate(self._most)[len(self.lower) :]
        limits, equal = self._with_others(self.lower, self.upper), np.arange(self._rows) < equations
        self.program = Program(-moves, Columns.of(profit, *self._entries), *limits, need, equal)
        # The simplex method stalls on these programs if it is stopped every so often to look at the clock.
        self.program.highs.setOptionValue("simplex_iteration_limit", _PIVOTS_AT_ONCE)

    def tree(self) -> Tree:
        return Tree(self, Lattice(0.0, self._classes.facts.lattice.step), self.relax, whole=1e-7, method=CLASS_PROGRAM)

    def relax(self, lower: Floats, upper: Floats) -> tuple[float, Floats | None]:
        program = self.program
        program.restrict(*self._with_others(lower, upper))
        seconds = max(self._criterion.remaining(), _LEAST_SECONDS)
        program.highs.setOptionValue("time_limit", program.highs.getRunTime() + seconds)
        outcome = program.solve(self._criterion)
        if outcome is ProgramStatus.OPTIMAL:
            return program.proof(program.prices), program.values()[: len(lower)]
        refuted = outcome is ProgramStatus.INFEASIBLE and program.is_refuted()
        return -math.inf if refuted else program.proof(np.zeros(len(program.need))), None

    def whole_hosts(self, better_than: float) -> Floats | None:
        """Good whole numbers of hosts, if any are worth more. This leaves the program of no further use.

        Rounding does well where classes have many hosts. Elsewhere HiGHS's integer heuristics do much better.
        """
        bound, values = self.relax(self.lower, self.upper)
        if values is None or bound <= better_than:
            return None
        rounded = self._rounded(values)
        if rounded is None or self.program.value <= better_than:
            rounded = None
        else:
            better_than = self.program.value
        is_close = bound - better_than <= _CLOSE_ENOUGH * abs(bound) * max(1, self._rows / _MANY_ROWS)
        is_brief = self._criterion.iterations is not None and self._criterion.iterations < _FEWEST_ITERATIONS
        if is_brief or (is_close and rounded is not None):
            return rounded
        self.program.restrict(*self._with_others(self.lower, self.upper))
        found = self.program.solve_in_integers(len(self.lower), self._criterion.part(_SHARE_FOR_INTEGERS), better_than)
        return rounded if found is None else found

    def _rounded(self, values: Floats) -> Floats | None:
        """Round the dearest class up or down, whichever is better, and let the cheaper ones make up for it."""
        lower, upper, cost = self.lower.copy(), self.upper.copy(), self._classes.cost[self.own]
        while (apart := np.abs(values - np.rint(values))[: len(cost)] > 1e-6).any():
            dearest, options = int(np.where(apart, cost, -1).argmax()), []
            settled = np.flatnonzero(cost > cost[dearest])
            lower[settled] = upper[settled] = np.rint(values[settled])
            for whole in (math.floor(values[dearest]), math.ceil(values[dearest])):
                low, high = lower.copy(), upper.copy()
                low[dearest], high[dearest] = whole, whole if whole < values[dearest] else upper[dearest]
                if (found := self.relax(low, high)[1]) is not None:
                    options.append((self.program.value, low, high, found))
            if not options or self._criterion.interrupted():
                return None
            self.program.value, lower, upper, values = max(options, key=lambda option: option[0])
        return values

    def promising(self, most: int) -> Bools | None:
        """[classes] those that the linear program uses, and the cheapest others, to round with: `most` in all."""
        if (values := self.relax(self.lower, self.upper)[1]) is None:
            return None
        used, chosen = values[: len(self.own)] > 1e-6, np.zeros(len(self._classes.cost), np.bool_)
        chosen[self.own[used]] = True
        chosen[self.own[np.lexsort((self._classes.cost[self.own], ~used))[:most]]] = True
        return chosen

    def copy_prices(self) -> Floats:
        """[kinds, classes] what a copy earns in any class, in this program or not, at the last dual prices."""
        classes, prices = self._classes, self.program.prices
        earned = np.zeros(classes.most_copies.shape)
        earned[self._kinds] = prices[self._kind_rows, None]
        for quota, domains, rows, sign in self._zone_rows:
            earned[quota.members] += sign * prices[rows] @ (domains[:, None] == classes.domains(quota.scope))
        return earned

    def open_hosts(self, values: Floats) -> Bools:
        """So many hosts of each class, rounded up: those whose copies would cost most to move, or else the most."""
        classes, facts = self._classes, self._classes.facts
        wanted = np.zeros(len(classes.cost))
        wanted[self.own] = np.ceil(values[: len(self.own)] - 1e-6)
        order = np.lexsort((-np.bincount(facts.resident_host, minlength=facts.hosts), -self._classes.move_costs))
        chosen = np.zeros(facts.hosts, np.bool_)
        chosen[order] = ranks(classes.of_host[order]) < wanted[classes.of_host[order]]
        return chosen

    def _variables(self, profit: ArrayLike, most: Floats) -> NDArray[np.intp]:
        first = sum(map(len, self._most))
        self._profit.append(np.broadcast_to(np.asarray(profit, np.float64), len(most)))
        self._most.append(most)
        return first + np.arange(len(most))

    def _add(self, need: ArrayLike, *entries: tuple[ArrayLike, NDArray[np.integer], ArrayLike]) -> Ints:
        """Rows whose sums are at least `need`. Each entry has variables, their rows from 0, and their coefficients."""
        self._entries += [(column, row + self._rows, amount) for column, row, amount in entries]
        self._need.append(np.asarray(need, np.float64))
        first, self._rows = self._rows, self._rows + len(self._need[-1])
        return np.arange(first, self._rows, dtype=np.int32)

    def _require(self, need: Floats, copies: ArrayLike, row: NDArray[np.integer]) -> Ints:
        left_out = [(self._variables(-self._penalty, need), np.arange(len(need)), 1)] if self._penalty else []
        return self._add(need, (copies, row, 1), *left_out)

    def _add_quota(self, quota: Quota, copies: Ints, host: Ints) -> None:
        classes = self._classes
        domain = classes.domains(quota.scope)[self.own[host]]
        if not (held := domain != NOWHERE).any():
            return
        domains, first, row = np.unique(domain[held], return_index=True, return_inverse=True)
        if classes.is_per_host(quota):
            opened = host[held][first], np.arange(len(first)), quota.most
            self._add(np.zeros(len(first)), opened, (copies[held], row, -1))
            return
        if quota.least:
            if self._penalty:  # The program may lack the classes of a zone.
                domains = np.setdiff1d(classes.domains(quota.scope), [NOWHERE])
                row = np.searchsorted(domains, domain[held])
            rows = self._require(np.full(len(domains), float(quota.least)), copies[held], row)
            self._zone_rows.append((quota, domains, rows, 1))
        if quota.most < classes.count[quota.members].sum():
            rows = self._add(np.full(len(domains), -quota.most), (copies[held], row, -1))
            self._zone_rows.append((quota, domains, rows, -1))

    def _add_moves(self, pool: Bools) -> float:
        """Returns the cost of moving every copy, of which each open host earns its share back."""
        of_host, costs = self._classes.of_host, self._classes.move_costs
        hosts = np.flatnonzero(pool[of_host] & (costs > 0))
        if not len(hosts):
            return 0.0
        first, alike = distinct(of_host[hosts], costs[hosts])
        kept = self._variables(costs[hosts[first]], np.bincount(alike).astype(np.float64))
        row, own = np.searchsorted(self.own, of_host[hosts[first]]), np.arange(len(self.own))
        self._add(np.zeros(len(own)), (own, own, 1), (kept, row, -1))
        return math.fsum(costs[hosts])

    def _with_others(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return np.concatenate([lower, np.zeros(len(self._others))]), np.concatenate([upper, self._others])
