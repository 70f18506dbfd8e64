"""What `auto` gets from column generation: bounds, and placements, for as long as either can still improve."""

import math

from stowplan_optimizer.budget import Budget
from stowplan_optimizer.columns.dive import Dive
from stowplan_optimizer.columns.groups import Groups, group
from stowplan_optimizer.columns.loop import Progress, generate
from stowplan_optimizer.columns.patterns import Patterns
from stowplan_optimizer.instance import Floats, Instance
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.material import material_bound
from stowplan_optimizer.relaxation.tree import Tree

_MATERIAL_NODES = 300
_MOST_KINDS = 1_200
_MOST_PAIRS = 30_000
_MOST_SCHEDULED_COPIES = 60
_PERIODS = 6
_SMOOTHING = 0.7
_MOST_NODES = 400


def improve(instance: Instance, budget: Budget, seed: int, *, place: bool = True) -> None:
    """Tighten the incumbent's bound and, if `place`, offer it placements. An iteration is a round of pricing."""
    facts = Facts(instance)
    if not material_bound(facts, budget, _MATERIAL_NODES) or budget.spent():
        return
    if instance.has_lifetimes:
        for period in facts.busiest_periods(_PERIODS):
            _work_on(facts, budget, seed, period, place=False)
        if len(instance.home) > _MOST_SCHEDULED_COPIES:
            return
    _work_on(facts, budget, seed, None, place=place)


def _work_on(facts: Facts, budget: Budget, seed: int, period: int | None, *, place: bool) -> None:
    groups = None if budget.spent() else group(facts, _MOST_KINDS, _MOST_PAIRS, period)
    if groups is None or not _converges_soon(groups, budget):
        return
    patterns = Patterns(groups, budget, seed)
    patterns.master.add(patterns.singles(full=True))
    if period is None and (placement := budget.incumbent.placement) is not None:
        patterns.master.add(patterns.of_placement(placement))
    relaxation = _Relaxation(patterns, budget, share=0.5 if place else 1.0)
    tree = Tree(groups.choices, facts.lattice, relaxation, whole=1e-6)
    budget.incumbent.tighten(tree.best.bound)
    if place and tree.best.values is not None and not budget.spent():
        Dive(patterns, budget, tree.best.values).run(patience=2)
    # With one class and no choice of services, rounding the bound says all that branching would.
    if len(groups.choices.lower) > 1 and relaxation.proves:
        tree.grow(budget.part(0.5 if place else 1.0), _MOST_NODES * 20 // (20 + groups.kinds))
    if place and tree.best.values is not None and not budget.spent():
        hosts = int(tree.best.values[groups.choices.hosts].sum())
        Dive(patterns, budget, tree.best.values).run(patience=min(2 + hosts * hosts // 2, 2_000))


def _converges_soon(groups: Groups, budget: Budget) -> bool:
    """Long patterns of rare kinds take very many rounds, and prove little more than the material bound."""
    size = groups.size[groups.item]
    load = (size * groups.count[:, None]).sum(axis=0)
    hosts = max(float((load / groups.room.mean(axis=0).clip(1e-100)).max()), 1.0)
    hosts = min(hosts, groups.facts.hosts)
    return groups.kinds * groups.kinds / hosts <= (4_000 if groups.classes == 1 else 1_500)


class _Relaxation:
    """Solves a node of the tree by column generation."""

    def __init__(self, patterns: Patterns, budget: Budget, share: float) -> None:
        self._patterns, self._budget, self._share = patterns, budget, share
        self._centre: Floats | None = patterns.fair_prices()
        self.proves = False  # pricing was exact enough for the bound to follow the master

    def __call__(self, lower: Floats, upper: Floats) -> tuple[float, Floats | None]:
        patterns, master, incumbent = self._patterns, self._patterns.master, self._budget.incumbent
        lattice, root = patterns.groups.facts.lattice, self._centre is not None
        one_number = len(lower) == 1

        def is_settled(progress: Progress) -> bool:
            if root:
                incumbent.tighten(lattice.floor(progress.bound))
            bound = min(progress.bound, incumbent.bound) if one_number else progress.bound
            reached = lattice.floor(progress.value, 1e-5) >= lattice.floor(bound) - 1e-6 * master.unit
            return reached or not lattice.beats(progress.bound, incumbent.objective)

        def enough(progress: Progress) -> bool:
            return is_settled(progress) or progress.tails_off(30, 1e-5 * max(abs(progress.value), master.unit))

        master.restrict(lower, upper)
        part = self._budget.part(self._share)
        progress = generate(master, patterns, part, enough, smoothing=_SMOOTHING, centre=self._centre)
        if not progress.solved:
            return progress.bound, None
        if not is_settled(progress) and progress.bound > progress.value + 1e-6 * master.unit:
            progress.bound = min(progress.bound, patterns(master.prices, thorough=True).bound)
        if root:
            self.proves = progress.bound - progress.value <= max(lattice.step, 1e-3 * abs(progress.value), 1e-6)
        self._centre = None
        return progress.bound, None if progress.bound == -math.inf else master.values()[: len(lower)]
