"""No pod is moved into the room that kube-scheduler has cleared for a pod with `status.nominatedNodeName`."""

from collections import Counter

from stowplan.model.indexes import Buckets
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule
from stowplan.translation import ProblemBuilder
from stowplan.translation.builder import NODE


class NominatedRule(PlacementRule):
    def start(self) -> None:
        self._nominees: Buckets[str, str] = Buckets()

    def tracks(self, pod: Pod) -> bool:
        return pod.nominated_node is not None

    def observe(self, old: Record | None, new: Record | None) -> None:
        if isinstance(old, Pod) and old.nominated_node:
            self._nominees.discard(old.nominated_node, old.key)
        if isinstance(new, Pod) and new.nominated_node and new.pending:
            self._nominees.add(new.nominated_node, new.key)

    def waiting_for(self, node: str) -> list[Pod]:
        """The pods that are nominated to the node, and not placed anywhere yet."""
        return [pod for key in self._nominees.at(node) if not self.index.node_of(pod := self.index.pods[key])]

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        if node.key not in self._nominees or pod.node_name in (None, node.key):
            return None
        if not (nominees := self.waiting_for(node.key)):
            return None
        used = Counter(self.index.used(node.key))
        for victim in self.index.pods_on(node.key):
            used.subtract(victim.requests if victim.terminating else {})
        for nominee in nominees:
            used.update(nominee.requests)
        asked = self.index.requests_on(pod, node.key)
        if all(used[name] + amount <= self.index.allocatable(node).get(name, 0) for name, amount in asked.items()):
            return None
        return Refusal("nominated", "a nominated pod waits for the node's room")

    def constrain(self, builder: ProblemBuilder) -> None:
        if not builder.task.relaxed and (nodes := list(filter(self.waiting_for, self._nominees))):
            builder.close([each for each in builder.classes if each.homes], NODE, nodes)
