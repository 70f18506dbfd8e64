"""Whether a host's devices can hold one more copy. Nothing is remembered: the host is packed afresh each time."""

from stowplan_optimizer.instance import NOWHERE
from stowplan_optimizer.instance.device_packing import NUMBER, SHARE, pack_units
from stowplan_optimizer.jit import inline, inner
from stowplan_optimizer.search.moves import home_of
from stowplan_optimizer.search.state import SearchState

TRIES = 40


@inner
def devices_hold(s: SearchState, item: int, host: int) -> bool:
    if s.share_start[item] == s.share_start[item + 1]:
        return True
    first = s.device_start[s.host_type[host]]
    devices = s.device_start[s.host_type[host] + 1] - first
    for device in range(devices):
        for q in range(s.device_free.shape[1]):
            s.device_free[device, q] = s.device_room[first + device, q]
    count, copy = _add_copy(s, item, host, 0), s.head[host]
    while copy != NOWHERE:
        count, copy = _add_copy(s, s.copy_item[copy], host, count), s.after[copy]
    s.copies_seen[item], copy = 0, s.head[host]
    while copy != NOWHERE:
        s.copies_seen[s.copy_item[copy]], copy = 0, s.after[copy]
    s.work += 50 + 30 * s.held[host] + 10 * count * devices
    for device in range(devices):
        for q in range(s.device_free.shape[1]):
            if s.device_free[device, q] < 0:
                return False
    return pack_units(s.device_free, s.device_model, first, devices, s.share_need, s.units, count, TRIES)


@inner
def _add_copy(s: SearchState, item: int, host: int, count: int) -> int:
    """A copy that stays takes its own devices. Any other's units join the list, whose new length is returned."""
    earlier, home, pin = s.copies_seen[item], home_of(s, item, host), NOWHERE
    s.copies_seen[item] += 1
    if home != NOWHERE and earlier < s.home_copies[home] and s.pin_start[home] != NOWHERE:
        pin = s.pin_start[home] + earlier * s.item_units[item]
    first = s.device_start[s.host_type[host]]
    for k in range(s.share_start[item], s.share_start[item + 1]):
        share = s.item_shares[k]
        for number in range(s.share_count[share]):
            if pin == NOWHERE:
                _insert(s, share, number, count)
                count += 1
            else:
                device, pin = s.pins[pin], pin + 1
                for q in range(s.device_free.shape[1]):
                    s.device_free[device, q] -= s.share_need[s.device_model[first + device] + share, q]
    return count


@inline
def _insert(s: SearchState, share: int, number: int, at: int) -> None:
    while at and s.units[at - 1, SHARE] > share:
        s.units[at, SHARE], s.units[at, NUMBER] = s.units[at - 1, SHARE], s.units[at - 1, NUMBER]
        at -= 1
    s.units[at, SHARE], s.units[at, NUMBER] = share, number
