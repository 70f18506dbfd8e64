"""What a plan does to a cluster's resilience, and what its safety margins cost."""

from collections.abc import Iterator
from typing import Any

import msgspec

from stowplan.model.money import monthly
from stowplan.model.words import counted


class _Document(msgspec.Struct, frozen=True, rename="camel"):
    pass


class FullestNode(_Document, frozen=True):
    name: str = ""
    fill: float = 0.0  # of its allocatable CPU or memory, whichever is fuller


class WorstLoss(_Document, frozen=True):
    """The node or zone whose loss would strand most pods. It has no name if no loss would strand any."""

    name: str = ""
    stranded_pods: int = 0
    with_nowhere_else: int = 0  # those of them that no amount of room would help

    def __str__(self) -> str:
        tied = f" ({self.with_nowhere_else:,} can run nowhere else)" if self.with_nowhere_else else ""
        return f"{self.stranded_pods:,}{tied}"

    @property
    def lacks_room(self) -> bool:
        return self.stranded_pods > self.with_nowhere_else


class Figures(_Document, frozen=True):
    """Workloads count only if they have several replicas. The figures on zones are None with fewer than two zones."""

    fullest_node: FullestNode
    node_loss: WorstLoss
    is_sampled: bool  # whether `node_loss` is the worst of the fullest nodes only
    zone_loss: WorstLoss | None
    workloads_on_one_node: int
    workloads_in_one_zone: int | None
    nodes_with_memory_limits_over_allocatable: int

    def cells(self) -> dict[str, str]:
        cells = {
            "Fullest node": f"{self.fullest_node.fill:.0%}",
            "Pods stranded by the worst node's loss": f"{self.node_loss}{' among the fullest nodes' * self.is_sampled}",
            "Pods stranded by the worst zone's loss": self.zone_loss,
            "Workloads with all replicas on one node": self.workloads_on_one_node,
            "Workloads with all replicas in one zone": self.workloads_in_one_zone,
            "Nodes with memory limits over allocatable": self.nodes_with_memory_limits_over_allocatable,
        }
        return {title: str(value) for title, value in cells.items() if value is not None}


class Resilience(_Document, frozen=True):
    survive: str
    spread: str
    before: Figures
    after: Figures
    margins_hourly_cost: float  # an estimate of how much less `--tight` would cost
    pods_without_requests: int

    @property
    def is_tight(self) -> bool:
        return (self.survive, self.spread) == ("None", "Ignore")

    def rows(self) -> list[tuple[str, str, str]]:
        """Each figure's title, and its value before and after the plan."""
        after = self.after.cells()
        return [(title, value, after.get(title, "")) for title, value in self.before.cells().items()]

    def margins(self, currency: str) -> str:
        """A sentence on which margins the plan keeps, and what they cost."""
        if self.is_tight:
            return "This plan is tight: it keeps neither spread nor room for a lost node."
        room = [f"room for the loss of any {self.survive.lower()}"] * (self.survive != "None")
        kept = " and ".join(["spread"] * (self.spread == "Keep") + room)
        if not self.margins_hourly_cost:
            return f"It keeps {kept}, at about no cost."
        return f"It keeps {kept}, for about {monthly(self.margins_hourly_cost, currency)} a month more than --tight."

    def warnings(self) -> Iterator[str]:
        zone = self.before.zone_loss if self.survive == "Zone" else None
        for kind, loss in (("node", self.before.node_loss), ("zone", zone)):
            if loss and loss.lacks_room and self.survive != "None":
                pods = counted(loss.stranded_pods - loss.with_nowhere_else, "pod")
                yield (
                    f"The nodes in use lack room for a lost {kind} today: without {loss.name}, {pods} would wait for "
                    "another node. No move makes that worse."
                )
        if self.pods_without_requests:
            counting = " Each counts 100m and 200Mi when a node is chosen." if self.spread == "Keep" else ""
            have = "has" if self.pods_without_requests == 1 else "have"
            yield f"{counted(self.pods_without_requests, 'pod')} {have} no requests for CPU or for memory.{counting}"

    def to_dict(self) -> dict[str, Any]:
        document: dict[str, Any] = msgspec.to_builtins(self)
        return document
