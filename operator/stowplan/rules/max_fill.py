"""`headroom.maxFill`: no pod comes to a node whose CPU or memory requests would then exceed that share of it."""

import math
from collections.abc import Mapping

from stowplan.model.frozen import EMPTY
from stowplan.model.objects import Node, Pod
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule, Remedy

_NAME, _LIMITED = "max-fill", ("cpu", "memory")
_WHOLE = 100_000  # the limit is counted in thousandths of a percent, so that its sums are exact


class MaxFillRule(PlacementRule):
    @property
    def _limit(self) -> int:
        return round(self.catalog.policy.headroom.max_fill * _WHOLE / 100)

    def capacity(self, node: Node) -> Mapping[str, int]:
        if (limit := self._limit) == _WHOLE:
            return EMPTY
        return {name: node.allocatable.get(name, 0) * limit // _WHOLE for name in _LIMITED}

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        for name, most in self.capacity(node).items():
            if name in pod.requests and self._with(pod, node, name) > most:
                return Refusal(_NAME, f"it would fill the node's {name} beyond maxFill")
        return None

    def smallest_node(self, pod: Pod) -> Mapping[str, int]:
        return {name: -(-pod.requests.get(name, 0) * _WHOLE // self._limit) for name in _LIMITED}

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        if refusal.rule != _NAME:
            return None
        asked = [name for name in _LIMITED if name in pod.requests]
        percent = max(math.ceil(100 * self._with(pod, node, name) / node.allocatable[name]) for name in asked)
        return Remedy(f"raise --max-fill (headroom.maxFill) to {percent}", size=percent / 100)

    def _with(self, pod: Pod, node: Node, name: str) -> int:
        return self.index.used(node.key).get(name, 0) + self.index.requests_on(pod, node.key)[name]
