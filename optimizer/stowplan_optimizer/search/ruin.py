"""The ruin step of ruin and recreate: ways to take a few related copies off their hosts and queue them."""

from stowplan_optimizer.instance import NOWHERE, Ints
from stowplan_optimizer.jit import inline, inner
from stowplan_optimizer.search.basics import below, chance
from stowplan_optimizer.search.insertion import drop_service
from stowplan_optimizer.search.journal import activate, relocate
from stowplan_optimizer.search.moves import is_staying
from stowplan_optimizer.search.state import SearchState

MOST_RELATED = 24  # copies of one service or rule that are taken at once


@inner
def ruin(s: SearchState) -> int:
    """Returns a host that was opened for the occasion, or NOWHERE."""
    way, copy, opened = below(s, 16), below(s, len(s.where)), NOWHERE
    service = s.item_service[s.copy_item[copy]]
    if s.broken and way < 8:
        _take_rule(s, _broken_rule(s))
    elif s.waiting_count and (way < 6 or (s.missing and way < 12)):
        _queue_unplaced(s)
    elif way == 6 and s.optional[service]:
        drop_service(s, service)
    elif way in (7, 8) and s.moves:
        _send_home(s)
    elif way == 9:
        _take_related(s, s.copy_item[copy])
    elif way in (10, 11, 12):
        opened = _open_spare(s) if way == 10 else NOWHERE
        for _ in range(1 + below(s, 2) * below(s, 4)):
            _thin_out(s, _emptier_host(s), 1.0)
    for _ in range(below(s, 3) + 2 * (s.queue_count == 0)):
        if s.active_count:
            host = s.active[below(s, s.active_count)]
            _thin_out(s, host, (1 + below(s, 4)) / (s.held[host] + 0.5))
    return opened


@inner
def enqueue(s: SearchState, copy: int) -> None:
    if s.queue_count < len(s.queue):
        relocate(s, copy, NOWHERE)
        s.queue[s.queue_count] = copy
        s.queue_count += 1


@inner
def _thin_out(s: SearchState, host: int, share: float) -> None:
    copy = s.head[host] if host != NOWHERE else NOWHERE
    while copy != NOWHERE:
        following = s.after[copy]
        if chance(s) < share:
            enqueue(s, copy)
        copy = following


@inline
def _emptier_host(s: SearchState) -> int:
    if not s.active_count:
        return NOWHERE
    host: int = s.active[below(s, s.active_count)]
    for _ in range(below(s, 8)):
        other = s.active[below(s, s.active_count)]
        if s.held[other] and s.filled[other] * s.host_cost[host] < s.filled[host] * s.host_cost[other]:
            host = other
    return host


@inline
def _open_spare(s: SearchState) -> int:
    for _ in range(8):
        run = below(s, len(s.spare_count))
        if s.spare_count[run]:
            host: int = s.spare[s.run_start[run] + s.spare_count[run] - 1]
            activate(s, host)
            s.prepaid[host] = True
            return host
    return NOWHERE


@inline
def _queue_unplaced(s: SearchState) -> None:
    """Queue a copy that is nowhere, with all that its service lacks; a required one if there is any."""
    copy = s.waiting[below(s, s.waiting_count)]
    for _ in range(32 if s.missing else 0):
        item = s.copy_item[copy]
        if s.placed[item] < s.minimum[item] and not s.optional[s.item_service[item]]:
            break
        copy = s.waiting[below(s, s.waiting_count)]
    service = s.item_service[s.copy_item[copy]]
    if not (s.optional[service] and s.service_short[service]):
        enqueue(s, copy)
        return
    for item in range(s.service_start[service], s.service_start[service + 1]):
        for copy in range(s.copy_start[item], s.copy_start[item] + s.minimum[item]):
            enqueue(s, copy)


@inline
def _send_home(s: SearchState) -> None:
    """Take a copy that has moved, and some of those that have come to a home of its item."""
    for _ in range(32):
        copy = below(s, len(s.where))
        item = s.copy_item[copy]
        s.work += 10
        if s.where[copy] == NOWHERE or not s.running[item] or is_staying(s, copy):
            continue
        first, count = s.home_start[item], s.home_start[item + 1] - s.home_start[item]
        offset = below(s, count)
        for k in range(min(count, 64)):
            home = first + (offset + k) % count
            host = s.home_host[home]
            if s.home_now[home] < s.home_copies[home] and s.held[host]:
                enqueue(s, copy)
                guest = s.head[host]
                while guest != NOWHERE:
                    following = s.after[guest]
                    if not is_staying(s, guest) and chance(s) < 0.5:
                        enqueue(s, guest)
                    guest = following
                return


@inline
def _broken_rule(s: SearchState) -> int:
    rule = below(s, len(s.rule_broken))
    while not s.rule_broken[rule]:
        rule = (rule + 1) % len(s.rule_broken)
        s.work += 2
    return rule


@inline
def _take_related(s: SearchState, item: int) -> None:
    rules = s.tallied_start[item + 1] - s.tallied_start[item]
    if rules and chance(s) < 0.7:
        _take_rule(s, s.tallied_parts[s.tallied_start[item] + below(s, rules)] >> 2)
    else:
        service = s.item_service[item]
        _take_some(s, s.copy_start[s.service_start[service]], s.copy_start[s.service_start[service + 1]], 1.0)


@inner
def _take_rule(s: SearchState, rule: int) -> None:
    share = 1.0 if chance(s) < 0.5 else chance(s)
    _take_side(s, s.subject_start, s.subject_items, rule, share)
    _take_side(s, s.counted_start, s.counted_items, rule, share * below(s, 2))


@inline
def _take_side(s: SearchState, start: Ints, items: Ints, rule: int, share: float) -> None:
    count = start[rule + 1] - start[rule]
    for k in range(start[rule], start[rule + 1]):
        _take_some(s, s.copy_start[items[k]], s.copy_start[items[k] + 1], share * min(1.0, MOST_RELATED / count))


@inner
def _take_some(s: SearchState, first: int, end: int, share: float) -> None:
    if chance(s) < 0.9:  # Now and then all of them: a large group that keeps together can move in no other way.
        share *= min(1.0, MOST_RELATED / (end - first))
    for copy in range(first, end):
        if s.where[copy] != NOWHERE and chance(s) < share:
            enqueue(s, copy)
    s.work += 4 * (end - first)
