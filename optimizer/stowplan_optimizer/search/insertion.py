"""Finds the best host for one copy, and places or drops whole services."""

import math

from stowplan_optimizer.instance import NOWHERE, Ints
from stowplan_optimizer.jit import inline, inner, lean_kernel
from stowplan_optimizer.search.basics import below, chance
from stowplan_optimizer.search.capacity import alignment, count_fire_ups, has_room, size_row
from stowplan_optimizer.search.journal import is_legal, relocate
from stowplan_optimizer.search.moves import is_eligible, nearest_source, would_stay
from stowplan_optimizer.search.rules import faults, rule_conflicts
from stowplan_optimizer.search.state import SearchState

MOST_HOMES = 8  # of an item's vacant homes, how many are tried
HOMES, ACTIVE, SPARES, ALL_ACTIVE = 0, 1, 2, 3  # the stages of looking for a host
NO_SCORE = -math.inf


@inner
def best_host(s: SearchState, item: int) -> int:
    """Try the item's vacant homes, then active hosts, then spare ones. Sets `marginal_gain`."""
    faults(s)
    best, best_score, best_conflicts, marginal_gain = NOWHERE, NO_SCORE, 2**31, 0.0
    has_rules = s.tallied_start[item] < s.tallied_start[item + 1]
    homes = s.home_start[item + 1] - s.home_start[item]
    for stage in range(ALL_ACTIVE + 1):
        count = homes if stage == HOMES else len(s.spare_count) if stage == SPARES else s.active_count
        if best != NOWHERE and not has_rules and _is_settled(s, item, stage, marginal_gain):
            break
        if stage == ALL_ACTIVE and (best != NOWHERE or count <= s.horizon):
            break
        k, patience = below(s, count), MOST_HOMES if stage == HOMES else count if stage == SPARES else s.patience
        is_partial = stage == ACTIVE and count > s.horizon
        for looked in range(s.horizon if is_partial else count):
            if is_partial and looked == s.horizon // 2:
                k = count - looked - 1  # The hosts opened last are the likeliest to have room.
            k = k + 1 if k + 1 < count else 0
            host = _spare_of(s, k) if stage == SPARES else _vacant_home(s, item, k) if stage == HOMES else s.active[k]
            s.work += 8
            if host == NOWHERE or not has_room(s, item, host) or not is_eligible(s, item, host):
                continue
            score = _score(s, item, host)
            conflicts = rule_conflicts(s, item, host) if has_rules else 0
            if score == NO_SCORE or (conflicts > 0 and not s.lenient) or chance(s) < s.blink:
                continue
            if (conflicts < best_conflicts or (conflicts == best_conflicts and score > best_score)) and is_legal(
                s, item, host
            ):
                best, best_score, best_conflicts, marginal_gain = host, score, conflicts, s.marginal_gain
            patience -= best != NOWHERE
            if patience == 0:
                break
    s.marginal_gain = marginal_gain
    return best


@inner
def drop_service(s: SearchState, service: int) -> None:
    for copy in range(s.copy_start[s.service_start[service]], s.copy_start[s.service_start[service + 1]]):
        if s.where[copy] != NOWHERE:
            relocate(s, copy, NOWHERE)


@inner
def admit(s: SearchState, service: int, at_a_loss: bool) -> None:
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
                if host == NOWHERE or (stage == 2 and s.marginal_gain < 0 and not at_a_loss):
                    break
                worth += s.marginal_gain
                relocate(s, copy, host)
            if s.placed[item] < s.minimum[item] and s.optional[service] and not _has_tallies(s, item):
                drop_service(s, service)
                return
        if s.service_short[service] and (stage == 1 or before == s.service_placed[service]):
            break
    if s.optional[service] and (s.service_short[service] or (is_new and worth < 0 and not at_a_loss)):
        drop_service(s, service)


@lean_kernel
def populate(s: SearchState, copies: Ints, services: Ints) -> None:
    """Place these copies as far as minimums ask for them, then admit these services."""
    for copy in copies:
        item = s.copy_item[copy]
        if s.where[copy] == NOWHERE and s.placed[item] < s.minimum[item]:
            relocate(s, copy, best_host(s, item))
    for service in services:
        admit(s, service, False)


@inline
def _has_tallies(s: SearchState, item: int) -> bool:
    return bool(s.tallied_start[item] < s.tallied_start[item + 1])


@inline
def _is_settled(s: SearchState, item: int, stage: int, marginal_gain: float) -> bool:
    """Whether no host of this stage or a later one can beat what was found."""
    if s.variant_row[item] != NOWHERE or s.fire_up_cost or len(s.distance_weight):
        return False
    return bool(marginal_gain >= s.value[item] - (s.move_cost[item] if stage >= SPARES and s.running[item] else 0.0))


@inline
def _vacant_home(s: SearchState, item: int, k: int) -> int:
    home = s.home_start[item] + k
    host: int = s.home_host[home]
    reachable = s.active_at[host] != NOWHERE or s.spare_at[host] != NOWHERE
    return host if reachable and s.home_now[home] < s.home_copies[home] else NOWHERE


@inline
def _spare_of(s: SearchState, run: int) -> int:
    return int(s.spare[s.run_start[run] + s.spare_count[run] - 1]) if s.spare_count[run] else NOWHERE


@inline
def _score(s: SearchState, item: int, host: int) -> float:
    row = size_row(s, item, host)
    s.marginal_gain, bias = s.value[row], 0.0
    if s.running[item]:
        moves = int(s.placed[item] < s.running[item]) - would_stay(s, item, host)
        if moves > 0 and s.moves >= s.max_moves:
            return NO_SCORE
        if moves:
            s.marginal_gain -= moves * s.move_cost[item] * nearest_source(s, item, host)
            bias -= 4 * moves * s.tie_break
    if s.fire_up_cost:
        s.marginal_gain -= s.fire_up_cost * (count_fire_ups(s, host, item) - s.fire_ups[host])
    if s.held[host] == 0 and not s.prepaid[host]:
        s.marginal_gain -= s.host_cost[host]
        # Short of the whole cost, so that of two hosts that the copy hardly fills the cheaper wins.
        bias += s.cost_sharing * s.host_cost[host] * max(0.0, 0.999 - s.bulk[row] / s.volume[host])
    s.work += 20 + s.dimensions // 2
    if s.roomy:
        fit = alignment(s, row, host) / (s.bulk[row] + 1e-12)
        return float(s.marginal_gain + bias + s.tie_break * fit / (1 + abs(fit)))
    return float(s.marginal_gain + bias + s.tie_break * min(2.0, (s.filled[host] + s.bulk[row]) / s.volume[host]))
