"""While a cluster has GPU pods, each free GPU keeps its share of its node's CPU and memory from pods that use no GPU.

No such pod is moved into that room. One that waits takes it only if no other node accepts it.
"""

import math

from stowplan.model.gpu_demand import BESIDE, allocated_gpus
from stowplan.model.objects import Node, Pod
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule, Remedy
from stowplan.rules.devices import DevicesRule
from stowplan.translation import PodClass, ProblemBuilder

KEEP_ANNOTATION = "stowplan.dev/keep-room-for-gpus"
_NAME = "stranding"


class StrandingRule(PlacementRule):
    devices: DevicesRule  # set by the ClusterState

    def spare(self, node: Node) -> dict[str, int] | None:
        """The CPU and memory that are free beyond the share of the free GPUs. None if nothing is kept."""
        used = self.index.used(node.key)
        total, allocated = allocated_gpus(node, self.devices.on(node.key), used)
        if total <= allocated or node.annotations.get(KEEP_ANNOTATION, "").lower() == "false":
            return None
        return {
            name: math.floor(node.allocatable.get(name, 0) * (allocated / total)) - used.get(name, 0) for name in BESIDE
        }

    def lacking(self, pod: Pod, node: Node) -> str | None:
        """The resource that the pod would take from the node's free GPUs."""
        if (
            not self.devices.gpu_demand.counts
            or pod.daemon
            or self.devices.uses_gpus(pod)
            or not (spare := self.spare(node))
        ):
            return None
        asked = self.index.requests_on(pod, node.key)
        return next((name for name in BESIDE if asked.get(name, 0) > max(spare[name], 0)), None)

    def is_last_resort(self, pod: Pod, node: Node) -> bool:
        return self.lacking(pod, node) is not None

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        if not self.devices.gpu_demand.counts or pod.node_name in (None, node.key) or self.index.lost:
            return None
        name = self.lacking(pod, node)
        return Refusal(_NAME, f"the node's free GPUs need that {name}", name) if name else None

    def constrain(self, builder: ProblemBuilder) -> None:
        """The pods without a GPU have the room that they take now, and what is spare."""
        if not self.devices.gpu_demand.counts:
            return
        relaxed = builder.task.relaxed
        classes = [each for each in builder.classes if (each.homes if relaxed else each.places)]
        classes = [each for each in classes if not (each.sample.daemon or self.devices.uses_gpus(each.sample))]
        if relaxed:  # A pod that a plan binds may take the room, and one that was shrunk may stay at its size.
            classes = [each for each in classes if all(pod.node_name for pod in each.pods)]
        for name in BESIDE if classes else ():
            self._limit(builder, classes, name)

    def _limit(self, builder: ProblemBuilder, classes: list[PodClass], name: str) -> None:
        resource, relaxed = f"{name} beside GPUs", builder.task.relaxed
        load = dict.fromkeys(builder.nodes, 0)
        for each in classes:
            asked = each.sample.requests if relaxed else self.index.requests_on(each.sample, None)
            each.size[resource] = asked.get(name, 0)
            for key in each.homes if relaxed else each.places:
                load[key] += each.size[resource]
        for key, node in builder.nodes.items():
            whole = node.allocatable.get(name, 0)
            spare = self._ever_spare(node, name) if relaxed else (self.spare(node) or {}).get(name, whole)
            builder.room[key][resource] = max(min(load[key] + spare, whole), load[key])

    def _ever_spare(self, node: Node, name: str) -> int:
        """No more is spare even if every GPU pod comes here that asks for less than its GPUs' share."""
        whole, total = node.allocatable.get(name, 0), allocated_gpus(node, self.devices.bare(node.key), {})
        has_others = any(self._has_uncounted_gpus(pod, node) for pod in self.index.pods_on(node.key))
        if not total[0] or total[1] or has_others or node.annotations.get(KEEP_ANNOTATION, "").lower() == "false":
            return whole
        unused = 0.0
        for kind, count in self.devices.gpu_demand.counts.items():
            gpus = sum(amount for _, amount in kind.ask.resources) + sum(
                each.count or total[0] for each in kind.ask.devices
            )
            if (
                any(each.otherwise for each in kind.ask.devices)
                or (unused := unused + count * max(whole * gpus / total[0] - getattr(kind, name), 0)) >= whole
            ):
                return whole
        return math.ceil(unused)

    def _has_uncounted_gpus(self, pod: Pod, node: Node) -> bool:
        """Such as a daemon, or a pod whose ResourceClaimTemplate is gone or selects no GPU any more."""
        if pod.key in self.devices.gpu_demand:
            return False
        if self.devices.uses_gpus(pod):
            return True
        given = self.devices.given(pod)
        return bool(given) and any(self.devices.bare(node.key).plus(given).cards.values())

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        return Remedy(f'annotate the node {KEEP_ANNOTATION}: "false"') if refusal.rule == _NAME else None
