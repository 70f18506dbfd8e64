"""The steps that three packing papers' column generation has in common: the relaxation, then an integer program."""

import numpy as np

from stowplan_optimizer.bounds import quick_bound
from stowplan_optimizer.columns.groups import group
from stowplan_optimizer.columns.loop import ColumnProgress, generate
from stowplan_optimizer.columns.patterns import Patterns
from stowplan_optimizer.columns.placing import offer_if_valid, place
from stowplan_optimizer.instance import Instance, Ints
from stowplan_optimizer.methods import too_large
from stowplan_optimizer.methods.integer_master import solve_integer
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.program import ProgramStatus
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_KINDS = 2_000
_TAIL_ROUNDS = 50
_TAIL_GAIN = 1e-4


def patterns_of(name: str, instance: Instance, criterion: StopCriterion, seed: int, instead: str = "auto") -> Patterns:
    groups = group(Facts(instance), _MOST_KINDS, _MOST_KINDS)
    if groups is None:
        raise too_large(name, f"there are more than {_MOST_KINDS:,} different items", instead)
    return Patterns(groups, criterion, seed)


def solve_relaxation(patterns: Patterns, criterion: StopCriterion) -> None:
    """Generate columns until none pays or the gain is negligible, and record the bound that pricing has proved."""
    master, facts = patterns.master, patterns.groups.facts

    def negligible(progress: ColumnProgress) -> bool:
        return progress.tails_off(_TAIL_ROUNDS, _TAIL_GAIN * abs(progress.value))

    progress = generate(master, patterns, criterion, negligible, prune=False)
    if progress.solved and negligible(progress):
        progress.bound = min(progress.bound, patterns(master.prices, thorough=True).bound)
    criterion.incumbent.tighten(min(facts.lattice.floor(progress.bound), quick_bound(facts.instance)))


def solve_in_integers(patterns: Patterns, criterion: StopCriterion, seed: int) -> None:
    """Starts from the relaxation rounded up. A copy that is covered twice is placed once."""
    groups, master = patterns.groups, patterns.master
    instance = groups.facts.instance

    def offer(times: Ints) -> None:
        activity = master.columns.activity(times.astype(np.float64), groups.kinds)[: groups.kinds]
        if times.sum() <= groups.facts.hosts and (activity >= groups.count).all():
            offer_if_valid(instance, place(groups, master.columns, times, instance.count), criterion.incumbent)

    start = None
    if master.solve(criterion) is ProgramStatus.OPTIMAL and not master.uses_artificials():
        start = np.ceil(master.uses() - 1e-6).astype(np.int32)
    solve_integer(master, criterion, seed, start, offer)
