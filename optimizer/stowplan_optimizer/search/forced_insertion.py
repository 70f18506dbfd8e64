"""Places copies on the active hosts, keeping every rule but ignoring capacity. `repair` then removes the overload."""

import math

from stowplan_optimizer.instance import NOWHERE, Ints
from stowplan_optimizer.jit import inline, inner, lean_kernel
from stowplan_optimizer.search.basics import below, chance
from stowplan_optimizer.search.capacity import fits_alone, violation_after
from stowplan_optimizer.search.insertion import best_host
from stowplan_optimizer.search.journal import is_legal, relocate
from stowplan_optimizer.search.moves import is_eligible, is_staying
from stowplan_optimizer.search.repair import update_violation
from stowplan_optimizer.search.rules import faults, keeps_domain_limits, keeps_local_limits, obstructs, rule_conflicts
from stowplan_optimizer.search.state import SearchState


@lean_kernel
def force_insert(s: SearchState, leaving: Ints, arriving: Ints) -> bool:
    """Take some copies off their hosts, then place others. False if the rules leave no way."""
    _reset_weights(s)
    s.lenient, s.blink, s.cost_sharing = False, 0.0, 0.0
    for copy in leaving:
        relocate(s, copy, NOWHERE)
    s.queue_count = len(arriving)
    for k in range(len(arriving)):
        s.queue[k] = arriving[len(arriving) - 1 - k]
    evictions = 30 + len(arriving)
    while s.queue_count:
        s.queue_count -= 1
        copy = s.queue[s.queue_count]
        item = s.copy_item[copy]
        host = best_host(s, item)
        if host == NOWHERE:
            host = _least_overloaded(s, item)
        if host == NOWHERE and evictions:
            evictions -= 1
            host = _make_way(s, item)
        if host == NOWHERE:
            return False
        relocate(s, copy, host)
        update_violation(s, host)
    return faults(s) <= s.best_faults


@inline
def _reset_weights(s: SearchState) -> None:
    while s.overloaded_count:
        s.overloaded_count -= 1
        s.overloaded_at[s.overloaded[s.overloaded_count]] = NOWHERE
    for k in range(s.active_count):
        s.violation[s.active[k]] = 0.0
        for d in range(s.dimensions):
            s.weight[s.active[k], d] = s.scale[d]
    s.work += s.active_count * (2 + s.dimensions)


@inline
def _least_overloaded(s: SearchState, item: int) -> int:
    best, least, offset, began = NOWHERE, math.inf, below(s, s.active_count), s.work
    for k in range(s.active_count):
        host = s.active[(offset + k) % s.active_count]
        s.work += 10 + s.dimensions // 2
        added = violation_after(s, host, item, NOWHERE) - s.violation[host]
        if added >= least or not (is_eligible(s, item, host) and fits_alone(s, item, host)):
            continue
        if rule_conflicts(s, item, host) <= 0 and is_legal(s, item, host):
            best, least = host, added
        if best != NOWHERE and s.work > began + s.reach:
            break
    return best


@inline
def _make_way(s: SearchState, item: int) -> int:
    """Evict the copies that keep the item out through a limit, from the host where they are easiest to place again."""
    s.times_blocked[item] += 1
    best, least, offset, began = NOWHERE, math.inf, below(s, s.active_count), s.work
    for k in range(s.active_count):
        host = s.active[(offset + k) % s.active_count]
        if not (is_eligible(s, item, host) and fits_alone(s, item, host)):
            continue
        queued = s.queue_count
        trouble = _evict_for(s, item, host, least) * (1 + 0.2 * chance(s))
        while s.queue_count > queued:
            s.queue_count -= 1
            relocate(s, s.queue[s.queue_count], host)
        if trouble < least:
            best, least = host, trouble
        if best != NOWHERE and s.work > began + s.reach:
            break
    if best != NOWHERE:
        _evict_for(s, item, best, math.inf)
    return best


@inner
def _evict_for(s: SearchState, item: int, host: int, most: float) -> float:
    """Queue the copies in the item's way. Returns how hard they are to place: infinite if over `most`, or no help."""
    trouble = 0.0
    while not keeps_local_limits(s, item, host, NOWHERE):
        copy = s.head[host]
        while copy != NOWHERE and not obstructs(s, copy):
            copy = s.after[copy]
        if copy == NOWHERE or not s.allowed[s.allowed_row[s.copy_item[copy]], host]:
            return math.inf
        trouble += 1 + is_staying(s, copy) + s.times_blocked[s.copy_item[copy]]
        if trouble > most:
            return math.inf
        relocate(s, copy, NOWHERE)
        s.queue[s.queue_count] = copy
        s.queue_count += 1
    faults(s)
    return trouble if keeps_domain_limits(s, item, host) and rule_conflicts(s, item, host) <= 0 else math.inf
