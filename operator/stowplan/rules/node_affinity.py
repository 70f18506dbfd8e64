"""A node must match the pod's nodeSelector, its required node affinity and its operating system."""

from msgspec.structs import replace

from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Node, Pod
from stowplan.model.refusals import Refusal
from stowplan.model.selectors import NodeFilter, NodeSelector, Selector
from stowplan.rules.base import PlacementRule, Remedy

_WIDEN_SELECTOR = "widen its nodeSelector, or give other nodes that label"
_WIDEN_AFFINITY = "widen its required node affinity, or make it a preference"


class _Matching(NodeTest, frozen=True):
    wanted: NodeFilter
    system: str

    def selectors(self) -> tuple[NodeSelector, ...]:
        return self.wanted.as_selectors()

    def refusal(self, node: Node) -> Refusal | None:
        selector, affinity = self.wanted.selector, self.wanted.affinity
        if not selector.matches(node.labels):
            text = f"the node does not match the node selector {selector}"
            return Refusal("node-selector", text, advice=_WIDEN_SELECTOR)
        if affinity is not None and not affinity.matches(node.key, node.labels):
            text = f"the node does not match the node affinity {affinity}"
            return Refusal("node-affinity", text, advice=_WIDEN_AFFINITY)
        if self.system and node.labels.get("kubernetes.io/os", self.system) != self.system:
            return Refusal("node-selector", f"the node does not run {self.system}", advice=_WIDEN_SELECTOR)
        return None


class NodeAffinityRule(PlacementRule):
    def node_test(self, pod: Pod) -> NodeTest:
        return _Matching(pod.constraints.nodes, pod.constraints.operating_system)

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        wanted = pod.constraints.nodes
        if refusal.rule == "node-affinity":
            words = f"make its node affinity ({wanted.affinity}) a preference"
            return Remedy(words, replace(pod.constraints, nodes=replace(wanted, affinity=None)))
        unmet = tuple(each for each in wanted.selector.requirements if not each.matches(node.labels))
        if refusal.rule != "node-selector" or not unmet:
            return None
        rest = replace(wanted, selector=Selector(tuple(r for r in wanted.selector.requirements if r not in unmet)))
        words = f"take {Selector(unmet)} out of its node selector"
        return Remedy(words, replace(pod.constraints, nodes=rest), len(unmet))
