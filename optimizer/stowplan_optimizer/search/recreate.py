"""Ruin and recreate under simulated annealing.

It follows Christiaens and Vanden Berghe's "slack induction by string removals".
"""

import math

from stowplan_optimizer.instance import NOWHERE
from stowplan_optimizer.jit import inline, inner, lean_kernel
from stowplan_optimizer.search.basics import below, chance
from stowplan_optimizer.search.capacity import fits_alone, has_room
from stowplan_optimizer.search.insertion import admit, best_host, drop_service
from stowplan_optimizer.search.journal import TOLERANCE, beats_best, commit, is_legal, relocate, retire, roll_back
from stowplan_optimizer.search.moves import is_eligible
from stowplan_optimizer.search.ruin import enqueue, ruin
from stowplan_optimizer.search.rules import faults
from stowplan_optimizer.search.state import SearchState


@lean_kernel
def ruin_and_recreate(s: SearchState, work: int, cooling: float) -> None:
    """Search for this much work, over which the temperature falls by the factor `exp(-cooling)`."""
    began, temperature = s.work, s.temperature
    while s.work < began + work:
        s.temperature = temperature * math.exp(-cooling * (s.work - began) / work)
        _step(s)
    s.temperature = temperature * math.exp(-cooling)


@inline
def _step(s: SearchState) -> None:
    old_faults, old_moves, objective, rounding = faults(s), s.moves, s.objective, s.rounding
    s.work += 200
    s.unevenness, s.queue_count = 0.0, 0
    s.roomy = chance(s) < 0.15
    s.blink = 0.3 if chance(s) < 0.2 else 0.01
    s.cost_sharing = 1.0 if chance(s) < 0.2 else 0.0
    s.lenient = chance(s) < 0.3
    opened = ruin(s)
    _sort_queue(s)
    keep = _recreate(s, old_faults)
    if keep and faults(s) == old_faults:
        gain = (s.objective - objective) + (s.rounding - rounding)
        gain += s.shaping * s.unevenness - s.move_aversion * (s.moves - old_moves)
        keep = gain >= s.temperature * math.log(1 - chance(s)) - TOLERANCE or beats_best(s)
    elif keep:
        keep = faults(s) < old_faults or (s.best_faults > 0 and faults(s) <= s.best_faults + 2 and chance(s) < 0.02)
    if keep:
        commit(s)
    else:
        roll_back(s)
    if opened != NOWHERE:
        retire(s, opened)


@inline
def _sort_queue(s: SearchState) -> None:
    """Largest first, with more or less noise."""
    noise = 0.2 if chance(s) < 0.6 else 1e6 if chance(s) < 0.5 else 2.0
    for k in range(s.queue_count if s.queue_count < 2000 else 0):
        copy = s.queue[k]
        rank, at = (s.bulk[s.copy_item[copy]] + 1e-9) * (1 + noise * chance(s) ** 4), k
        while at and s.rank[at - 1] < rank:
            s.queue[at], s.rank[at] = s.queue[at - 1], s.rank[at - 1]
            at -= 1
        s.queue[at], s.rank[at] = copy, rank
        s.work += 10 + k - at


@inline
def _recreate(s: SearchState, old_faults: int) -> bool:
    """False if it gave up half way."""
    ejections, retries, at_a_loss = below(s, 2) * below(s, 6), s.queue_count, chance(s) < 0.2
    if chance(s) < 0.2:
        _refill(s, at_a_loss)
    k = 0
    while k < s.queue_count:
        copy, k = s.queue[k], k + 1
        if s.where[copy] != NOWHERE:
            continue
        item = s.copy_item[copy]
        is_extra = s.placed[item] >= s.minimum[item]
        host = best_host(s, item)
        if is_extra and (chance(s) < 0.1 or (host != NOWHERE and s.marginal_gain < 0 and not at_a_loss)):
            continue
        if ejections and (host == NOWHERE or (s.held[host] == 0 and s.marginal_gain < 0 and chance(s) < 0.5)):
            ejections -= 1
            host = _eject_for(s, item, host)
        if host != NOWHERE:
            relocate(s, copy, host)
        elif retries and s.tallied_start[item] < s.tallied_start[item + 1] and s.queue_count < len(s.queue):
            retries -= 1
            enqueue(s, copy)
        elif not (is_extra or old_faults or s.optional[s.item_service[item]]):
            return False
    for k in range(s.queue_count):
        service = s.item_service[s.copy_item[s.queue[k]]]
        if s.optional[service] and s.service_short[service] and s.service_placed[service]:
            drop_service(s, service)
    _refill(s, at_a_loss)
    return True


@inner
def _refill(s: SearchState, at_a_loss: bool) -> None:
    for _ in range(min(s.waiting_count, below(s, 5))):
        if s.waiting_count:
            service = s.item_service[s.copy_item[s.waiting[below(s, s.waiting_count)]]]
            if s.service_placed[service] == 0 or s.service_short[service] == 0:
                admit(s, service, at_a_loss)


@inner
def _eject_for(s: SearchState, item: int, otherwise: int) -> int:
    """Make room on some host by queueing its copies, the small and the cheap first."""
    for _ in range(16 if s.active_count else 0):
        host: int = s.active[below(s, s.active_count)]
        if not (s.held[host] and is_eligible(s, item, host) and fits_alone(s, item, host)):
            continue
        while not (has_room(s, item, host) and is_legal(s, item, host)):
            if not s.held[host] or s.queue_count == len(s.queue):
                return otherwise
            victim, lightest, copy = NOWHERE, math.inf, s.head[host]
            while copy != NOWHERE:
                other = s.copy_item[copy]
                heft = (s.bulk[other] + 1e-9) * chance(s) * (1 if s.value[other] < s.value[item] else 4)
                if heft < lightest:
                    victim, lightest = copy, heft
                copy = s.after[copy]
                s.work += 8
            enqueue(s, victim)
        return host
    return otherwise
