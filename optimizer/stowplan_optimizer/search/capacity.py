"""Whether a host has room for an item, and by how much it is overloaded: with curves, waves and lifetimes."""

import math

from stowplan_optimizer.instance import NOWHERE
from stowplan_optimizer.jit import inline, inner, vectorised
from stowplan_optimizer.search.devices import devices_hold
from stowplan_optimizer.search.state import SearchState


@inline
def size_row(s: SearchState, item: int, host: int) -> int:
    variant = s.variant_row[item]
    return item if variant == NOWHERE else s.variant[variant, host]


@inline
def has_room(s: SearchState, item: int, host: int) -> bool:
    if not _has_resources(s, item, host):
        return False
    return not s.has_devices or devices_hold(s, item, host)


@inline
def _has_resources(s: SearchState, item: int, host: int) -> bool:
    if s.timed:
        return _has_room_over_time(s, item, host)
    if s.has_waves:
        return _wave_overload(s, host, item, NOWHERE, False) == 0
    row = size_row(s, item, host)
    if s.size[row, s.refusing] > s.free[host, s.refusing]:
        return False
    for d in range(s.dimensions):
        if s.size[row, d] > s.free[host, d]:
            s.refusing = d
            return False
    return True


@inner
def fits_alone(s: SearchState, item: int, host: int) -> bool:
    row = size_row(s, item, host)
    for d in range(s.dimensions):  # noqa: SIM110
        if s.size[row, d] > s.room[s.host_type[host], d] and not s.has_waves:
            return False
    return True


@inline
def violation_after(s: SearchState, host: int, coming: int, going: int) -> float:
    """The weighted overload once one item has come and one has gone. Either may be NOWHERE."""
    if s.has_waves:
        return _wave_overload(s, host, coming, going, True)
    return _plain_violation(s, host, size_row(s, coming, host), size_row(s, going, host))


@inline
def overload(s: SearchState, host: int, d: int) -> float:
    """In one dimension; negative if there is room."""
    if not s.has_waves:
        return -float(s.free[host, d])
    k = 2 * s.dimension_resource[d]
    return _crest(s, d, s.swing[host, k], s.swing[host, k + 1]) - float(s.free[host, d])


@vectorised
def alignment(s: SearchState, row: int, host: int) -> float:
    """The dot product of a size with a host's free room."""
    total = 0.0
    for d in range(s.dimensions):
        total += s.alignment_weight[d] * s.size[row, d] * s.free[host, d]
    return total


@inner
def count_fire_ups(s: SearchState, host: int, item: int) -> int:
    """How often the host goes from empty to busy, with one more copy of `item` unless that is NOWHERE."""
    fire_ups, busy_until, copy = 0, -1, s.head[host]
    while copy != NOWHERE or item != NOWHERE:
        if item != NOWHERE and (copy == NOWHERE or s.first_period[item] <= s.first_period[s.copy_item[copy]]):
            starting, item = item, NOWHERE
        else:
            starting, copy = s.copy_item[copy], s.after[copy]
        fire_ups += s.first_period[starting] > busy_until
        busy_until = max(busy_until, s.end_period[starting])
    s.work += 3 * s.held[host]
    return fire_ups


@vectorised
def _plain_violation(s: SearchState, host: int, coming: int, going: int) -> float:
    total = 0.0
    for d in range(s.dimensions):
        excess = s.size[coming, d] - s.size[going, d] - s.free[host, d]
        total += s.weight[host, d] * (excess if excess > 0 else 0.0)
    return total


@inline
def _crest(s: SearchState, d: int, sine: float, cosine: float) -> float:
    """The greatest value of a wave within the slot of dimension `d`."""
    rises = sine * s.slot_edges[d, 1] - cosine * s.slot_edges[d, 0] >= 0
    if rises and sine * s.slot_edges[d, 3] - cosine * s.slot_edges[d, 2] <= 0:
        return math.sqrt(sine * sine + cosine * cosine)
    at_begin = sine * s.slot_edges[d, 0] + cosine * s.slot_edges[d, 1]
    return float(max(at_begin, sine * s.slot_edges[d, 2] + cosine * s.slot_edges[d, 3]))


@inner
def _wave_overload(s: SearchState, host: int, coming: int, going: int, weighted: bool) -> float:
    total, come, go = 0.0, size_row(s, coming, host), size_row(s, going, host)
    for d in range(s.dimensions):
        k = 2 * s.dimension_resource[d]
        sine = s.swing[host, k] + s.wave[coming, k] - s.wave[going, k]
        cosine = s.swing[host, k + 1] + s.wave[coming, k + 1] - s.wave[going, k + 1]
        excess = s.size[come, d] - s.size[go, d] - s.free[host, d] + _crest(s, d, sine, cosine)
        if excess > 0:
            total += excess * (s.weight[host, d] if weighted else 1.0)
    s.work += 8 * s.dimensions
    return total


@inner
def _has_room_over_time(s: SearchState, item: int, host: int) -> bool:
    """Load rises only when something starts, so those are the moments to look at."""
    row, roomy = size_row(s, item, host), not s.has_waves
    for d in range(s.dimensions):
        roomy &= s.size[row, d] <= s.free[host, d]
    if roomy:
        return True
    moment, copy = s.first_period[item], s.head[host]
    while moment < s.end_period[item]:
        if not _has_room_at(s, item, host, moment):
            return False
        while copy != NOWHERE and s.first_period[s.copy_item[copy]] <= moment:
            copy = s.after[copy]
        if copy == NOWHERE:
            break
        moment = s.first_period[s.copy_item[copy]]
    return True


@inline
def _has_room_at(s: SearchState, item: int, host: int, moment: int) -> bool:
    row = size_row(s, item, host)
    for d in range(s.dimensions):
        s.load[d] = s.size[row, d]
    for k in range(len(s.load_swing)):
        s.load_swing[k] = s.wave[item, k]
    copy = s.head[host]
    while copy != NOWHERE and s.first_period[s.copy_item[copy]] <= moment:
        other, copy = s.copy_item[copy], s.after[copy]
        s.work += 4 + s.dimensions
        if s.end_period[other] > moment:
            row = size_row(s, other, host)
            for d in range(s.dimensions):
                s.load[d] += s.size[row, d]
            for k in range(len(s.load_swing)):
                s.load_swing[k] += s.wave[other, k]
    for d in range(s.dimensions):
        peak = s.load[d]
        if s.has_waves:
            k = 2 * s.dimension_resource[d]
            peak += _crest(s, d, s.load_swing[k], s.load_swing[k + 1])
        if peak > s.room[s.host_type[host], d]:
            return False
    return True
