"""A node whose pods need more than it has, and whether a plan relieves it."""

from dataclasses import dataclass
from typing import Any

from stowplan.model.quantity import format_amount
from stowplan.model.words import first_of


@dataclass(frozen=True, slots=True)
class Overload:
    node: str
    amounts: dict[str, tuple[int, int]]  # what is needed and what there is, of each resource that it lacks
    deferred: list[str]  # the pods on it whose resize the kubelet has deferred
    relieved: bool = False

    @property
    def cause(self) -> str:
        lack = (f"{need} of {name}, and it has {room}" for name, (need, room) in self._quantities().items())
        resize = f"With the deferred resize of {first_of(self.deferred)}, its" if self.deferred else "Its"
        return f"{resize} pods need {'; and '.join(lack)}."

    def sentence(self) -> str:
        outcome = "The plan relieves it." if self.relieved else "No moves were found that relieve it."
        return f"{self.node}: {self.cause} {outcome}"

    def to_dict(self) -> dict[str, Any]:
        amounts = {name: {"needed": need, "allocatable": room} for name, (need, room) in self._quantities().items()}
        return {"node": self.node, **amounts, "deferredResizes": self.deferred, "relieved": self.relieved}

    def _quantities(self) -> dict[str, tuple[str, str]]:
        """Memory in whole MiB."""
        found = {}
        for name, (need, room) in self.amounts.items():
            bits = 20 if name == "memory" else 0
            found[name] = format_amount(name, -(-need >> bits) << bits), format_amount(name, room >> bits << bits)
        return found
