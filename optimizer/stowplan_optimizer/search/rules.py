"""Checks limits, spreads and affinities as the local search changes the placement.

Taking a copy away never breaks a limit, so limits are kept at all times. It can break a spread or an affinity, so those
may be broken for a while, and the state counts by how much.
"""

from stowplan_optimizer.instance import NOWHERE, Ints, RuleKind
from stowplan_optimizer.jit import inline, inner
from stowplan_optimizer.search.basics import find
from stowplan_optimizer.search.model import COUNTED, SUBJECT
from stowplan_optimizer.search.state import SearchState

LIMIT = int(RuleKind.LIMIT)
SPREAD = int(RuleKind.SPREAD)
FEW_DOMAINS = 64
SUBJECTS, COUNTS, ANCHORS = 0, 1, 2  # columns of the tally


@inner
def keeps_local_limits(s: SearchState, item: int, host: int, leaving: int) -> bool:
    """Whether the limits over single hosts let `item` in, once the copy `leaving` (or NOWHERE) has gone."""
    if s.local_start[item] == s.local_start[item + 1]:
        return True
    _mark_present(s, host, leaving, 1)
    kept = True
    for k in range(s.local_start[item], s.local_start[item + 1]):
        rule, roles = s.local_parts[k] >> 2, s.local_parts[k] & 3
        s.work += 8
        if not (roles & SUBJECT or _count_present(s, s.subject_start, s.subject_items, rule, host)):
            continue
        counted = _count_present(s, s.counted_start, s.counted_items, rule, host) + (roles >> 1)
        exceeded = counted > s.rule_amount[rule] and s.enforced[s.rule_scope[rule], host]
        if exceeded and not (s.timed and _keeps_limit_over_time(s, rule, roles, item, host)):
            kept, s.refusal = False, s.local_parts[k]
            break
    _mark_present(s, host, leaving, -1)
    return kept


@inline
def obstructs(s: SearchState, copy: int) -> bool:
    """Whether taking a copy away helps against the limit that `keeps_local_limits` last found in the way."""
    rule, item = s.refusal >> 2, s.copy_item[copy]
    if s.refusal & SUBJECT:
        return find(s.counted_items, s.counted_start[rule], s.counted_start[rule + 1], item) != NOWHERE
    return find(s.subject_items, s.subject_start[rule], s.subject_start[rule + 1], item) != NOWHERE


@inner
def keeps_domain_limits(s: SearchState, item: int, host: int) -> bool:
    for k in range(s.tallied_start[item], s.tallied_start[item + 1]):
        rule, roles = s.tallied_parts[k] >> 2, s.tallied_parts[k] & 3
        if s.rule_kind[rule] != LIMIT or not s.enforced[s.rule_scope[rule], host]:
            continue
        cell = s.tally_start[rule] + s.domain[s.rule_scope[rule], host]
        applies = roles & SUBJECT or s.tally[cell, SUBJECTS]
        exceeded = applies and s.tally[cell, COUNTS] + (roles >> 1) > s.rule_amount[rule]
        if exceeded and not (s.timed and _keeps_limit_over_time(s, rule, roles, item, host)):
            return False
    return True


@inner
def rule_conflicts(s: SearchState, item: int, host: int) -> int:
    """How many spreads and affinities a new copy would break; or, if none, minus how many it would help to mend."""
    breaks = mends = 0
    for k in range(s.tallied_start[item], s.tallied_start[item + 1]):
        rule, roles = s.tallied_parts[k] >> 2, s.tallied_parts[k] & 3
        scope = s.rule_scope[rule]
        s.work += 5
        if s.rule_kind[rule] == LIMIT or s.domain[scope, host] == NOWHERE:
            continue
        cell = s.tally_start[rule] + s.domain[scope, host]
        counted = s.tally[cell, COUNTS]
        applies = s.enforced[scope, host] and (roles & SUBJECT or s.tally[cell, SUBJECTS] > 0)
        if s.rule_kind[rule] == SPREAD:
            breaks += applies and counted + (roles >> 1) - s.rule_least[rule] > s.rule_amount[rule]
            mends += roles >= COUNTED and s.rule_broken[rule] > 0 and counted == s.rule_least[rule]
        elif applies and s.tally[cell, ANCHORS] == 0:
            mends += roles == COUNTED
            breaks += roles != COUNTED and (counted < s.rule_total[rule] or counted + (roles >> 1) == 0)
    return breaks if breaks else -mends


@inner
def update_tallies(s: SearchState, item: int, host: int, step: int) -> None:
    for k in range(s.tallied_start[item], s.tallied_start[item + 1]):
        rule, roles = s.tallied_parts[k] >> 2, s.tallied_parts[k] & 3
        domain = s.domain[s.rule_scope[rule], host]
        s.work += 10
        if domain == NOWHERE:
            continue
        cell = s.tally_start[rule] + domain
        s.tally[cell, SUBJECTS] += step * (roles & SUBJECT)
        s.tally[cell, COUNTS] += step * (roles >> 1)
        s.tally[cell, ANCHORS] += step * (roles == COUNTED)
        s.rule_total[rule] += step * (roles >> 1)
        if s.rule_kind[rule] != LIMIT and not s.is_stale[rule]:
            s.is_stale[rule] = True
            s.stale[s.stale_count] = rule
            s.stale_count += 1


