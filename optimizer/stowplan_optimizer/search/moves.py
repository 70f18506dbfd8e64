"""Counts and prices moves.

Copies of an item are interchangeable. So a copy counts as staying if its host is a *home* of the item (a host where it
runs now) and holds no more copies of the item than it does now.
"""

from stowplan_optimizer.instance import NOWHERE, Ints
from stowplan_optimizer.jit import inline, inner
from stowplan_optimizer.search.basics import find
from stowplan_optimizer.search.state import SearchState


@inline
def home_of(s: SearchState, item: int, host: int) -> int:
    return find(s.home_host, s.home_start[item], s.home_start[item + 1], host)


@inline
def would_stay(s: SearchState, item: int, host: int) -> bool:
    """Whether one more copy on this host counts as one that stayed."""
    home = home_of(s, item, host)
    return home != NOWHERE and bool(s.home_now[home] < s.home_copies[home])


@inline
def is_staying(s: SearchState, copy: int) -> bool:
    home = s.copy_home[copy]
    return bool(home != NOWHERE and s.home_now[home] <= s.home_copies[home])


@inline
def item_moves(s: SearchState, item: int) -> int:
    return int(min(s.running[item], s.placed[item]) - s.stays[item])


@inline
def is_eligible(s: SearchState, item: int, host: int) -> bool:
    return bool(s.allowed[s.allowed_row[item], host] or (s.may_stay[item] and would_stay(s, item, host)))


@inline
def nearest_source(s: SearchState, item: int, host: int) -> float:
    """The distance to the host from the nearest home that a copy has left."""
    if not len(s.distance_weight):
        return 1.0
    nearest = 1e300
    for home in range(s.home_start[item], s.home_start[item + 1]):
        if s.home_now[home] < s.home_copies[home]:
            nearest = min(nearest, _distance(s, s.home_host[home], host))
    return nearest


@inner
def distance_moved(s: SearchState, item: int) -> float:
    """By a greedy matching of homes left to hosts reached. It can overstate; answers are priced exactly later."""
    sources = targets = 0
    for home in range(s.home_start[item], s.home_start[item + 1]):
        for _ in range(s.home_copies[home] - s.home_now[home]):
            s.sources[sources] = s.home_host[home]
            sources += 1
        for _ in range(s.home_now[home] - s.home_copies[home]):
            s.targets[targets] = s.home_host[home]
            targets += 1
    for copy in range(s.copy_start[item], s.copy_start[item + 1]):
        if s.where[copy] != NOWHERE and s.copy_home[copy] == NOWHERE:
            s.targets[targets] = s.where[copy]
            targets += 1
    s.work += 4 * (sources * targets + s.copy_start[item + 1] - s.copy_start[item])
    if sources < targets:
        return _match(s, s.sources, sources, s.targets, targets)
    return _match(s, s.targets, targets, s.sources, sources)


@inline
def _distance(s: SearchState, source: int, target: int) -> float:
    distance = 1.0
    for label in range(len(s.distance_weight)):
        distance += s.distance_weight[label] * (s.distance_label[label, source] != s.distance_label[label, target])
    return distance


@inline
def _match(s: SearchState, few: Ints, few_count: int, many: Ints, many_count: int) -> float:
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
