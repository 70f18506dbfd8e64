"""A plan's GPUs: how many are allocated, free and stranded, and what keeps the free ones apart."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stowplan.model.devices import GpuCounts
from stowplan.model.words import counted
from stowplan.plan.pinned import CAUSES
from stowplan.state.free_gpus import NodeGpus, amount, gpus_are, total

_FIGURES = {
    "total": "GPUs",
    "allocated": "Allocated",
    "free": "Free",
    "stranded": "Stranded",
    "mostFreeOnANode": "Most free on one node",
}
STRANDED = "too little CPU, memory or room on one card or node is left for any GPU pod of this cluster"


@dataclass(frozen=True)
class Gpus:
    """In physical cards, on every node, whether it is in use or not."""

    before: Mapping[str, GpuCounts]
    after: Sequence[NodeGpus]

    def rows(self) -> list[tuple[str, str, str]]:
        before, after = self._figures()
        return [(title, amount(before[name]), amount(after[name])) for name, title in _FIGURES.items()]

    def sentences(self) -> Iterator[str]:
        """About the cluster once the steps are taken."""
        if stranded := [each for each in self.after if each.counts.stranded]:
            worst, count = max(stranded, key=lambda each: each.counts.stranded), total(each.counts for each in stranded)
            where = worst.name if len(stranded) == 1 else f"{len(stranded):,} nodes, most on {worst.name}"
            yield f"{gpus_are(count.stranded, 'stranded')} on {where}: {STRANDED}."
        for nodes in self._by_cause():
            free, first = total(each.counts for each in nodes).free, nodes[0]
            yield (
                f"{gpus_are(free, 'free')} on {counted(len(nodes), 'partly used node')}, beside pods that "
                f"{_held_by(first)}, such as {first.holder} on {first.name}."
            )

    def to_dict(self) -> dict[str, Any]:
        before, after = self._figures()
        apart = [
            {
                "cause": nodes[0].cause,
                "free": total(each.counts for each in nodes).free,
                "nodes": [each.name for each in nodes],
                "example": nodes[0].holder,
            }
            for nodes in self._by_cause()
        ]
        return {**{name: {"before": before[name], "after": after[name]} for name in _FIGURES}, "keptApart": apart}

    def _figures(self) -> list[dict[str, float]]:
        sides = list(self.before.values()), [each.counts for each in self.after]
        return [
            total(counts)._asdict() | {"mostFreeOnANode": round(max((each.free for each in counts), default=0.0), 6)}
            for counts in sides
        ]

    def _by_cause(self) -> list[list[NodeGpus]]:
        """The partly used nodes, those with most free first."""
        found = defaultdict(list)
        for each in sorted((each for each in self.after if each.holder), key=lambda each: -each.counts.free):
            found[each.cause].append(each)
        return sorted(found.values(), key=lambda nodes: -sum(each.counts.free for each in nodes))


def _held_by(node: NodeGpus) -> str:
    if node.pin is None:
        return "may move when a waiting pod needs the room"
    return f"are held by {CAUSES[node.pin.ban].words}" if node.pin.ban in CAUSES else f"stay ({node.pin.text})"
