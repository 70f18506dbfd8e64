"""Counts and prices moves. Copies are equal, so a copy stays if it is on a berth of its item that is not overfull."""

from stowplan_optimizer.instance import NOWHERE, Ints
from stowplan_optimizer.jit import inline, inner
from stowplan_optimizer.search.basics import find
from stowplan_optimizer.search.state import State


@inline
def berth_of(s: State, item: int, host: int) -> int:
    return find(s.berth_host, s.berth_start[item], s.berth_start[item + 1], host)


@inline
def would_stay(s: State, item: int, host: int) -> bool:
    """Whether one more copy on this host counts as one that stayed."""
    berth = berth_of(s, item, host)
    return berth != NOWHERE and bool(s.berth_now[berth] < s.berth_copies[berth])


@inline
def is_staying(s: State, copy: int) -> bool:
    berth = s.copy_berth[copy]
    return bool(berth != NOWHERE and s.berth_now[berth] <= s.berth_copies[berth])


@inline
def item_moves(s: State, item: int) -> int:
    return int(min(s.running[item], s.placed[item]) - s.stays[item])


@inline
def is_eligible(s: State, item: int, host: int) -> bool:
    return bool(s.allowed[s.allowed_row[item], host] or (s.may_stay[item] and would_stay(s, item, host)))


@inline
def nearest_source(s: State, item: int, host: int) -> float:
    """The distance to the host from the nearest berth that a copy has left."""
    if not len(s.distance_weight):
        return 1.0
    nearest = 1e300
    for berth in range(s.berth_start[item], s.berth_start[item + 1]):
        if s.berth_now[berth] < s.berth_copies[berth]:
            nearest = min(nearest, _distance(s, s.berth_host[berth], host))
    return nearest


@inner
def distance_moved(s: State, item: int) -> float:
    """By a greedy matching of berths left to hosts reached. It can overstate; answers are priced exactly later."""
    sources = targets = 0
    for berth in range(s.berth_start[item], s.berth_start[item + 1]):
        for _ in range(s.berth_copies[berth] - s.berth_now[berth]):
            s.sources[sources] = s.berth_host[berth]
            sources += 1
        for _ in range(s.berth_now[berth] - s.berth_copies[berth]):
            s.targets[targets] = s.berth_host[berth]
            targets += 1
    for copy in range(s.copy_start[item], s.copy_start[item + 1]):
        if s.where[copy] != NOWHERE and s.copy_berth[copy] == NOWHERE:
            s.targets[targets] = s.where[copy]
            targets += 1
    s.work += 4 * (sources * targets + s.copy_start[item + 1] - s.copy_start[item])
    if sources < targets:
        return _match(s, s.sources, sources, s.targets, targets)
    return _match(s, s.targets, targets, s.sources, sources)


@inline
def _distance(s: State, source: int, target: int) -> float:
    distance = 1.0
    for label in range(len(s.distance_weight)):
        distance += s.distance_weight[label] * (s.distance_label[label, source] != s.distance_label[label, target])
    return distance


@inline
def _match(s: State, few: Ints, few_count: int, many: Ints, many_count: int) -> float:
    """Hosts with a partner that is as near as can be go first, so that no other takes it from them."""
    total = 0.0
    for farthest in (1.0, 1e300):
        for k in range(few_count):
            if few[k] == NOWHERE:
                continue
            nearest, partner = 1e300, 0
            for other in range(many_count):
                distance = _distance(s, few[k], many[other])
                if distance < nearest:
                    nearest, partner = distance, other
            if nearest <= farthest:
                total, many_count = total + nearest, many_count - 1
                few[k], many[partner] = NOWHERE, many[many_count]
    return total
