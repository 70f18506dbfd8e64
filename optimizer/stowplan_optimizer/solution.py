"""The result of `solve`."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

# For each `service/item`, a host for every copy that is placed. A service left out has no entry.
Assignment = dict[str, list[str]]

# The parts of `auto` that can give an answer or a proof. See docs/optimizer.md.
START, GREEDY, LOCAL_SEARCH, TEMPORAL_SEARCH = "start", "greedy", "local-search", "temporal-search"
MATERIAL_BOUND, CLASS_PROGRAM = "material-bound", "class-program"
PATTERN_COLUMNS, ELASTIC_COLUMNS, CP_SAT = "pattern-columns", "elastic-columns", "cp-sat"


def leading(methods: Iterable[tuple[str, float]]) -> str:
    """Of the methods that served the pools of a problem, each with its pool's cost, the one that served most."""
    costs: dict[str, float] = {}
    for method, cost in methods:
        costs[method] = costs.get(method, 0.0) + cost
    return max(costs, key=costs.__getitem__)


def relative_gap(objective: float, bound: float) -> float:
    """How much better an answer could be, as a share of the larger of the two in size."""
    return (bound - objective) / max(abs(objective), abs(bound)) if bound > objective else 0.0


@dataclass(frozen=True)
class Solution:
    """A valid assignment with its objective, and a proved upper bound on the objective of any other."""

    assignment: Assignment
    objective: float
    bound: float  # no valid answer has a greater objective
    method: str = "auto"
    seconds: float = field(default=0.0, compare=False)
    found_by: str = field(default="", compare=False)  # the method, or the part of `auto`, that last improved it
    proved_by: str = field(default="", compare=False)  # likewise for the bound
    # For each item with shares: the numbers of each copy's devices, in the order of the assignment.
    devices: dict[str, list[list[int]]] = field(default_factory=dict)

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound)

    def to_dict(self) -> dict[str, Any]:
        """The document that `stowplan solve -o json` prints."""
        return {
            "assignment": self.assignment,
            **({"devices": self.devices} if self.devices else {}),
            "objective": self.objective,
            "bound": self.bound,
            "gap": self.gap,
            "method": self.method,
            "foundBy": self.found_by,
            "provedBy": self.proved_by,
            "seconds": self.seconds,
        }
