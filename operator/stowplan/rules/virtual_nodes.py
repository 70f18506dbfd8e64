"""A virtual node has no price, yet bills for each pod. So it must not look like free room."""

from stowplan.model.objects import Node, Pod
from stowplan.rules.base import PlacementRule


class VirtualNodesRule(PlacementRule):
    def is_last_resort(self, pod: Pod, node: Node) -> bool:
        return node.virtual
