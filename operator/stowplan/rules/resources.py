"""The requests of a node's pods must fit its allocatable resources. A moved pod has its replacement's requests."""

from collections.abc import Mapping

from msgspec.structs import replace

from stowplan.model.frozen import Resources, share
from stowplan.model.objects import Node, Pod
from stowplan.model.quantity import format_amount
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule, Remedy


def lack_of(name: str) -> Refusal:
    return Refusal("resources", "no pod slot is free" if name == "pods" else f"not enough {name}", name)


class ResourcesRule(PlacementRule):
    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        used, allocatable = self.index.used(node.key), self.index.allocatable(node)
        for name, amount in self.index.requests_on(pod, node.key).items():
            if amount > allocatable.get(name, 0) - used.get(name, 0):
                return lack_of(name)
        return None

    def demand(self, pod: Pod) -> Resources:
        return self.index.requests_on(pod, None)

    def least_demand(self, pod: Pod) -> Resources:
        """A pod that was shrunk in place keeps that size if it stays."""
        return pod.requests

    def variant(self, pod: Pod) -> Resources:
        return self.demand(pod)

    def capacity(self, node: Node) -> Mapping[str, int]:
        return self.index.allocatable(node)

    def used(self, node: str) -> Mapping[str, int]:
        return self.index.used(node)

    def smallest_node(self, pod: Pod) -> Mapping[str, int]:
        return pod.requests

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        if refusal.rule != "resources" or (name := refusal.subject) == "pods" or self.demand(pod) != pod.requests:
            return None
        asked, free = pod.requests[name], self.capacity(node).get(name, 0) - self.used(node.key).get(name, 0)
        free -= free % 2**20 if name in ("memory", "ephemeral-storage") else 0
        if free <= 0:
            return None
        words = f"lower its {name} request from {format_amount(name, asked)} to {format_amount(name, free)}"
        lowered = replace(pod.constraints, requests=share(pod.requests | {name: free}))
        return Remedy(words, lowered, 2 * (1 - free / asked))
