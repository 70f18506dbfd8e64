"""A running pod moves to another architecture or operating system only if something shows that it runs there.

A pod does not say what its images are built for, and kube-scheduler does not ask. So waiting pods are not restricted.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable
from functools import lru_cache

from stowplan.model.constraints import PodConstraints
from stowplan.model.indexes import bump
from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule

_ARCH, _OS = "kubernetes.io/arch", "kubernetes.io/os"
_Values = frozenset[tuple[str, str]]  # of those two labels


def _platform(node: Node) -> _Values:
    labels = node.labels
    return frozenset((key, value) for key in (_ARCH, _OS) if (value := labels.get(key) or labels.get(f"beta.{key}")))


class _RunsOn(NodeTest, frozen=True):
    known: _Values
    keys: frozenset[str]  # the labels that the pod's own node has

    def refusal(self, node: Node) -> Refusal | None:
        for key, value in sorted(_platform(node) - self.known):
            if key in self.keys:
                advice = f"if its images run on {value}, list that under {key} in its node affinity"
                return Refusal("platform", f"nothing shows that its images run on {value}", value, advice=advice)
        return None


class PlatformRule(PlacementRule):
    def start(self) -> None:
        self._of_node: dict[str, _Values] = {}
        self._nodes_with: dict[tuple[str, str], int] = {}
        self._mixed = False
        self._ready_on: dict[Hashable, Counter[_Values]] | None = None  # by revision; counted when first needed

    def observe(self, old: Record | None, new: Record | None) -> None:
        if isinstance(node := new or old, Node):
            self._follow(node.key, _platform(node) if new else frozenset())
        elif self._ready_on is not None:
            self._count(self._ready_on, old, -1)
            self._count(self._ready_on, new, 1)

    def node_test(self, pod: Pod) -> NodeTest | None:
        if not (self._mixed and pod.node_name and (own := self._of_node.get(pod.node_name))):
            return None
        if self._ready_on is None:
            self._ready_on = defaultdict(Counter)
            for each in self.index.pods.values():
                self._count(self._ready_on, each, 1)
        known = own.union(_named_by(pod.constraints), *self._ready_on.get(_revision(pod), ()))
        return _RunsOn(known, frozenset(key for key, _ in own))

    def variant(self, pod: Pod) -> Hashable:
        return self._mixed and self.node_test(pod)

    def _follow(self, name: str, platform: _Values) -> None:
        if (before := self._of_node.pop(name, frozenset())) != platform:
            for value in before ^ platform:
                bump(self._nodes_with, value, 1 if value in platform else -1)
            self._mixed = len(self._nodes_with) > len({key for key, _ in self._nodes_with})
            if self.index.pods_on(name):
                self._ready_on = None
        if platform:
            self._of_node[name] = platform

    def _count(self, counts: dict[Hashable, Counter[_Values]], pod: Record | None, change: int) -> None:
        if isinstance(pod, Pod) and pod.ready and pod.owner and (platform := self._of_node.get(pod.node_name or "")):
            bump(counts[key := _revision(pod)], platform, change)
            if not counts[key]:
                del counts[key]


def _revision(pod: Pod) -> Hashable:
    """Equal for pods with the same images. A custom controller's pods may differ, unless their labels are equal too."""
    if pod.owner and pod.owner.kind in ("ReplicaSet", "StatefulSet", "Job"):
        return pod.namespace, pod.owner, pod.labels.get("controller-revision-hash")
    return pod.namespace, pod.owner, pod.labels


@lru_cache(maxsize=4096)
def _named_by(constraints: PodConstraints) -> _Values:
    """The platforms that a pod selects, prefers, or tolerates the taint of."""
    wanted, preferences = constraints.nodes, constraints.preferences
    terms = [term for selector in wanted.as_selectors() for term in selector.terms]
    terms += [term for _, term in preferences.nodes] if preferences else []
    listed = (each for term in terms for each in term.labels.requirements if each.operator == "In")
    named = {(each.key.removeprefix("beta."), value) for each in listed for value in each.values}
    named |= {(each.key, each.value) for each in wanted.tolerations} | {(_OS, constraints.operating_system)}
    return frozenset(pair for pair in named if pair[0] in (_ARCH, _OS))
