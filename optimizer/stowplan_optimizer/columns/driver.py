"""Runs column generation for `auto` and `bound`: first the root relaxation, then branch and price, and dives."""

import math

from stowplan_optimizer.columns.coarse import coarse
from stowplan_optimizer.columns.dive import Dive
from stowplan_optimizer.columns.groups import Groups, group
from stowplan_optimizer.columns.loop import ColumnProgress, generate
from stowplan_optimizer.columns.patterns import Patterns
from stowplan_optimizer.instance import Floats, Instance, Ints
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.material import material_bound
from stowplan_optimizer.relaxation.tree import Tree
from stowplan_optimizer.solution import PATTERN_COLUMNS
from stowplan_optimizer.stop_criterion import Incumbent, StopCriterion

_MATERIAL_NODES = 300
_MOST_KINDS = 1_200
_MOST_PAIRS = 30_000
_MOST_SCHEDULED_COPIES = 120
_PERIODS = 10
_SMOOTHING = 0.7
_ROUGH_GAIN = 3e-4
_MOST_NODES = 400


def improve(instance: Instance, criterion: StopCriterion, seed: int, *, place: bool = True) -> Ints | None:
    """Tighten the incumbent's bound and, if `place`, offer it placements.

    An instance with too many patterns is made coarser. A placement of that is returned, for the search to mend.
    """
    facts = Facts(instance)
    if not material_bound(facts, criterion, _MATERIAL_NODES) or criterion.is_met():
        return None
    if instance.has_lifetimes:
        for period in facts.busiest_periods(_PERIODS):
            _work_on(facts, criterion, seed, period, place=False)
        if len(instance.home) <= _MOST_SCHEDULED_COPIES:
            _work_on(facts, criterion, seed, None, place=False)  # The temporal search places better.
        return None
    if _work_on(facts, criterion, seed, None, place=place) or not (
        len(instance.rules.kind) or instance.move_cost.any()
    ):
        return None
    whole, own = criterion.incumbent, criterion.part()
    own.incumbent = Incumbent()
    own.incumbent.objective = whole.objective
    _work_on(Facts(coarse(facts)), own, seed, None, place=place)
    whole.tighten(own.incumbent.bound, PATTERN_COLUMNS)
    return own.incumbent.placement


def _work_on(facts: Facts, criterion: StopCriterion, seed: int, period: int | None, *, place: bool) -> bool:
    """False if there are too many patterns to begin."""
    groups = None if criterion.is_met() else group(facts, _MOST_KINDS, _MOST_PAIRS, period)
    if groups is None or not _converges_soon(groups, criterion):
        return criterion.is_met()
    _branch_and_dive(groups, criterion, seed, period, place=place)
    return True


def _branch_and_dive(groups: Groups, criterion: StopCriterion, seed: int, period: int | None, *, place: bool) -> None:
    facts = groups.facts
    patterns = Patterns(groups, criterion, seed)
    relaxation = _Relaxation(patterns, criterion, share=0.5 if place else 1.0)
    first = relaxation.rough(criterion.incumbent.placement if period is None else None)
    if place and first is not None and not criterion.is_met():
        Dive(patterns, criterion, first).run(patience=3)
    if first is None or criterion.is_met():
        return
    tree = Tree(groups.choices, facts.lattice, relaxation, whole=1e-6, method=PATTERN_COLUMNS)
    nodes = _MOST_NODES * 20 // (20 + groups.kinds) if relaxation.is_worth_branching else 0
    tree.grow(criterion.part(0.5 if place else 1.0), min(nodes, 3) if groups.timed else nodes)
    if place and tree.best.values is not None and not criterion.is_met():
        hosts = int(tree.best.values[groups.choices.hosts].sum())
        Dive(patterns, criterion, tree.best.values).run(patience=min(2 + hosts * hosts // 2, 2_000))


def _converges_soon(groups: Groups, criterion: StopCriterion) -> bool:
    """Long patterns of rare kinds take very many rounds, and prove little more than the material bound."""
    load = (groups.size[groups.item] * groups.count[:, None]).sum(axis=0)
    hosts = min(max(float((load / groups.room.mean(axis=0).clip(1e-100)).max()), 1.0), groups.facts.hosts)
    if groups.kinds**2 / hosts > (4_000 if groups.classes == 1 else 1_500):
        return False
    # The least time to a first placement, fitted to vector and periodic problems.
    length = min(groups.count[groups.size[groups.item].any(axis=1)].sum() / hosts, groups.kinds) / 2.4
    seconds = 1.3 * (groups.kinds / 500) ** 2 * min(length**4, length**1.2)
    return groups.timed or criterion.iterations is not None or bool(criterion.remaining() > seconds)


class _Relaxation:
    """Solves the linear relaxation at a node of the branch-and-bound tree, by column generation."""

    def __init__(self, patterns: Patterns, criterion: StopCriterion, share: float) -> None:
        self._patterns, self._criterion, self._share = patterns, criterion, share
        facts, choices = patterns.groups.facts, patterns.groups.choices
        self._lattice, self._at_root = facts.lattice, True
        # Then rounding the bound says all that branching would.
        self._counts_hosts = len(choices.lower) == 1 and facts.lattice.step == -choices.columns.profit[0]
        self.is_worth_branching = False

    def rough(self, placement: Ints | None) -> Floats | None:
        """Bring the root near its optimum, and return its choices."""
        patterns, master = self._patterns, self._patterns.master
        master.add(patterns.singles(full=True))
        if placement is not None:
            master.add(patterns.of_placement(placement))

        def enough(progress: ColumnProgress) -> bool:
            gain = max(_ROUGH_GAIN * abs(progress.value), 0.03 * self._lattice.step)
            return self._is_settled(progress) or (len(progress.values) > 20 and progress.tails_off(4, gain))

        part, centre = self._criterion.part(self._share), patterns.fair_prices()
        progress = generate(master, patterns, part, enough, smoothing=_SMOOTHING, centre=centre, thorough=False)
        self._is_settled(progress)
        return master.values()[: master.boxed.width] if progress.solved else None

    def __call__(self, lower: Floats, upper: Floats) -> tuple[float, Floats | None]:
        patterns, master = self._patterns, self._patterns.master

        def enough(progress: ColumnProgress) -> bool:
            return self._is_settled(progress) or progress.tails_off(20, 1e-5 * max(abs(progress.value), master.unit))

        master.restrict(lower, upper)
        progress = generate(master, patterns, self._criterion.part(self._share), enough)
        if not progress.solved:
            return progress.bound, None
        if not self._is_settled(progress) and enough(progress):
            progress.bound = min(progress.bound, patterns(master.prices, thorough=True).bound)
        if self._at_root:
            follows = progress.bound - progress.value <= max(self._lattice.step, 1e-3 * abs(progress.value), 1e-6)
            self.is_worth_branching, self._at_root = follows and not self._counts_hosts, False
        return progress.bound, None if progress.bound == -math.inf else master.values()[: len(lower)]

    def _is_settled(self, progress: ColumnProgress) -> bool:
        """Whether more columns cannot change the rounded bound, or the node cannot beat the incumbent."""
        lattice, incumbent = self._lattice, self._criterion.incumbent
        if self._at_root:
            incumbent.tighten(lattice.floor(progress.bound), PATTERN_COLUMNS)
        bound = min(progress.bound, incumbent.bound) if self._counts_hosts else progress.bound
        reached = lattice.floor(progress.value, 1e-5) >= lattice.floor(bound) - 1e-6 * self._patterns.master.unit
        return reached or not lattice.beats(progress.bound, incumbent.objective)
