"""Builds plain bin packing problems, for the readers of benchmark formats and for the generators."""

from collections.abc import Iterable, Mapping
from typing import Any

from stowplan_optimizer.problem import Problem


def packing_problem(
    capacity: Mapping[str, float], items: Mapping[str, Mapping[str, Any]], fire_up_cost: float = 0
) -> Problem:
    """Any number of hosts of cost 1, and a required service for each of the named items."""
    hosts = [{"name": "bin", "capacity": capacity, "cost": 1, "count": "unlimited"}]
    services = [{"name": name, "items": [{"name": "main", **item}]} for name, item in items.items()]
    return Problem.parse({"hosts": hosts, "services": services, "fireUpCost": fire_up_cost})


def dimensions(amounts: Iterable[float]) -> dict[str, float]:
    """Amounts of resources that have no names of their own."""
    return {f"r{number}": amount for number, amount in enumerate(amounts, 1)}
