"""The material bound: the best choice of hosts and services for which total capacity covers total demand.

It ignores how items divide among hosts. Its constraints are the `Measure`s.
"""

import math
from collections.abc import Iterator

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats
from stowplan_optimizer.instance.grouping import distinct, ranks, totals
from stowplan_optimizer.relaxation.choices import Choices, HostClasses
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.measures import Measure, expensive_regions, regions, resource_measures, rule_measures
from stowplan_optimizer.relaxation.program import Program, ProgramStatus
from stowplan_optimizer.relaxation.tree import Tree
from stowplan_optimizer.solution import MATERIAL_BOUND
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_CELLS = 2_000_000
_MOST_GRAINS = 24
_ROWS_AT_ONCE = 8
_MOST_ROUNDS = 12


class MaterialBound:
    """The integer program of the material bound, solved by branch and bound.

    It has many possible rows, so it adds them lazily: only those that the current solution violates.
    """

    def __init__(self, facts: Facts, criterion: StopCriterion) -> None:
        self._criterion = criterion
        instance = facts.instance
        # A copy that must be placed moves unless its host is open.
        settled = facts.required >= facts.residents
        charged = instance.move_cost * settled
        stays = settled[facts.resident_item] & facts.resident_may_stay
        bonus = totals(facts.resident_host, charged[facts.resident_item] * stays, facts.hosts)
        forced = np.zeros(facts.hosts, np.bool_)
        forced[facts.pin[facts.pin != NOWHERE]] = True
        sizes, areas, plain = list(resource_measures(facts)), list(regions(facts)), list(rule_measures(facts))
        areas += expensive_regions(facts, sizes)
        if instance.max_moves is not None:
            keeps = totals(facts.resident_host, stays, facts.hosts)
            plain.append(Measure(np.zeros(facts.items), keeps, instance.max_moves - facts.residents[settled].sum()))
        plain += [_presence(facts, *area) for area in areas]
        tables = [each[:2] for each in (*sizes, *plain)] + [(area.items * 1.0, area.hosts * 1.0) for area in areas]
        items, kind = distinct(*(table[0] for table in tables))
        hosts, self._host_class = distinct(facts.host_cost, bonus, forced, *(table[1] for table in tables))
        most = np.bincount(self._host_class).astype(np.float64)
        host_classes = HostClasses(facts.host_cost[hosts], bonus[hosts], most * forced[hosts], most)
        choices = self._choices = Choices(facts, kind, charged, host_classes)

        grains = _MOST_CELLS // max(len(sizes) * len(areas) * (len(items) + len(choices.lower)), 1)
        takes, gives = (
            [np.array([each.takes[items] for each in plain])],
            [np.array([each.gives[hosts] for each in plain])],
        )
        for size in sizes:
            for area in areas:
                sized = size.takes[items] * area.items[items], size.gives[hosts] * area.hosts[hosts]
                for taken, given in _in_grains(*sized, min(grains, _MOST_GRAINS)):
                    takes.append(taken)
                    gives.append(given)
        self._rows, self._need = _rows(choices, np.vstack(takes), np.vstack(gives), [each.spare for each in plain])
        self._program = Program(
            choices.constant, choices.columns, choices.lower, choices.upper, choices.need, choices.equal
        )
        self._waiting = np.ones(len(self._need), np.bool_)
        self.tree = Tree(choices, facts.lattice, self._relax, whole=1e-12, method=MATERIAL_BOUND)

    @property
    def width(self) -> int:
        return len(self._choices.lower)

    def open_hosts(self) -> Bools:
        """The hosts that the best node opens, rounded up: the first few of each class."""
        values = self.tree.best.values
        wanted = (self._choices.upper if values is None else np.ceil(values - 1e-6))[self._choices.hosts]
        chosen: Bools = ranks(self._host_class) < wanted[self._host_class]
        return chosen

    def _relax(self, lower: Floats, upper: Floats) -> tuple[float, Floats | None]:
        program = self._program
        program.restrict(lower, upper)
        bound, values = program.proof(np.zeros(len(program.need))), None
        for _ in range(_MOST_ROUNDS):
            outcome = program.solve(self._criterion)
            if outcome is not ProgramStatus.OPTIMAL:
                return -math.inf if outcome is ProgramStatus.INFEASIBLE and program.is_refuted() else bound, None
            values = program.values()
            short = (self._need - np.einsum("ij,j", self._rows, values)) * self._waiting
            broken = np.argsort(-short, kind="stable")[:_ROWS_AT_ONCE]
            broken = broken[short[broken] > 1e-7]
            bound = min(bound, program.proof(program.prices))
            if not len(broken):
                break
            self._waiting[broken] = False
            program.add_rows(self._rows[broken], self._need[broken])
        return bound, values


