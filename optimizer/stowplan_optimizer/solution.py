"""The result of `solve`."""

from dataclasses import dataclass, field
from typing import Any

# For each `service/item`, a host for every copy that is placed. A service left out has no entry.
Assignment = dict[str, list[str]]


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

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound)

    def to_dict(self) -> dict[str, Any]:
        """The document that `stowplan solve -o json` prints."""
        return {
            "assignment": self.assignment,
            "objective": self.objective,
            "bound": self.bound,
            "gap": self.gap,
            "method": self.method,
            "seconds": self.seconds,
        }
