"""A pod must tolerate a node's NoSchedule and NoExecute taints."""

from msgspec.structs import replace

from stowplan.model.node_index import NodeTest
from stowplan.model.objects import EMPTYING_TAINT, Node, Pod
from stowplan.model.refusals import Refusal
from stowplan.model.selectors import NodeFilter, Toleration
from stowplan.rules.base import PlacementRule, Remedy

TAINT = "taint"


class _Tolerated(NodeTest, frozen=True):
    wanted: NodeFilter

    def refusal(self, node: Node) -> Refusal | None:
        if not (node.taints and (taint := self.wanted.barring(node.taints))):
            return None
        # An autoscaler's taint holds a time as its value, which would make the text differ from node to node.
        advice = "remove the taint, or let more pods tolerate it"
        return Refusal(TAINT, f"the taint {taint.key} is not tolerated", str(taint), advice=advice)


class TaintsRule(PlacementRule):
    def node_test(self, pod: Pod) -> NodeTest:
        return _Tolerated(pod.constraints.nodes)

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        wanted = pod.constraints.nodes
        taint = wanted.barring(node.taints) if refusal.rule == TAINT else None
        if taint is None or node.being_removed or taint.key.startswith(("node.kubernetes.io/", EMPTYING_TAINT)):
            return None
        tolerant = replace(wanted, tolerations=(*wanted.tolerations, Toleration(taint.key, "Exists")))
        return Remedy(f"let it tolerate the taint {taint}", replace(pod.constraints, nodes=tolerant))
