"""A pod with no CPU or no memory request counts a nominal one when a node is chosen, as in kube-scheduler's scoring."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from stowplan.model.frozen import Resources
from stowplan.model.indexes import bump
from stowplan.model.objects import Node, Pod
from stowplan.model.refusals import Refusal
from stowplan.rules.base import Locate
from stowplan.rules.soft import NAME, NODES, Penalty, Shortage, SoftRule
from stowplan.translation import ProblemBuilder

NOMINAL = {"cpu": 100, "memory": 200 * 2**20}
_TEXT = "the node would be overfull, counting 100m of CPU and 200Mi for each pod that requests none"


@lru_cache(maxsize=4096)
def _unstated(requests: Resources) -> tuple[str, ...]:
    return tuple(name for name in NOMINAL if not requests.get(name))


def unstated(pod: Pod) -> tuple[str, ...]:
    """The resources of which the pod counts a nominal amount."""
    return () if pod.daemon else _unstated(pod.requests)


class NominalRequestsRule(SoftRule):
    def start(self) -> None:
        self._pods: dict[str, dict[str, int]] = {name: {} for name in NOMINAL}  # with no such request, on each node
        self._before: dict[str, Counter[str]] | None = None

    def tracks(self, pod: Pod) -> bool:
        return bool(unstated(pod))

    def record(self, pod: Pod, node: str, change: int) -> None:
        for name in unstated(pod):
            bump(self._pods[name], node, change)

    def compare_with(self, baseline: Locate) -> None:
        self.baseline, self._before = baseline, None

    def _load(self, node: str, name: str) -> int:
        return self.index.used(node).get(name, 0) + NOMINAL[name] * self._pods[name].get(node, 0)

    def _most(self, node: Node, name: str) -> int:
        """What the node has allocatable, or what it held in the baseline if that is more."""
        if self._before is None:
            self._before = defaultdict(Counter)
            for pod in self.index.pods.values():
                if home := self.baseline(pod):
                    self._before[home].update({each: _size(pod, each) for each in NOMINAL})
        return max(node.allocatable.get(name, 0), self._before[node.key][name])

    def _is_over(self, node: Node, name: str, more: int) -> bool:
        load = self._load(node.key, name) + more
        return name in node.allocatable and load > node.allocatable[name] and load > self._most(node, name)

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        for name, pods in self._pods.items():
            counts = node.key in pods or name in unstated(pod)
            if counts and self.baseline(pod) and self._is_over(node, name, _size(pod, name)):
                return Refusal(NAME, _TEXT, advice="set the pods' requests")
        return None

    def worsened(self, moved: Sequence[Pod]) -> Iterable[str]:
        nodes = {node: pod for pod in moved if (node := self.index.node_of(pod)) and node != self.baseline(pod)}
        return [
            f"after moving {pod.key}, {_TEXT}"
            for node, pod in nodes.items()
            if any(node in pods and self._is_over(self.index.nodes[node], name, 0) for name, pods in self._pods.items())
        ]

    def constrain(self, builder: ProblemBuilder) -> None:
        for name in filter(self._pods.get, NOMINAL):
            resource, taken = f"nominal {name}", Counter[str]()
            for pod, key in builder.fixed:
                taken[key] += _size(pod, name)
            for each in builder.classes:
                each.size[resource] = _size(each.sample, name) if self.baseline(each.sample) else 0
            for key, node in builder.nodes.items():
                most = self._most(node, name) if name in node.allocatable else 10**18
                builder.room[key][resource] = max(most - taken[key], 0)

    def penalties(self, pod: Pod) -> Iterator[Penalty]:
        for name, pods in self._pods.items():
            if pods or name in unstated(pod):
                yield Penalty(Shortage(name, _size(pod, name), NOMINAL[name]), pods)
            if name in unstated(pod) and self.is_kept_for(pod):
                yield Penalty(NODES, pods, tie_break=True)


def _size(pod: Pod, name: str) -> int:
    return NOMINAL[name] if name in unstated(pod) else pod.requests.get(name, 0)
