"""Removes overload by moving and swapping copies between the active hosts. A *trade* is one such move or swap.

A host's *violation* is its overload, with a weight for each dimension. Where no trade lowers the total, the weights of
the overloaded dimensions rise (Morris's breakout method) until it pays to pass the overload on to another host. One
scan finds both the least rise that is enough and its trade.
"""

import math

from stowplan_optimizer.instance import NOWHERE
from stowplan_optimizer.jit import inline, inner, lean_kernel
from stowplan_optimizer.search.basics import below, chance, unlist
from stowplan_optimizer.search.capacity import fits_alone, overload, size_row, violation_after
from stowplan_optimizer.search.journal import relocate
from stowplan_optimizer.search.moves import is_eligible, is_staying, would_stay
from stowplan_optimizer.search.rules import faults, keeps_domain_limits, keeps_local_limits
from stowplan_optimizer.search.state import SearchState

HEAVIEST = 1e9  # a weight's greatest multiple of its scale


@lean_kernel
def repair(s: SearchState, work: int) -> bool:
    """Whether all overload is gone within this much work. If not, another call goes on from there."""
    end = s.work + work
    while s.overloaded_count and s.work < end:
        host = s.overloaded[below(s, s.overloaded_count)]
        _find_trade(s, host)
        if s.boost > 1:
            _raise_weights(s, host)
        if s.going != NOWHERE:
            relocate(s, s.going, s.partner)
            if s.coming != NOWHERE:
                relocate(s, s.coming, host)
            update_violation(s, s.partner)
        update_violation(s, host)
    return s.overloaded_count == 0


@inner
def update_violation(s: SearchState, host: int) -> None:
    s.violation[host] = violation_after(s, host, NOWHERE, NOWHERE)
    if s.violation[host] > 0 and s.overloaded_at[host] == NOWHERE:
        s.overloaded[s.overloaded_count], s.overloaded_at[host] = host, s.overloaded_count
        s.overloaded_count += 1
    elif s.violation[host] == 0 and s.overloaded_at[host] != NOWHERE:
        s.overloaded_count -= 1
        unlist(s.overloaded, s.overloaded_at, host, s.overloaded_count)


@inline
def _raise_weights(s: SearchState, host: int) -> None:
    growth = s.boost * (1 + s.growth * chance(s))
    for d in range(s.dimensions):
        if overload(s, host, d) > 0:
            s.weight[host, d] = min(s.weight[host, d] * growth, HEAVIEST * s.scale[d])
    s.weight_rises += 1
    if s.weight_rises >= s.active_count:
        s.weight_rises = 0
        for k in range(s.active_count):
            other = s.active[k]
            for d in range(s.dimensions):
                s.weight[other, d] += s.decay * (s.scale[d] - s.weight[other, d])
            if s.violation[other] > 0:
                s.violation[other] = violation_after(s, other, NOWHERE, NOWHERE)
        s.work += s.active_count * (2 + s.dimensions)


@inline
def _worst_dimension(s: SearchState, host: int, row: int) -> int:
    worst, most = 0, -math.inf
    for d in range(s.dimensions):
        excess = (s.size[row, d] - s.free[host, d]) * s.weight[host, d]
        if excess > most:
            worst, most = d, excess
    return worst


