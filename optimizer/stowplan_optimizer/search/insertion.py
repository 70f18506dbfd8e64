"""Finds the best host for one copy, and places or drops whole services."""

import math

from stowplan_optimizer.instance import NOWHERE, Ints
from stowplan_optimizer.jit import inline, inner, lean_kernel
from stowplan_optimizer.search.basics import below, chance
from stowplan_optimizer.search.capacity import alignment, count_fire_ups, has_room, size_row
from stowplan_optimizer.search.ledger import is_legal, relocate
from stowplan_optimizer.search.moves import is_eligible, nearest_source, would_stay
from stowplan_optimizer.search.rules import discord, faults
from stowplan_optimizer.search.state import State

MOST_BERTHS = 8  # of an item's vacant berths, how many are tried
BERTHS, ACTIVE, SPARES, ALL_ACTIVE = 0, 1, 2, 3  # the stages of looking for a host
NO_SCORE = -math.inf


@inner
def best_host(s: State, item: int) -> int:
    """Looks at the item's vacant berths, then at active hosts, then at spare ones. Sets `quote`."""
    faults(s)
    best, best_score, best_discord, quote = NOWHERE, NO_SCORE, 2**31, 0.0
    has_rules = s.tallied_start[item] < s.tallied_start[item + 1]
    berths = s.berth_start[item + 1] - s.berth_start[item]
    for stage in range(ALL_ACTIVE + 1):
        count = berths if stage == BERTHS else len(s.spare_count) if stage == SPARES else s.active_count
        if best != NOWHERE and not has_rules and _is_settled(s, item, stage, quote):
            break
        if stage == ALL_ACTIVE and (best != NOWHERE or count <= s.horizon):
            break
        k, patience = below(s, count), MOST_BERTHS if stage == BERTHS else count if stage == SPARES else s.patience
        is_glance = stage == ACTIVE and count > s.horizon
        for looked in range(s.horizon if is_glance else count):
            if is_glance and looked == s.horizon // 2:
                k = count - looked - 1  # The hosts opened last are the likeliest to have room.
            k = k + 1 if k + 1 < count else 0
            host = _spare_of(s, k) if stage == SPARES else _vacant_berth(s, item, k) if stage == BERTHS else s.active[k]
            s.work += 8
            if host == NOWHERE or not has_room(s, item, host) or not is_eligible(s, item, host):
                continue
            score = _score(s, item, host)
            clash = discord(s, item, host) if has_rules else 0
            if score == NO_SCORE or (clash > 0 and not s.lenient) or chance(s) < s.blink:
                continue
            if (clash < best_discord or (clash == best_discord and score > best_score)) and is_legal(s, item, host):
                best, best_score, best_discord, quote = host, score, clash, s.quote
            patience -= best != NOWHERE
            if patience == 0:
                break
    s.quote = quote
    return best


@inner
def drop_service(s: State, service: int) -> None:
    for copy in range(s.copy_start[s.service_start[service]], s.copy_start[s.service_start[service + 1]]):
        if s.where[copy] != NOWHERE:
            relocate(s, copy, NOWHERE)


@inner
def admit(s: State, service: int, at_a_loss: bool) -> None:
    """Bring a service to its minimum and add the extras that pay. An optional one that fails or loses is left out."""
    worth = s.penalty[service]
    is_new = s.service_placed[service] == 0
    # Two tries for the minimum, since an affinity may want another item first.
    for stage in range(3):
        before = s.service_placed[service]
        for item in range(s.service_start[service], s.service_start[service + 1]):
            for copy in range(s.copy_start[item], s.copy_start[item + 1]):
                if stage < 2 and s.placed[item] >= s.minimum[item]:
                    break
                s.work += 2
                if s.where[copy] != NOWHERE:
                    continue
                host = best_host(s, item)
                if host == NOWHERE or (stage == 2 and s.quote < 0 and not at_a_loss):
                    break
                worth += s.quote
                relocate(s, copy, host)
            if s.placed[item] < s.minimum[item] and s.optional[service] and not _has_tallies(s, item):
                drop_service(s, service)
                return
        if s.service_short[service] and (stage == 1 or before == s.service_placed[service]):
            break
    if s.optional[service] and (s.service_short[service] or (is_new and worth < 0 and not at_a_loss)):
        drop_service(s, service)


@lean_kernel
def populate(s: State, copies: Ints, services: Ints) -> None:
    """Place these copies as far as minimums ask for them, then admit these services."""
    for copy in copies:
        item = s.copy_item[copy]
        if s.where[copy] == NOWHERE and s.placed[item] < s.minimum[item]:
            relocate(s, copy, best_host(s, item))
    for service in services:
        admit(s, service, False)


@inline
def _has_tallies(s: State, item: int) -> bool:
    return bool(s.tallied_start[item] < s.tallied_start[item + 1])


@inline
def _is_settled(s: State, item: int, stage: int, quote: float) -> bool:
    """Whether no host of this stage or a later one can beat what was found."""
    if s.variant_row[item] != NOWHERE or s.fire_up_cost or len(s.distance_weight):
        return False
    return bool(quote >= s.value[item] - (s.move_cost[item] if stage >= SPARES and s.running[item] else 0.0))


@inline
def _vacant_berth(s: State, item: int, k: int) -> int:
    berth = s.berth_start[item] + k
    host: int = s.berth_host[berth]
    reachable = s.active_at[host] != NOWHERE or s.spare_at[host] != NOWHERE
    return host if reachable and s.berth_now[berth] < s.berth_copies[berth] else NOWHERE


@inline
def _spare_of(s: State, run: int) -> int:
    return int(s.spare[s.run_start[run] + s.spare_count[run] - 1]) if s.spare_count[run] else NOWHERE


@inline
def _score(s: State, item: int, host: int) -> float:
    row = size_row(s, item, host)
    s.quote, bias = s.value[row], 0.0
    if s.running[item]:
        moves = int(s.placed[item] < s.running[item]) - would_stay(s, item, host)
        if moves > 0 and s.moves >= s.max_moves:
            return NO_SCORE
        if moves:
            s.quote -= moves * s.move_cost[item] * nearest_source(s, item, host)
            bias -= 4 * moves * s.nudge
    if s.fire_up_cost:
        s.quote -= s.fire_up_cost * (count_fire_ups(s, host, item) - s.fire_ups[host])
    if s.held[host] == 0 and not s.prepaid[host]:
        s.quote -= s.host_cost[host]
        # Short of the whole cost, so that of two hosts that the copy hardly fills the cheaper wins.
        bias += s.thrift * s.host_cost[host] * max(0.0, 0.999 - s.bulk[row] / s.volume[host])
    s.work += 20 + s.dimensions // 2
    if s.roomy:
        fit = alignment(s, row, host) / (s.bulk[row] + 1e-12)
        return float(s.quote + bias + s.nudge * fit / (1 + abs(fit)))
    return float(s.quote + bias + s.nudge * min(2.0, (s.filled[host] + s.bulk[row]) / s.volume[host]))
