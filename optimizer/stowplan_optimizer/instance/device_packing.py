"""Puts shares on the devices of one host, by first fit with backtracking."""

from stowplan_optimizer.instance.arrays import NOWHERE, Floats, Ints
from stowplan_optimizer.jit import inline, inner, lean_kernel

# The columns of a table of units. A unit is what a share takes of one device.
SHARE, NUMBER, DEVICE = 0, 1, 2


@inner
def pack_units(
    free: Floats, model: Ints, first: int, devices: int, need: Floats, units: Ints, count: int, tries: int
) -> bool:
    """Give each of the first `count` units a DEVICE, going back at most `tries` times.

    The host's devices are `model[first : first + devices]`, with `free` left of them. `need` has a row for each model
    and share, and `units` are in the order of their SHARE, each with its NUMBER among those of one copy's share.
    """
    at, device = 0, 0
    while 0 <= at < count:
        least = _least_device(units, at)
        device = max(device, least)
        while device < devices and not _is_worth_trying(free, model, first, need, units[at, SHARE], least, device):
            device += 1
        step = 1 if device < devices else -1
        if step < 0:
            at, tries = at - 1, tries - 1
            if at < 0 or tries < 0:
                return False
            device = units[at, DEVICE]
        for q in range(free.shape[1]):
            free[device, q] -= step * need[model[first + device] + units[at, SHARE], q]
        if step > 0:
            units[at, DEVICE], at, device = device, at + 1, 0
        else:
            units[at, DEVICE], device = NOWHERE, device + 1
    return True


@lean_kernel
def pack_host(free: Floats, model: Ints, need: Floats, units: Ints, tries: int) -> bool:
    return pack_units(free, model, 0, len(model), need, units, len(units), tries)


@inline
def _least_device(units: Ints, at: int) -> int:
    """One share's units lie on different devices, and equal shares are tried in one order only."""
    if units[at, NUMBER]:
        return int(units[at - 1, DEVICE] + 1)
    if at and units[at - 1, SHARE] == units[at, SHARE] and not units[at - 1, NUMBER]:
        return int(units[at - 1, DEVICE])
    return 0


@inline
def _is_worth_trying(free: Floats, model: Ints, first: int, need: Floats, share: int, least: int, device: int) -> bool:
    """Whether the device has room, and differs from the one that was tried just before."""
    differs = device == least or model[first + device] != model[first + device - 1]
    for q in range(free.shape[1]):
        if need[model[first + device] + share, q] > free[device, q]:
            return False
        differs = differs or free[device, q] != free[device - 1, q]
    return bool(differs)
