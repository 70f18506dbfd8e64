"""Finds the pools of a problem: groups of services that share no host and no rule, and so can be solved apart.

Unlike the parts of a split, pools lose nothing: their best answers make the best answer, and their bounds add up.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Instance, Ints
from stowplan_optimizer.instance.arrays import owners
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.relaxation.classes import can_state

_MOST_POOLS = 12  # Each costs a set-up, so the smallest stay together.
_MOST_GROUPS_OF_HOSTS = 64
_FEWEST_COPIES = 30


def independent_pools(instance: Instance) -> list[Problem]:
    """The smallest first, with the names of the whole. Empty if the problem does not fall apart.

    Only for problems that minimise cost, since a relative gap in each pool then holds for their sum.
    """
    is_plain = instance.max_moves is None and not instance.value.any() and can_state(instance)
    if not is_plain or len(instance.home) < _FEWEST_COPIES or not instance.allowed_row.all():
        return []
    entry_pool, service_pool = _pools(instance)
    copies = np.bincount(service_pool[instance.item_service], instance.count)
    pools = np.argsort(copies, kind="stable")[np.count_nonzero(copies == 0) :]
    if len(pools) < 2:
        return []
    groups = np.split(pools, np.arange(max(len(pools) - _MOST_POOLS, 0) + 1, len(pools)))
    return [_problem_of(instance, np.isin(service_pool, each), np.isin(entry_pool, each)) for each in groups]


def _pools(instance: Instance) -> tuple[Ints, Ints]:
    """The pool of each host entry and of each service. An entry with neither room nor cost is in none."""
    entries, services = len(instance.cost), len(instance.optional)
    matters = instance.capacity.any(axis=1) | (instance.cost + instance.fire_up_cost > 0)
    reach = np.zeros((len(instance.allowed), entries), np.bool_)
    filled = np.flatnonzero(np.diff(instance.type_start))
    reach[1:, filled] = np.logical_or.reduceat(instance.allowed[1:], instance.type_start[filled], axis=1)
    reach &= matters
    parent = np.arange(entries + services + len(instance.rules.kind))
    for group in _linked(reach):
        parent[:entries][group] = group.argmax()

    def root(member: int) -> int:
        while parent[member] != member:
            parent[member] = parent[parent[member]]
            member = parent[member]
        return member

    service = entries + instance.item_service
    placeable = np.count_nonzero(reach, axis=1)[instance.allowed_row] > 0
    running = np.flatnonzero(instance.home != NOWHERE)
    running = running[matters[instance.host_type[instance.home[running]]]]
    sides = instance.rules.subjects, instance.rules.counted
    links = [
        (service[placeable], reach.argmax(axis=1)[instance.allowed_row[placeable]]),
        (service[instance.copy_item[running]], parent[instance.host_type[instance.home[running]]]),
        *((entries + services + owners(side.start), service[side.values]) for side in sides),
    ]
    for one, other in {pair for ends in links for pair in zip(*(end.tolist() for end in ends), strict=True)}:
        low, high = sorted((root(one), root(other)))
        parent[high] = low
    roots = np.array([root(member) for member in range(entries + services)], np.int32)
    # Services that need no such entry have no cost, and join any pool.
    of_service = np.where(roots[entries:] < entries, roots[entries:], roots[entries:].min())
    return np.where(matters, roots[:entries], NOWHERE).astype(np.int32), of_service.astype(np.int32)


def _linked(reach: Bools) -> Iterator[Bools]:
    """The groups of columns that rows link. The last takes all that are left."""
    left = np.logical_or.reduce(reach)
    for _ in range(_MOST_GROUPS_OF_HOSTS):
        if not left.any():
            return
        group = np.arange(len(left)) == left.argmax()
        while ((wider := reach[reach[:, group].any(axis=1)].any(axis=0)) != group).any():
            group = wider
        left &= ~group
        yield group
    yield left


def _problem_of(instance: Instance, services: Bools, entries: Bools) -> Problem:
    """Other pools' hosts get a count of 0, except those that a spread needs in order to see all its domains."""
    problem, rules = instance.problem, instance.rules
    own = np.zeros(len(rules.kind), np.bool_)
    for side in (rules.subjects, rules.counted):
        own[owners(side.start)[services[instance.item_service[side.values]]]] = True
    first_affinity = len(own) - len(problem.affinities)
    first_spread = first_affinity - len(problem.spreads)
    kept = entries.copy()
    homes = instance.home[services[instance.item_service[instance.copy_item]]]
    kept[instance.host_type[homes[homes != NOWHERE]]] = True
    kept |= ~instance.capacity.any(axis=1) & (instance.cost == 0)
    for domain in rules.domain[np.unique(rules.scope[first_spread:first_affinity][own[first_spread:first_affinity]])]:
        lacking = np.flatnonzero(~np.isin(domain, [NOWHERE, *domain[kept[instance.host_type]]]))
        kept[instance.host_type[lacking[np.unique(domain[lacking], return_index=True)[1]]]] = True
    hosts = [
        host if keep or host.count != 1 else host.model_copy(update={"count": 0})
        for host, keep in zip(problem.hosts, kept, strict=True)
    ]
    return problem.model_copy(
        update={
            "hosts": hosts,
            "services": list(compress(problem.services, services)),
            "limits": list(compress(problem.limits, own[first_spread - len(problem.limits) :])),
            "spreads": list(compress(problem.spreads, own[first_spread:])),
            "affinities": list(compress(problem.affinities, own[first_affinity:])),
        }
    )