@inline
def _find_trade(s: SearchState, host: int) -> None:
    """Scan other hosts for the best trade. The longer the scan has run, the smaller the gain at which it stops."""
    s.going, s.boost, s.gain = NOWHERE, s.most_boost, 1e-9 * s.violation[host]
    count, copy = 0, s.head[host]
    while copy != NOWHERE:
        rest = violation_after(s, host, NOWHERE, s.copy_item[copy])
        if rest < s.violation[host]:
            at = below(s, count + 1)
            s.ours[count], s.our_relief[count] = s.ours[at], s.our_relief[at]
            s.ours[at], s.our_relief[at] = copy, s.violation[host] - rest
            count += 1
        copy = s.after[copy]
    s.work += 100 + s.held[host] * (10 + s.dimensions // 2)
    worst, began = _worst_dimension(s, host, NOWHERE), s.work
    cursor = below(s, s.active_count)
    for _ in range(s.active_count):
        cursor = cursor + 1 if cursor + 1 < s.active_count else 0
        if s.active[cursor] != host:
            _try_partner(s, host, s.active[cursor], min(count, s.breadth), worst)
        spent = (s.work - began) / s.reach
        if spent > 1 or (s.boost == 1 and s.gain >= s.violation[host] * (1 - 1e-9) * (1 - 4 * spent)):
            break


@inner
def _try_partner(s: SearchState, host: int, partner: int, count: int, worst: int) -> None:
    """A trade gains `boost * relief - cost`: the host's relief, less the partner's new violation and move penalties."""
    theirs, violation, our_weight = _list_offers(s, host, partner, worst), s.violation[host], s.weight[host, worst]
    for k in range(count):
        going, most_relief = s.ours[k], s.our_relief[k]
        item = s.copy_item[going]
        base = -s.violation[partner]
        if s.move_penalty and s.running[item]:
            base += s.move_penalty * (int(is_staying(s, going)) - would_stay(s, item, partner))
        if s.boost * most_relief - base <= s.gain or not is_eligible(s, item, partner):
            continue
        row = size_row(s, item, partner)
        d = _worst_dimension(s, partner, row)
        # Two dimensions, one for each host, bound the gain of a swap and dismiss nearly all.
        lack, weight = s.size[row, d] - s.free[partner, d], s.weight[partner, d]
        left = -s.free[host, worst] - s.size[size_row(s, item, host), worst]
        s.work += 25 + 2 * s.dimensions + 3 * theirs
        for j in range(theirs):
            relief = min(violation - our_weight * (left + s.their_sizes[j]), most_relief)
            cost = base + s.their_penalties[j]
            if s.boost * relief - cost - weight * max(lack - s.size[s.their_rows[j], d], 0.0) <= s.gain:
                continue
            coming = s.theirs[j]
            other = s.copy_item[coming] if coming != NOWHERE else NOWHERE
            s.work += 25 + s.dimensions
            cost += violation_after(s, partner, item, other)
            if other == item or s.boost * relief - cost <= s.gain:
                continue
            relief = violation - violation_after(s, host, other, item)
            s.work += 15 + s.dimensions
            if s.boost * relief - cost > s.gain and _may_trade(s, going, coming, partner):
                s.going, s.coming, s.partner = going, coming, partner
                # An even trade needs a rise too, or it could go back and forth for ever.
                s.boost = cost / relief + 2e-9 if cost > relief * (1 - 1e-9) > 0 else 1.0
                s.gain = max(relief - cost, 0.0) + 1e-9 * s.boost * violation


@inline
def _list_offers(s: SearchState, host: int, partner: int, worst: int) -> int:
    """What the partner could give in return: first nothing, then each of its copies."""
    s.theirs[0], s.their_rows[0], s.their_penalties[0], s.their_sizes[0] = NOWHERE, NOWHERE, 0.0, 0.0
    count, copy = 1, s.head[partner]
    while copy != NOWHERE:
        item = s.copy_item[copy]
        s.theirs[count], s.their_rows[count], s.their_penalties[count] = copy, size_row(s, item, partner), 0.0
        s.their_sizes[count] = s.size[size_row(s, item, host), worst]
        if s.move_penalty and s.running[item]:
            s.their_penalties[count] = (
                s.move_penalty if is_staying(s, copy) else -s.move_penalty * would_stay(s, item, host)
            )
        count, copy = count + 1, s.after[copy]
    s.work += 10 + 8 * count
    return count


@inner
def _may_trade(s: SearchState, going: int, coming: int, partner: int) -> bool:
    host, item = s.where[going], s.copy_item[going]
    s.work += 30 + s.dimensions
    if not (fits_alone(s, item, partner) and keeps_local_limits(s, item, partner, coming)):
        return False
    tallies = s.tallied_start[item + 1] - s.tallied_start[item]
    other = s.copy_item[coming] if coming != NOWHERE else NOWHERE
    if other != NOWHERE:
        if not (is_eligible(s, other, host) and fits_alone(s, other, host)):
            return False
        if not keeps_local_limits(s, other, host, going):
            return False
        tallies += s.tallied_start[other + 1] - s.tallied_start[other]
    if not tallies and s.moves + 2 <= s.max_moves:
        return True
    # Rules over domains, and the cap on moves, are easiest to judge by trying.
    old_faults = faults(s)
    relocate(s, going, NOWHERE)
    allowed = True
    if coming != NOWHERE:
        relocate(s, coming, NOWHERE)
        allowed = keeps_domain_limits(s, other, host)
        relocate(s, coming, host)
    allowed = allowed and keeps_domain_limits(s, item, partner)
    relocate(s, going, partner)
    allowed = allowed and faults(s) <= old_faults
    relocate(s, going, host)
    if coming != NOWHERE:
        relocate(s, coming, partner)
    return allowed
