"""A plan: the steps, what they save, and why the rest stays as it is."""

from dataclasses import dataclass, field
from typing import Any

from stowplan.model.money import DOLLARS
from stowplan.model.words import counted
from stowplan.plan.gpus import Gpus
from stowplan.plan.overload import Overload
from stowplan.plan.pinned import PinnedPods, unlock
from stowplan.plan.pricing import Pricing
from stowplan.plan.resilience import Resilience
from stowplan.plan.step import Bind, Move, Step


@dataclass(frozen=True, slots=True)
class Outlook:
    """The hourly cost and the number of moves in all, once this plan and the plans that continue it have run."""

    cost: float
    moves: int


@dataclass(frozen=True, slots=True)
class Unreached:
    """A better layout than a plan's own, to which no valid order of moves was found."""

    places: dict[str, str]  # of the pods that it moves or starts
    note: str
    found_by: str = ""  # the method


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Costs are for an hour, and count the nodes that hold any pod but DaemonSet and mirror pods."""

    cost_before: float
    cost_after: float
    lower_bound: float  # no plan that places the same pods, within `max_moves`, costs less
    found_by: str = ""  # the methods that gave the layout and the bound
    proved_by: str = ""
    refusal: str = ""  # why the policy's method could not be used
    max_moves: int | None = None
    move_cost: float
    currency: str = DOLLARS
    nodes_before: int
    nodes_after: int
    steps: list[Step]  # valid one after another
    unplaced: dict[str, str] = field(default_factory=dict)  # why each waiting pod still waits
    kept: dict[str, str] = field(default_factory=dict)  # what keeps each nearly empty node, the dearest first
    stateful: set[str] = field(default_factory=set)  # the StatefulSets' pods among those that move
    pinned: list[PinnedPods] = field(default_factory=list)  # the greatest saving first
    pinned_pods: int = 0  # the pods that may not move, other than daemons and terminating pods
    pinned_nodes: frozenset[str] = frozenset()  # the nodes of those pods
    resilience: Resilience | None = None  # see `PlanSettings.resilience`
    outage: int = 0  # the running pods that a what-if leaves with no node
    overloaded: list[Overload] = field(default_factory=list)  # before the plan
    headlines: dict[str, list[str]] = field(default_factory=dict)  # further lines under the cost, by a short title
    notes: list[str] = field(default_factory=list)
    sections: dict[str, list[str]] = field(default_factory=dict)  # what a what-if adds to the text, by title
    details: dict[str, Any] = field(default_factory=dict)  # and to the document
    pricing: Pricing | None = None
    has_devices: bool = False  # whether its nodes have any, so that `gpus` is worth working out
    gpus: Gpus | None = None
    future_binds: list[Bind] = field(default_factory=list)  # of the pods that a gang's workloads have yet to create
    sequel: Outlook | None = None  # set if later plans continue this one: see `PlanSettings.enough_moves`
    unreached: Unreached | None = None

    @property
    def outlook(self) -> Outlook:
        return self.sequel or Outlook(self.cost_after, self.count(Move))

    @property
    def assumptions(self) -> str:
        """What the lower bound takes as given."""
        pinned = f", while {counted(self.pinned_pods, 'pod')} may not move" if self.pinned_pods else ""
        nodes = "node types" if "newNodes" in self.details else "nodes"
        moves = "" if self.max_moves is None else f", in at most {counted(self.max_moves, 'move')}"
        safe = self.resilience and not self.resilience.is_tight
        rules = "requests, placement rules and margins" if safe else "requests and placement rules"
        return f"with these {nodes}, {rules}{moves}{pinned}"

    def count(self, kind: type[Step]) -> int:
        return sum(isinstance(step, kind) for step in self.steps)

    def is_stateful(self, step: Step) -> bool:
        return isinstance(step, Move) and step.pod in self.stateful

    def marked(self, step: Step) -> dict[str, Any]:
        """The step's wire form, which says so if it moves a StatefulSet's pod."""
        return {**step.to_dict(), "stateful": True} if self.is_stateful(step) else step.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """The document that `stowplan plan -o json` prints."""
        return {
            "cost": {"before": self.cost_before, "after": self.cost_after, "lowerBound": self.lower_bound},
            "method": {"answer": self.found_by, "proof": self.proved_by},
            "currency": self.currency,
            "nodes": {"before": self.nodes_before, "after": self.nodes_after},
            "moveCost": self.move_cost,
            **({} if self.max_moves is None else {"maxMoves": self.max_moves}),
            "steps": [self.marked(step) for step in self.steps],
            "unplaced": self.unplaced,
            "kept": self.kept,
            "unlock": unlock(self.pinned),
            "pinned": [each.to_dict() for each in self.pinned],
            **({"resilience": self.resilience.to_dict()} if self.resilience else {}),
            **({"outage": {"pods": self.outage}} if self.outage else {}),
            **({"gpus": self.gpus.to_dict()} if self.gpus else {}),
            **({"overloaded": [each.to_dict() for each in self.overloaded]} if self.overloaded else {}),
            "notes": self.notes,
            **(self.pricing.to_dict() if self.pricing else {}),
            **self.details,
        }
