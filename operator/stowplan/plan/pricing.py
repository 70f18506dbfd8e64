"""Where a plan's prices came from, and the nodes that are billed although they hold nothing."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from stowplan.groups.prices import NodePrice
from stowplan.model.words import counted


@dataclass(frozen=True)
class Pricing:
    nodes: Mapping[str, NodePrice]
    spot_percent: float
    empty: Mapping[str, float]  # the price of each node that is empty before and after the plan, the dearest first

    @property
    def empty_cost(self) -> float:
        return round(math.fsum(self.empty.values()), 9)

    def sentences(self) -> Iterator[str]:
        bases = Counter((each.basis, each.guessed) for each in self.nodes.values())
        for (basis, guessed), count in bases.most_common():
            yield f"{counted(count, 'node')} {'guessed ' * guessed}{basis}."
        if spot := sum(each.spot_share for each in self.nodes.values()):
            yield f"{counted(spot, 'spot node')} taken to cost {self.spot_percent:g}% of that (--spot-percent)."

    def to_dict(self) -> dict[str, Any]:
        prices = self.nodes.values()
        return {
            "prices": {
                "sources": dict(Counter(each.source for each in prices).most_common()),
                "guessed": sum(each.guessed for each in prices),
                "spot": {"nodes": sum(each.spot_share for each in prices), "percent": self.spot_percent},
                "summary": list(self.sentences()),
            },
            "emptyNodes": {"hourlyCost": self.empty_cost, "nodes": dict(self.empty)},
        }
