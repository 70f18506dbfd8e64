"""The temporal paper's bound: column generation over server schedules, priced by its labelling algorithm.

The paper takes only the bound from it. The answer here is CLH's, or a better one made of the schedules found.
"""

from stowplan_optimizer.instance import Instance
from stowplan_optimizer.methods.equal_hosts import EqualHosts
from stowplan_optimizer.methods.pattern_columns import patterns_of, solve_in_integers, solve_relaxation
from stowplan_optimizer.methods.temporal_heuristics import LOOK_AHEAD, by_arrival
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_JOBS = 250


def run(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    hosts = EqualHosts(instance, criterion)
    hosts.refuse_beyond("temporal-columns", _MOST_JOBS)
    hosts.offer(by_arrival(hosts, LOOK_AHEAD))
    patterns = patterns_of("temporal-columns", instance, criterion, seed)
    patterns.master.add(patterns.singles(full=False))
    if criterion.incumbent.placement is not None:
        patterns.master.add(patterns.of_placement(criterion.incumbent.placement))
    solve_relaxation(patterns, criterion.part(0.9))
    solve_in_integers(patterns, criterion, seed)
