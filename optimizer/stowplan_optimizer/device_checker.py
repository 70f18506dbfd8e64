"""The part of the checker that is about devices. Like the rest, it shares no code with the solvers."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from stowplan_optimizer.problem import Device, Item, Problem
from stowplan_optimizer.solution import Solution

_Use = dict[str, float] | None  # what one share takes of one device, or None for all of it


def device_faults(problem: Problem, solution: Solution) -> Iterator[str]:
    """For a solution whose assignment is valid."""
    users = {key: item for key, _, item in problem.items() if item.devices}
    for key in solution.devices.keys() - users.keys():
        yield f"{key} is given devices, but asks for none"
    devices = {host.name: [each for each in host.devices for _ in range(each.count)] for host in problem.hosts}
    uses: dict[tuple[str, int], list[_Use]] = defaultdict(list)
    for key, item in users.items():
        hosts, given = solution.assignment.get(key, []), solution.devices.get(key, [])
        if len(hosts) != len(given):
            yield f"{key} has {len(hosts)} copies placed, but devices for {len(given)}"
            return
        for host, numbers in zip(hosts, given, strict=True):
            own = devices[host.partition("#")[0]]
            if fault := _why_not(item, numbers, own):
                yield f"{key} on {host} {fault}"
                return
            shares = (share for share in item.devices for _ in range(share.count))
            for share, number in zip(shares, numbers, strict=True):
                uses[host, number].append(share.size_on(own[number]))
        yield from _changes(key, item, hosts, given)
    for (host, number), held in uses.items():
        yield from _overload(f"device {number} of {host}", devices[host.partition("#")[0]][number], held)


def _why_not(item: Item, numbers: list[int], devices: list[Device]) -> str | None:
    if len(numbers) != (wanted := sum(share.count for share in item.devices)):
        return f"has {len(numbers)} devices, not {wanted}"
    for share in item.devices:
        own, numbers = numbers[: share.count], numbers[share.count :]
        if len(set(own)) < share.count:
            return "has one device twice for one share"
        for number in own:
            if not 0 <= number < len(devices):
                return f"has device {number}, which is not there"
            if share.only is not None and devices[number].name not in share.only:
                return f"may not use device {number}"
    return None


def _changes(key: str, item: Item, hosts: list[str], given: list[list[int]]) -> Iterator[str]:
    """A copy cannot change its devices without a move."""
    if item.current_devices:
        before = Counter(zip(item.current, map(tuple, item.current_devices), strict=True))
        kept = Counter(host for host, _ in (before & Counter(zip(hosts, map(tuple, given), strict=True))).elements())
        for host in (Counter(item.current) & Counter(hosts)) - kept:
            yield f"{key} stays on {host}, but not on its devices"


def _overload(name: str, device: Device, uses: list[_Use]) -> Iterator[str]:
    if None in uses and len(uses) > 1:
        yield f"{name} is taken whole, but {len(uses)} shares lie on it"
    for resource in {resource for use in uses for resource in use or ()}:
        load, capacity = sum((use or {}).get(resource, 0) for use in uses), device.capacity.get(resource, 0)
        if load - capacity > min(capacity * 1e-9, 0.25):
            yield f"{name} holds {load:.15g} of {resource}, but has only {capacity:.15g}"
