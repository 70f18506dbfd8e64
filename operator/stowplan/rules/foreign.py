"""Unknown means no: a pod with another scheduler's GPU share or hard topology is neither placed nor moved.

kube-scheduler does not check these either, so they are refused even where it filters every binding.
"""

from typing import Any

from stowplan.groups.definitions import pod_group_key
from stowplan.model.gpu_shares import registered_cards
from stowplan.model.indexes import bump
from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Node, Pod, Record, Resource, Workload
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule
from stowplan.translation import ProblemBuilder
from stowplan.translation.builder import NODE

_KAI_TOPOLOGY = "kai.scheduler/topology-required-placement"
_ADVICE = "leave it to the scheduler that this belongs to"
_SHARED = Refusal("gpu-shares", "the node's GPUs are shared out by another scheduler, which Stowplan does not model")


class _WholeGpus(NodeTest, frozen=True):
    binding: bool

    def refusal(self, node: Node) -> Refusal | None:
        return _SHARED if node.hami and (self.binding or not registered_cards(node.annotations)) else None


class ForeignRule(PlacementRule):
    def start(self) -> None:
        self._topologies: dict[str, str] = {}  # by the key of a gang or a workload
        self._sharers: dict[str, int] = {}  # by node: the pods that use part of a GPU which still counts as free

    def tracks(self, pod: Pod) -> bool:
        return bool(pod.constraints.foreign or pod.constraints.shares)

    def observe(self, old: Record | None, new: Record | None) -> None:
        if isinstance(record := new or old, Workload):
            key, found = record.key, "a required topology (KAI)" if _KAI_TOPOLOGY in record.annotations else None
        elif isinstance(record, Resource) and record.kind == "PodGroup":
            key, found = record.key.partition("/")[2], self._topology_in(record.raw.get("spec"))
        else:
            return
        self._topologies.pop(key, None)
        if new and found:
            self._topologies[key] = found

    def record(self, pod: Pod, node: str, change: int) -> None:
        if self.tracks(pod) and (feature := self._share_of(pod)) and "KAI" not in feature:
            bump(self._sharers, node, change)

    def feature_of(self, pod: Pod) -> str | None:
        """What the pod uses that only another scheduler can check."""
        if pod.constraints.shares and self.catalog.scheduler_name:
            return self._share_of(pod)
        if pod.constraints.foreign or not self._topologies:
            return pod.constraints.foreign[0] if pod.constraints.foreign else None
        workload, kai_group = self.index.objects.workload_of(pod), pod.annotations.get("pod-group-name")
        keys = (pod_group_key(pod), f"PodGroup/{pod.namespace}/{kai_group}", workload.key if workload else None)
        return next((self._topologies[key] for key in keys if key in self._topologies), None)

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

    def _topology_in(self, spec: Any) -> str | None:
        """The hard topology of a PodGroup's spec, or of one of its subgroups."""
        match spec:
            case {"networkTopology": dict(wanted)} if wanted and wanted.get("mode") != "soft":
                return "a hard network topology (Volcano)"
            case {"topologyConstraint": {"requiredTopologyLevel": str(level)}} if level:
                return "a required topology (KAI)"
            case {"schedulingConstraints": {"topology": [_, *_]}} if not self.scheduler_checks:
                return "a PodGroup's schedulingConstraints.topology"
            case {"subGroupPolicy": list(groups)} | {"subGroups": list(groups)}:
                return next(filter(None, map(self._topology_in, groups)), None)
        return None


def _wants_gpu(pod: Pod) -> bool:
    return "nvidia.com/gpu" in pod.constraints.requests
