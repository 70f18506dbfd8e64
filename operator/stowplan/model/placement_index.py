"""Which pod is on which node, and which pods an affinity term selects."""

from collections.abc import Collection, Hashable

from stowplan.model.constraints import PodTerm
from stowplan.model.frozen import EMPTY, Resources
from stowplan.model.indexes import Buckets, PodIndex, bump
from stowplan.model.node_index import NodeIndex
from stowplan.model.objects import Node, Pod
from stowplan.model.replacement import replacement_requests
from stowplan.model.selectors import Selector
from stowplan.model.snapshot import Snapshot
from stowplan.model.workload_index import WorkloadIndex

_NAME_LABEL = "kubernetes.io/metadata.name"


def needs_namespace_labels(term: PodTerm) -> bool:
    selector = term.namespace_selector
    return selector is not None and any(each.key != _NAME_LABEL for each in selector.requirements)


class PlacementIndex:
    """The cluster's objects, and where its pods are. The rules read it, and only ClusterState changes it."""

    def __init__(self) -> None:
        self.node_index = NodeIndex()
        self.pod_index = PodIndex()
        self.nodes = self.node_index.nodes
        self.objects = Snapshot(nodes=self.nodes)
        self.pods = self.objects.pods
        self.workloads = WorkloadIndex(self.objects)
        self.lost: frozenset[str] = frozenset()  # nodes that count as deleted, while their loss is simulated
        self.served: dict[str, Resources] = {}  # by node: its `allocatable`, with the resources that its devices serve
        self._node_of: dict[str, str] = {}
        self._pods_on: dict[str, dict[str, Pod]] = {}
        self._used: dict[str, dict[str, int]] = {}
        self._moved_requests: dict[str, Resources] = {}  # of the pods that are away from their `node_name`
        self._not_keeping: dict[str, int] = {}
        self._terminating: Buckets[str, str] = Buckets()  # by node

    def node_of(self, pod: Pod) -> str | None:
        return self._node_of.get(pod.key)

    def places(self) -> dict[str, str]:
        """A new dict, by pod key, of the node of each pod that is on a known one."""
        places = self._node_of.copy()
        for node in self._pods_on.keys() - self.nodes.keys():
            for key in self._pods_on[node]:
                del places[key]
        return places

    def pods_on(self, node: str) -> Collection[Pod]:
        """A live view: copy it before you move these pods."""
        return self._pods_on.get(node, EMPTY).values()

    def workload_pods_on(self, node: str) -> list[Pod]:
        """The pods that keep a node in use: all but daemons and terminating pods."""
        return [pod for pod in self.pods_on(node) if pod.keeps_node]

    def terminating_on(self, node: str) -> list[Pod]:
        return [self.pods[key] for key in self._terminating.at(node)]

    def pod_count(self, node: str) -> int:
        """The number of `workload_pods_on` the node."""
        return len(self._pods_on.get(node, EMPTY)) - self._not_keeping.get(node, 0)

    def allocatable(self, node: Node) -> Resources:
        return self.served.get(node.key, node.allocatable)

    def used(self, node: str) -> dict[str, int]:
        """The summed requests on a node, `pods` among them."""
        return self._used.get(node, EMPTY)

    def requests_on(self, pod: Pod, node: str | None) -> Resources:
        """Anywhere but on its own node, a running pod stands for its replacement."""
        if pod.node_name in (None, node) or not self.objects.workloads or not (owner := self.objects.owner_of(pod)):
            return pod.constraints.requests
        return replacement_requests(pod.constraints, owner.template.constraints)

    def variant(self, pod: Pod) -> Hashable:
        """What the rules tell pods of one shape apart by."""
        return None

    def domain(self, node: str | None, key: str) -> str | None:
        """The node's value of a topology label."""
        found = self.nodes.get(node or "")
        return found.labels.get(key) if found else None

    def matches(self, term: PodTerm, pod: Pod, if_unknown: bool = True) -> bool:
        """`if_unknown` is the answer if namespace labels are missing: True for anti-affinity, False for affinity."""
        return term.selector.matches(pod.labels) and self._covers(term, pod.namespace, if_unknown)

    def pods_matching(self, term: PodTerm, if_unknown: bool = True) -> list[Pod]:
        """Every pod that the term selects, on a node or not."""
        groups = self.pod_index.groups(term.selector, term.scope)
        selected = (group for group in groups if self._covers(term, group[0], if_unknown))
        return [self.pods[key] for group in selected for key in self.pod_index.members(group)]

    def pods_selected(self, namespace: str, selector: Selector) -> list[Pod]:
        return self.pods_matching(PodTerm(selector, "", frozenset([namespace])))

    def _covers(self, term: PodTerm, namespace: str, if_unknown: bool) -> bool:
        if namespace in term.namespaces:
            return True
        if term.namespace_selector is None:
            return False
        if known := self.objects.namespaces.get(namespace):
            return term.namespace_selector.matches(known.labels)
        return if_unknown if needs_namespace_labels(term) else term.namespace_selector.matches({_NAME_LABEL: namespace})

    def _enter(self, pod: Pod, node: str) -> None:
        if node not in self._pods_on:
            self._pods_on[node], self._used[node] = {}, {}
        self._node_of[pod.key], self._pods_on[node][pod.key], used = node, pod, self._used[node]
        requests = pod.constraints.requests
        if pod.node_name != node:
            requests = self._moved_requests[pod.key] = self.requests_on(pod, node)
        for name, amount in requests.items():
            used[name] = used.get(name, 0) + amount
        if not pod.keeps_node:
            bump(self._not_keeping, node, 1)
            if pod.terminating:
                self._terminating.add(node, pod.key)

    def _leave(self, pod: Pod, node: str) -> None:
        del self._node_of[pod.key], self._pods_on[node][pod.key]
        for name, amount in self._moved_requests.pop(pod.key, pod.constraints.requests).items():
            bump(self._used[node], name, -amount)
        if not pod.keeps_node:
            bump(self._not_keeping, node, -1)
            if pod.terminating:
                self._terminating.discard(node, pod.key)
        if not self._pods_on[node]:
            del self._pods_on[node], self._used[node]
