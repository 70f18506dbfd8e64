"""The instances of the elastic services paper: empty hosts, or a running placement and newly arrived services."""

import heapq
import random
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from stowplan_optimizer.problem import Problem

_MACHINES = {7: "large", 3: "medium", 1: "small"}
_PRICES = (1, 2, 4)  # of a compute unit: Silver, Gold and Platinum


@dataclass
class _Service:
    price: int
    sizes: list[int]
    current: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))  # hosts, by size


def elastic(
    *, seed: int = 0, hosts: int = 220, ratio: float = 10, new: float = 0.2, alpha: float | None = None
) -> Problem:
    """Hosts of 20 to 40 units, and optional, anti-collocated services with `ratio` machines for each host.

    Given `alpha`, those services have been placed, a share `new` more machines have arrived, and a move costs `alpha`
    times the machine's value.
    """
    rng = random.Random(seed)
    capacities = {f"host-{number + 1}": rng.randint(20, 40) for number in range(hosts)}
    services = _draw_services(rng, round(hosts * ratio))
    if alpha is not None:
        _place(services, capacities)
        services += _draw_services(rng, round(hosts * ratio * new))
    return Problem.parse(
        {
            "hosts": [{"name": name, "capacity": {"units": units}} for name, units in capacities.items()],
            "services": [_document(number, service, alpha or 0) for number, service in enumerate(services, 1)],
        }
    )


def _draw_services(rng: random.Random, machines: int) -> list[_Service]:
    services = []
    while machines > 0:
        sizes = [rng.choice(list(_MACHINES)) for _ in range(min(rng.randint(1, 10), machines))]
        services.append(_Service(rng.choice(_PRICES), sizes))
        machines -= len(sizes)
    return services


def _place(services: list[_Service], capacities: dict[str, int]) -> None:
    """Choose the dearest services that the summed room holds, and put their largest machines on the emptiest hosts.

    No solver takes part, so that a seed's problem does not change when a solver does.
    """
    room, chosen = sum(capacities.values()), []
    for service in sorted(services, key=lambda service: -service.price):
        if sum(service.sizes) <= room:
            room -= sum(service.sizes)
            chosen.append(service)
    emptiest = sorted((-units, name) for name, units in capacities.items())
    for size in _MACHINES:
        for service in chosen:
            _place_machines(service, size, emptiest)
    for service in chosen:
        if sum(map(len, service.current.values())) < len(service.sizes):
            service.current.clear()


def _place_machines(service: _Service, size: int, emptiest: list[tuple[int, str]]) -> None:
    taken = {name for names in service.current.values() for name in names}
    seen = []
    while len(service.current[size]) < service.sizes.count(size) and emptiest and -emptiest[0][0] >= size:
        lack, name = heapq.heappop(emptiest)
        if name not in taken:
            service.current[size].append(name)
            lack += size
        seen.append((lack, name))
    for host in seen:
        heapq.heappush(emptiest, host)


def _document(number: int, service: _Service, alpha: float) -> dict[str, Any]:
    items = []
    for size, name in _MACHINES.items():
        if count := service.sizes.count(size):
            value = size * service.price
            running = {"current": service.current[size], "moveCost": round(alpha * value, 9)} if service.current else {}
            items.append({"name": name, "count": count, "size": {"units": size}, "value": value, **running})
    return {"name": f"service-{number}", "optional": True, "maxPerHost": 1, "items": items}
