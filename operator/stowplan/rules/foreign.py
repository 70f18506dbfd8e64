"""Unknown means no: a pod with another scheduler's GPU share or hard topology is neither placed nor moved.

kube-scheduler does not check these either, so they are refused even where it filters every binding.
"""

from stowplan.model.gpu_shares import registered_cards
from stowplan.model.indexes import bump
from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Node, Pod
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule
from stowplan.translation import ProblemBuilder
from stowplan.translation.builder import NODE

_ADVICE = "leave it to the scheduler that this belongs to"
_SHARED = Refusal("gpu-shares", "the node's GPUs are shared out by another scheduler, which Stowplan does not model")


class _WholeGpus(NodeTest, frozen=True):
    binding: bool

    def refusal(self, node: Node) -> Refusal | None:
        return _SHARED if node.hami and (self.binding or not registered_cards(node.annotations)) else None


class ForeignRule(PlacementRule):
    def start(self) -> None:
        self._sharers: dict[str, int] = {}  # by node: the pods that use part of a GPU which still counts as free

    def tracks(self, pod: Pod) -> bool:
        return bool(pod.constraints.foreign or pod.constraints.shares)

    def record(self, pod: Pod, node: str, change: int) -> None:
        if self.tracks(pod) and (feature := self._share_of(pod)) and "KAI" not in feature:
            bump(self._sharers, node, change)

    def feature_of(self, pod: Pod) -> str | None:
        """What the pod uses that only another scheduler can check."""
        if pod.constraints.shares and self.catalog.scheduler_name:
            return self._share_of(pod)
        return pod.constraints.foreign[0] if pod.constraints.foreign else None

    def prefilter(self, pod: Pod) -> Refusal | None:
        if feature := self.feature_of(pod):
            return Refusal("foreign", f"it uses {feature}, which Stowplan does not model", feature, advice=_ADVICE)
        return None

    def node_test(self, pod: Pod) -> NodeTest | None:
        return _WholeGpus(bool(self.catalog.scheduler_name)) if _wants_gpu(pod) else None

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        return _SHARED if node.key in self._sharers and _wants_gpu(pod) else None

    def constrain(self, builder: ProblemBuilder) -> None:
        if self._sharers and not builder.task.relaxed:
            builder.close([each for each in builder.classes if _wants_gpu(each.sample)], NODE, self._sharers)

    def _share_of(self, pod: Pod) -> str | None:
        """A plan places the shares that it can read. The operator could not bind them, or their replacements."""
        if pod.constraints.shares and self.catalog.scheduler_name:
            return f"a GPU share ({pod.constraints.shares[0].source})"
        return next((each for each in pod.constraints.foreign if each.startswith("a GPU share")), None)


def _wants_gpu(pod: Pod) -> bool:
    return "nvidia.com/gpu" in pod.constraints.requests
