"""The only code that changes the working placement.

It keeps loads, counts and the objective up to date, and journals each change, so that all since the last `commit` can
be rolled back.
"""

from stowplan_optimizer.instance import NOWHERE, Bools, Ints
from stowplan_optimizer.jit import inline, inner, lean_kernel
from stowplan_optimizer.search.basics import unlist
from stowplan_optimizer.search.capacity import count_fire_ups, has_room, size_row
from stowplan_optimizer.search.moves import distance_moved, home_of, is_eligible, item_moves
from stowplan_optimizer.search.rules import faults, keeps_domain_limits, keeps_local_limits, update_tallies
from stowplan_optimizer.search.state import SearchState

TOLERANCE = 1e-10


@inner
def relocate(s: SearchState, copy: int, host: int) -> None:
    """Put a copy on a host, or NOWHERE, without asking whether it may go there."""
    if not s.is_touched[copy]:
        s.is_touched[copy] = True
        s.origin[copy] = s.where[copy]
        s.touched[s.touched_count] = copy
        s.touched_count += 1
    for step in range(-1, 2, 2):
        place = host if step > 0 else s.where[copy]
        if place != NOWHERE:
            if step > 0:
                _link(s, copy, place)
            else:
                _unlink(s, copy, place)
            _book_host(s, s.copy_item[copy], place, step)
            _book_item(s, copy, place, step)


@inner
def activate(s: SearchState, host: int) -> None:
    if s.active_at[host] != NOWHERE:
        return
    _withdraw(s, host)
    s.active[s.active_count], s.active_at[host] = host, s.active_count
    s.active_count += 1


@inner
def deactivate(s: SearchState, host: int) -> None:
    if s.active_at[host] != NOWHERE:
        s.active_count -= 1
        unlist(s.active, s.active_at, host, s.active_count)


@inner
def retire(s: SearchState, host: int) -> None:
    """Make a host spare, if it is empty."""
    s.prepaid[host] = False
    if s.held[host] == 0 and s.spare_at[host] == NOWHERE:
        deactivate(s, host)
        run = s.host_run[host]
        s.spare_at[host] = s.run_start[run] + s.spare_count[run]
        s.spare[s.spare_at[host]] = host
        s.spare_count[run] += 1


@inner
def commit(s: SearchState) -> None:
    """Keep the changes, and remember the placement if it is the best so far."""
    for k in range(s.touched_count):
        copy = s.touched[k]
        s.is_touched[copy] = False
        if s.origin[copy] != NOWHERE:
            retire(s, s.origin[copy])
        if s.where[copy] != s.best[copy] and not s.has_drifted[copy]:
            s.has_drifted[copy] = True
            s.drifted[s.drifted_count] = copy
            s.drifted_count += 1
    s.touched_count = 0
    if beats_best(s):
        for k in range(s.drifted_count):
            s.best[s.drifted[k]] = s.where[s.drifted[k]]
            s.has_drifted[s.drifted[k]] = False
        s.drifted_count = 0
        s.best_faults, s.best_moves = faults(s), s.moves
        s.best_objective, s.best_rounding = s.objective, s.rounding
        s.records += 1


@inner
def beats_best(s: SearchState) -> bool:
    if faults(s) != s.best_faults:
        return faults(s) < s.best_faults
    gain = (s.objective - s.best_objective) + (s.rounding - s.best_rounding)
    return gain > TOLERANCE or (gain >= -TOLERANCE and s.moves < s.best_moves)


@inner
def roll_back(s: SearchState) -> None:
    for k in range(s.touched_count):
        copy = s.touched[k]
        host = s.where[copy]
        if host != s.origin[copy]:
            relocate(s, copy, s.origin[copy])
            if host != NOWHERE:
                retire(s, host)
        s.is_touched[copy] = False
    s.touched_count = 0


@lean_kernel
def settle(s: SearchState, may_keep: bool) -> bool:
    """Commit the changes if they beat the best placement, and undo them otherwise."""
    if may_keep and beats_best(s):
        commit(s)
        return True
    roll_back(s)
    return False


@lean_kernel
def adopt(s: SearchState, placement: Ints) -> None:
    """Take on a placement and forget the best one. Copies that do not fit or may not be there are left nowhere."""
    for copy in range(len(placement)):
        if s.where[copy] != placement[copy]:
            relocate(s, copy, NOWHERE)
    for copy in range(len(placement)):
        host, item = placement[copy], s.copy_item[copy]
        if s.where[copy] != host and is_eligible(s, item, host) and has_room(s, item, host) and is_legal(s, item, host):
            relocate(s, copy, host)
    s.best_faults = 2**62
    commit(s)


