"""A node takes pods only while it is Ready, and neither cordoned nor being deleted."""

from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Node, Pod
from stowplan.model.refusals import Refusal
from stowplan.model.selectors import NodeFilter, Taint
from stowplan.rules.base import PlacementRule, Remedy

_CORDON = Taint("node.kubernetes.io/unschedulable")


class _InService(NodeTest, frozen=True):
    wanted: NodeFilter

    def refusal(self, node: Node) -> Refusal | None:
        if not node.ready or node.deleted is not None:
            return Refusal("not-ready", "the node is being deleted" if node.ready else "the node is not ready")
        if node.cordoned and not self.wanted.tolerates(_CORDON):
            return Refusal("cordoned", "the node is cordoned")
        return None


class NodeStatusRule(PlacementRule):
    def node_test(self, pod: Pod) -> NodeTest:
        return _InService(pod.constraints.nodes)

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        return Remedy(f"uncordon {node.name}", size=0.5) if refusal.rule == "cordoned" else None