def _presence(facts: Facts, items: Bools, hosts: Bools) -> Measure:
    """A copy needs an open host even if it has no size. If any of the items is required, one host must be open."""
    takes = np.zeros(facts.items)
    if (items & (facts.required > 0)).any() and hosts.any():
        return Measure(takes, hosts.astype(np.float64), -1.0)
    return Measure(takes + items, np.where(hosts, float(facts.instance.count[items].sum()), 0.0))


def _in_grains(takes: Floats, gives: Floats, most: int) -> Iterator[tuple[Floats, Floats]]:
    """Yield a constraint, then its Chvátal-Gomory roundings: sizes and capacities divided by a unit, rounded down."""
    sizes = np.unique(takes[takes > 0])
    if not len(sizes):
        return
    yield takes[None], gives[None]
    if len(sizes) > most:
        # Just over a half, a third and so on of the largest host, where rounding down loses most.
        over = np.searchsorted(sizes, gives.max(initial=0) / np.arange(1, most // 3 + 1), side="right")
        evenly = np.linspace(len(sizes) - 1, 0, most - len(over)).astype(np.intp)
        sizes = sizes[np.unique(np.minimum(np.concatenate([over, evenly]), len(sizes) - 1))]
    grains = sizes[sizes > max(gives.max(initial=0), takes.max()) * 1e-6, None]
    yield np.floor(takes / grains), np.floor(gives / grains * (1 + 1e-12))


def _rows(choices: Choices, takes: Floats, gives: Floats, spare: list[float]) -> tuple[Floats, Floats]:
    """Measures as rows over the choices, each scaled to a greatest entry of 1."""
    rows = np.zeros((len(takes), len(choices.lower)))
    rows[:, choices.hosts] = gives
    changes = choices.takes
    if len(changes.row):
        variables, firsts = np.unique(changes.column, return_index=True)
        rows[:, variables] = -np.add.reduceat(takes[:, changes.row] * changes.amount, firsts, axis=1)
    need = (takes * choices.copies).sum(axis=1)
    need -= need * 1e-14 * ((takes != np.floor(takes)).any(axis=1) | (need > 2**52))
    need[: len(spare)] -= spare
    useful = need > np.einsum("ij,j", np.minimum(rows, 0), choices.upper)
    rows, need = rows[useful], need[useful]
    # A power of two, so that scaling rounds nothing.
    largest = np.abs(rows).max(axis=1, initial=0)
    scale = np.ldexp(1.0, -np.frexp(np.where(largest > 0, largest, need))[1])
    return rows * scale[:, None], need * scale


def material_bound(facts: Facts, criterion: StopCriterion, work: int) -> MaterialBound | None:
    """Tighten the incumbent's bound, with about `work` tree nodes on a small problem and fewer on a large one."""
    instance = facts.instance
    if not facts.items or not facts.hosts:
        feasible = instance.optional.all()
        criterion.incumbent.tighten(0.0 - math.fsum(instance.penalty) if feasible else -math.inf, MATERIAL_BOUND)
        return None
    material = MaterialBound(facts, criterion)
    material.tree.grow(criterion, max(work * 300 // (300 + material.width), 5))
    return material