@lean_kernel
def restrict_hosts(s: SearchState, reachable: Bools, ready: Bools) -> None:
    """Search only the reachable hosts. Those that are `ready` count as paid for, even while they are empty."""
    for host in range(len(reachable) - 1, -1, -1):
        deactivate(s, host)
        _withdraw(s, host)
    for host in range(len(reachable) - 1, -1, -1):
        if reachable[host] and (s.held[host] or ready[host]):
            activate(s, host)
        elif reachable[host]:
            retire(s, host)
        s.prepaid[host] = ready[host]
    s.work += 10 * len(reachable)


@inline
def is_legal(s: SearchState, item: int, host: int) -> bool:
    return keeps_domain_limits(s, item, host) and keeps_local_limits(s, item, host, NOWHERE)


@inline
def _withdraw(s: SearchState, host: int) -> None:
    if s.spare_at[host] != NOWHERE:
        run = s.host_run[host]
        s.spare_count[run] -= 1
        unlist(s.spare, s.spare_at, host, s.run_start[run] + s.spare_count[run])


@inline
def _earn(s: SearchState, amount: float) -> None:
    total = s.objective + amount
    part = total - s.objective
    s.rounding += (s.objective - (total - part)) + (amount - part)
    s.objective = total


@inline
def _link(s: SearchState, copy: int, host: int) -> None:
    if s.held[host] == 0:
        activate(s, host)
    s.waiting_count -= 1
    unlist(s.waiting, s.waiting_at, copy, s.waiting_count)
    earlier, later = NOWHERE, s.head[host]
    while s.timed and later != NOWHERE and s.first_period[s.copy_item[later]] < s.first_period[s.copy_item[copy]]:
        earlier, later = later, s.after[later]
    s.where[copy], s.before[copy], s.after[copy] = host, earlier, later
    if later != NOWHERE:
        s.before[later] = copy
    if earlier != NOWHERE:
        s.after[earlier] = copy
    else:
        s.head[host] = copy


@inline
def _unlink(s: SearchState, copy: int, host: int) -> None:
    earlier, later = s.before[copy], s.after[copy]
    if later != NOWHERE:
        s.before[later] = earlier
    if earlier != NOWHERE:
        s.after[earlier] = later
    else:
        s.head[host] = later
    s.where[copy] = NOWHERE
    s.waiting[s.waiting_count], s.waiting_at[copy] = copy, s.waiting_count
    s.waiting_count += 1


@inline
def _book_host(s: SearchState, item: int, host: int, step: int) -> None:
    row, filled = size_row(s, item, host), s.filled[host]
    s.held[host] += step
    s.filled[host] += step * s.bulk[row]
    s.unevenness += (s.filled[host] ** 2 - filled**2) / s.volume[host]
    for d in range(s.dimensions):
        # An empty host starts afresh, so that rounding does not add up.
        s.free[host, d] = s.free[host, d] - step * s.size[row, d] if s.held[host] else s.room[s.host_type[host], d]
    for k in range(s.wave.shape[1]):
        s.swing[host, k] = s.swing[host, k] + step * s.wave[item, k] if s.held[host] else 0.0
    _earn(s, step * s.value[row])
    if s.held[host] == (step > 0):
        _earn(s, -step * s.host_cost[host])
    if s.fire_up_cost:
        _earn(s, s.fire_up_cost * s.fire_ups[host])
        s.fire_ups[host] = count_fire_ups(s, host, NOWHERE)
        _earn(s, -s.fire_up_cost * s.fire_ups[host])
    update_tallies(s, item, host, step)
    s.work += 50 + s.dimensions


@inline
def _book_item(s: SearchState, copy: int, host: int, step: int) -> None:
    item = s.copy_item[copy]
    service = s.item_service[item]
    s.missing -= _shortfall(s, service)
    s.moves -= item_moves(s, item)
    s.service_short[service] -= step * (s.placed[item] - (step < 0) < s.minimum[item])
    s.placed[item] += step
    s.service_placed[service] += step
    s.missing += _shortfall(s, service)
    if s.service_placed[service] == (step > 0):
        _earn(s, step * s.penalty[service])
    home = home_of(s, item, host)
    s.copy_home[copy] = home if step > 0 else NOWHERE
    if home != NOWHERE:
        s.stays[item] += step * (s.home_now[home] - (step < 0) < s.home_copies[home])
        s.home_now[home] += step
    moves = item_moves(s, item)
    s.moves += moves
    if s.move_cost[item]:
        _earn(s, s.move_bill[item])
        s.move_bill[item] = s.move_cost[item] * (distance_moved(s, item) if moves and len(s.distance_weight) else moves)
        _earn(s, -s.move_bill[item])


@inline
def _shortfall(s: SearchState, service: int) -> int:
    return int(s.service_short[service]) if s.service_placed[service] or not s.optional[service] else 0