@inner
def faults(s: SearchState) -> int:
    """How far the placement is from valid, overload aside."""
    while s.stale_count:
        s.stale_count -= 1
        rule = s.stale[s.stale_count]
        s.is_stale[rule] = False
        s.rule_least[rule] = _least(s, rule)
        s.broken -= s.rule_broken[rule]
        s.rule_broken[rule] = _breach(s, rule)
        s.broken += s.rule_broken[rule]
    return s.missing + s.broken + max(0, s.moves - s.max_moves)


@inline
def _least(s: SearchState, rule: int) -> int:
    first, end = s.tally_start[rule], s.tally_start[rule + 1]
    if s.least_is_zero[rule] or s.rule_total[rule] < end - first:
        return 0
    least: int = s.rule_total[rule]
    for cell in range(first, end):
        least = min(least, s.tally[cell, COUNTS])
    s.work += end - first
    return least


@inline
def _breach(s: SearchState, rule: int) -> int:
    """Summed over the subjects. With few domains, one look at each usually shows that there is none."""
    first, end = s.tally_start[rule], s.tally_start[rule + 1]
    is_suspect = end - first > FEW_DOMAINS
    for cell in range(first, first if is_suspect else end):
        is_suspect |= s.tally[cell, SUBJECTS] > 0 and _excess(s, rule, cell) > 0
        s.work += 3
    if not is_suspect:
        return 0
    breach, scope = 0, s.rule_scope[rule]
    for k in range(s.subject_start[rule], s.subject_start[rule + 1]):
        item = s.subject_items[k]
        s.work += 3 * (s.copy_start[item + 1] - s.copy_start[item])
        for copy in range(s.copy_start[item], s.copy_start[item + 1]):
            host = s.where[copy]
            if host != NOWHERE and s.enforced[scope, host]:
                breach += _excess(s, rule, first + s.domain[scope, host])
    return breach


@inline
def _excess(s: SearchState, rule: int, cell: int) -> int:
    counted = s.tally[cell, COUNTS]
    if s.rule_kind[rule] == SPREAD:
        return int(max(0, counted - s.rule_least[rule] - s.rule_amount[rule]))
    return int(s.tally[cell, ANCHORS] == 0 and (counted == 0 or counted < s.rule_total[rule]))


@inline
def _mark_present(s: SearchState, host: int, leaving: int, step: int) -> None:
    copy, listed = s.head[host], 0
    while copy != NOWHERE:
        if copy != leaving:
            s.present[s.copy_item[copy]] += step
        copy, listed = s.after[copy], listed + 1
    s.work += 3 * listed


@inline
def _count_present(s: SearchState, start: Ints, items: Ints, rule: int, host: int) -> int:
    """How many copies of a rule's side the marked host holds, found through whichever list is shorter."""
    count, low, high = 0, start[rule], start[rule + 1]
    if high - low <= 8 * s.held[host]:
        for k in range(low, high):
            count += s.present[items[k]]
        s.work += high - low
        return count
    copy = s.head[host]
    while copy != NOWHERE:
        item, copy = s.copy_item[copy], s.after[copy]
        # This counts a leaving copy too if it has a sibling here, which errs on the safe side.
        count += s.present[item] > 0 and find(items, low, high, item) != NOWHERE
        s.work += 20
    return count


@inner
def _keeps_limit_over_time(s: SearchState, rule: int, roles: int, item: int, host: int) -> bool:
    moment = s.first_period[item]
    while moment < s.end_period[item]:
        subjects, next_subject = _alive(s, s.subject_start, s.subject_items, rule, host, moment)
        counted, next_counted = _alive(s, s.counted_start, s.counted_items, rule, host, moment)
        if (subjects or roles & SUBJECT) and counted + (roles >> 1) > s.rule_amount[rule]:
            return False
        moment = min(next_subject, next_counted)
    return True


@inline
def _alive(s: SearchState, start: Ints, items: Ints, rule: int, host: int, moment: int) -> tuple[int, int]:
    """How many copies of a rule's side are in the host's domain at a moment, and when the next one starts."""
    alive, upcoming, scope = 0, 2**31, s.rule_scope[rule]
    for k in range(start[rule], start[rule + 1]):
        item = items[k]
        for copy in range(s.copy_start[item], s.copy_start[item + 1]):
            s.work += 3
            if s.where[copy] != NOWHERE and s.domain[scope, s.where[copy]] == s.domain[scope, host]:
                alive += s.first_period[item] <= moment < s.end_period[item]
                if s.first_period[item] > moment:
                    upcoming = min(upcoming, s.first_period[item])
    return alive, upcoming
