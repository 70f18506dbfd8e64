"""The periodic demand paper's column generation (Belaid and Eyraud-Dubois, algorithm 1).

The periodic knapsack is solved by branch and bound: cut short while that finds columns, and in full for the bound.
"""

from stowplan_optimizer.instance import Instance
from stowplan_optimizer.methods.equal_hosts import EqualHosts
from stowplan_optimizer.methods.pattern_columns import patterns_of, solve_in_integers, solve_relaxation
from stowplan_optimizer.stop_criterion import StopCriterion

_COLUMNS_A_ROUND = 10


def run(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    EqualHosts(instance, criterion)  # says so if a task fits no host
    patterns = patterns_of("periodic-columns", instance, criterion, seed, "min-max")
    patterns.most_sets = _COLUMNS_A_ROUND
    patterns.master.add(patterns.singles(full=True))
    solve_relaxation(patterns, criterion.part(0.6))
    solve_in_integers(patterns, criterion, seed)
