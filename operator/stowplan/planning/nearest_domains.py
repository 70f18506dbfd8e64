"""Estimates which domain the fewest moves would clear for a gang.

A local search seldom finds that by itself, since it would have to take the whole gang from one domain to another.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from stowplan.model.objects import Pod
from stowplan.planning.planning_pass import PlanningPass
from stowplan.rules.gang_topology import GangTopologyRule, Together
from stowplan.translation import OptionalGroup

_MOST_GANGS = 8


def nearest_domains(pass_: PlanningPass, groups: Sequence[OptionalGroup]) -> dict[Together, str]:
    """For the narrowest constraint of each waiting gang or subgroup with no domain yet. No two count on one node."""
    trial, rule = pass_.trial, pass_.trial.state.rule(GangTopologyRule)
    waiting: dict[Together, list[Pod]] = defaultdict(list)
    for pod in (pod for group in groups for pod in group.core):
        if (constraints := rule.constraints_of(pod)) and not rule.occupied(constraints[-1]):
            waiting[constraints[-1]].append(pod)
    chosen, taken = {}, set[str]()
    for together, pods in islice(waiting.items(), _MOST_GANGS):
        largest, domain_of = max(pods, key=trial.bulk), rule.topology(together.level).domain
        count = round(sum(map(trial.bulk, pods)) / (trial.bulk(largest) or 1))
        places: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for node in sorted(trial.state.eligible_nodes(largest) - taken):
            if (domain := domain_of(trial.state.nodes[node])) is not None:
                places[domain] += ((moves, node) for moves in islice(_moves_for_each(pass_, largest, node), count))
        options = [(domain, sorted(found)[:count]) for domain, found in places.items() if len(found) >= count]
        if options:
            chosen[together], best = min(options, key=lambda option: sum(moves for moves, _ in option[1]))
            taken.update(node for _, node in best)
    return chosen


def _moves_for_each(pass_: PlanningPass, pod: Pod, node: str) -> Iterator[int]:
    """How many more pods must leave the node for the first pod like this, for the second, and so on."""
    trial, size = pass_.trial, pass_.trial.size(pod)
    needed, free = size[size > 0], trial.free[size > 0, trial.position[node]]
    others = [trial.size(each)[size > 0] for each in trial.state.workload_pods_on(node) if each.key in pass_.movable]
    while True:
        moves = 0
        while (lacking := (needed - free).clip(0)).any():
            helps = (np.minimum(others, lacking) / needed).sum(axis=1) if others else np.zeros(1)
            if not helps.any():
                return
            free, moves = free + others.pop(int(helps.argmax())), moves + 1
        free = free - needed
        yield moves
