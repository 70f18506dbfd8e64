"""Recommends each container's requests from its use, within what its limits, autoscalers and QoS class allow."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from stowplan.groups.forecast.sources import Sources, by_workload, names_of
from stowplan.model.frozen import EMPTY
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.model.use import VPA, Bounds, ContainerUse, VerticalAutoscaler, WorkloadUse

RESOURCES = ("cpu", "memory")
_MIB = 2**20
_UNIT = {"cpu": 1, "memory": _MIB}
_LEAST = {"cpu": 10, "memory": 16 * _MIB}  # request, and change of one
_LEAST_CHANGE = 0.05
_MEMORY_MARGIN = 1.15
_AFTER_OOM, _LEAST_AFTER_OOM = 1.2, 100 * _MIB  # as in VPA
# Webhooks inject these, so no template has them.
_INJECTED = {"istio-proxy", "linkerd-proxy", "kuma-sidecar", "consul-dataplane", "daprd", "vault-agent"}


@dataclass
class Recommendation:
    """For one container of a workload. `requests` has the resources to change; `remarks` say what held one back."""

    workload: str
    container: str
    pods: int
    source: str
    current: Mapping[str, int]
    sidecar: bool
    by_autoscaler: bool  # a VerticalPodAutoscaler makes the change itself
    requests: dict[str, int] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)


def recommend(snapshot: Snapshot) -> list[Recommendation]:
    """For each container whose use calls for other requests, even if none of them may change."""
    if not snapshot.uses:
        return []
    sources = Sources(snapshot)
    scaled: dict[str, set[tuple[str, str]]] = defaultdict(set)
    bounds: dict[str, list[Bounds]] = defaultdict(list)
    for each in snapshot.horizontal_autoscalers.values():
        scaled[each.workload] |= each.scales_on
    for limit_range in snapshot.limit_ranges.values():
        bounds[limit_range.namespace] += limit_range.bounds
    sizes = {node.allocatable for node in snapshot.nodes.values()}
    found: list[Recommendation] = []
    for key, pods in sorted(by_workload(snapshot).items()):
        if use := snapshot.uses.get(key):
            scales_on = {each for name in names_of(snapshot, key) for each in scaled[name]}
            template = workload.template if (workload := snapshot.workloads.get(key)) else None
            sizer = _Sizer(use, pods, template, sources.autoscaler_of(key), scales_on, bounds[pods[0].namespace])
            homes = [snapshot.nodes[pod.node_name] for pod in pods if pod.daemon and pod.node_name in snapshot.nodes]
            least = {name: min((node.allocatable.get(name, 0) for node in homes), default=0) for name in RESOURCES}
            found += sizer.recommendations([least] if homes else sizes)
    return found


@dataclass
class _Sizer:
    """The recommendations for one workload."""

    use: WorkloadUse
    pods: Sequence[Pod]
    template: Pod | None
    autoscaler: VerticalAutoscaler | None
    scales_on: set[tuple[str, str]]
    bounds: Sequence[Bounds]

    def __post_init__(self) -> None:
        self._pod = max(self.pods, key=lambda pod: pod.created or 0)
        self._requests = dict(self._pod.constraints.containers)
        self._limits = {name: dict(limits) for name, limits in self._pod.constraints.sizing.limits}
        self._guaranteed = self._is_guaranteed([])
        self._applied = bool(self.autoscaler and self.autoscaler.applies)
        for name, limits in self.template.constraints.sizing.limits if self.template and not self._applied else ():
            self._limits[name] = self._limits.get(name, {}) | limits  # A patch has to suit the template's.

    def recommendations(self, nodes: Collection[Mapping[str, int]]) -> list[Recommendation]:
        """A raised pod must fit one of the `nodes`. For a DaemonSet, that is the least that its nodes have."""
        uses = {each.name: each for each in self.use.containers}
        found = [self._container(uses[name]) for name in self._requests if name in uses]
        for resource in RESOURCES:
            if self._breaks_pod_bounds(found, resource):
                _withdraw(found, resource, "the pod would break a LimitRange")
            before, after = self._total([], resource), self._total(found, resource)
            if nodes and before < after and all(node.get(resource, 0) < after for node in nodes):
                where = "its smallest node" if self._pod.daemon else "any node"
                _withdraw(found, resource, f"the pod needs more than {where} has")
            nodes = [node for node in nodes if node.get(resource, 0) >= self._total(found, resource)] or nodes
        if self._is_guaranteed(found):
            for each in (each for each in found if each.requests):
                resource = next(iter(each.requests))
                each.requests[resource] -= _UNIT[resource]
                each.remarks[resource] = "just below its limit, so that the pod stays Burstable; raise the limit"
                if each.requests[resource] == each.current.get(resource):
                    del each.requests[resource]
        return [each for each in found if each.requests or each.remarks]

    def _container(self, use: ContainerUse) -> Recommendation:
        name, current = use.name, self._requests[use.name]
        sidecar, source = name in self._pod.constraints.sizing.sidecars, VPA if self._applied else self.use.source
        found = Recommendation(self.use.key, name, len(self.pods), source, current, sidecar, self._applied)
        for resource, wanted, remark in self._wanted(use):
            if not _differs(resource, current.get(resource, 0), wanted):
                continue
            if reason := self._why_left_alone(name, resource, lower=wanted < current.get(resource, 0)):
                found.remarks[resource] = reason
                continue
            allowed, bound = self._within_bounds(name, resource, wanted)
            asked = current.get(resource, 0)
            if allowed != asked and not allowed < asked < wanted:  # A bound must not turn a raise into a cut.
                found.requests[resource] = allowed
            if remark := "; ".join(filter(None, (remark, bound))):
                found.remarks[resource] = remark
        return found

    def _wanted(self, use: ContainerUse) -> Iterator[tuple[str, int, str]]:
        """Each resource's request, if nothing stood in the way, and a remark on it."""
        current, autoscaler = self._requests[use.name], self.autoscaler
        target = dict(autoscaler.target).get(use.name, EMPTY) if autoscaler else EMPTY
        uncapped = dict(autoscaler.uncapped).get(use.name, EMPTY) if autoscaler else EMPTY
        if self._applied:
            yield from ((name, _rounded(name, target[name]), "") for name in RESOURCES if name in target)
            return
        # The mean of a curve lets the pods that peak at other hours share its room.
        used = {"cpu": sum(use.cpu) / len(use.cpu) if use.cpu else None, "memory": use.memory}
        for name, amount in used.items():
            asked = current.get(name, 0)
            if name == "memory" and (use.oom_killed or any(use.name in pod.oom_killed for pod in self.pods)):
                died_at = max(amount or 0, self._limits.get(use.name, EMPTY).get(name, asked))
                yield name, _rounded(name, max(died_at * _AFTER_OOM, died_at + _LEAST_AFTER_OOM)), "it was OOM-killed"
            elif amount is None or (asked / 2 < amount <= asked and not self.use.long_history):
                continue
            elif self.use.source == VPA and uncapped.get(name, amount) <= target.get(name, 0) < amount:
                yield name, _rounded(name, amount * _MEMORY_MARGIN), "it uses more than its VPA's target"
            elif self.use.source == VPA:  # Its target has a margin, and its owner's bounds.
                yield name, _rounded(name, amount if target.get(name) == uncapped.get(name) else target[name]), ""
            else:
                guess = "" if self.use.long_history else "by a short history"
                yield name, _rounded(name, amount * (_MEMORY_MARGIN if name == "memory" else 1)), guess

    def _why_left_alone(self, container: str, resource: str, *, lower: bool) -> str | None:
        pod, constraints = self._pod, self._pod.constraints
        in_template = container in dict(self.template.constraints.containers) if self.template else None
        amounts = [*self._requests.values(), *(asked for asked, _ in constraints.sizing.init)]
        reasons = {
            "a HorizontalPodAutoscaler scales on it": {(resource, ""), (resource, container)} & self.scales_on,
            "a Job's requests cannot be changed": self.use.key.startswith("Job/"),
            "it is a static pod": pod.mirror,
            "the pod has requests of its own": "" in self._requests,
            "the container is injected": in_template is False or (in_template is None and container in _INJECTED),
            "the pod would no longer be Guaranteed": self._guaranteed or self._is_guaranteed([]),
            "the pod would no longer be BestEffort": not any(name in each for each in amounts for name in RESOURCES),
            "its history is too short to lower it": lower and not self.use.long_history,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    def _within_bounds(self, container: str, resource: str, wanted: int) -> tuple[int, str]:
        defaults = (each.default[resource] for each in self.bounds if resource in each.default)
        limit = self._limits.get(container, EMPTY).get(resource) or min(defaults, default=None)
        least, most = 0, math.inf
        for each in (each for each in self.bounds if not each.per_pod):
            by_ratio = -(-limit * 1000 // each.ratio[resource]) if limit and resource in each.ratio else 0
            least, most = max(least, each.least.get(resource, 0), by_ratio), min(most, each.most.get(resource, most))
        allowed = int(min(_rounded(resource, max(wanted, least)), most))
        if limit and allowed > limit:
            return limit, "its limit is in the way; raise that too"
        return allowed, "" if allowed == wanted else "a LimitRange is in the way"

    def _after(self, found: Sequence[Recommendation]) -> dict[str, Mapping[str, int]]:
        return {**self._requests, **{each.container: {**each.current, **each.requests} for each in found}}

    def _total(self, found: Sequence[Recommendation], resource: str) -> int:
        return sum(each.get(resource, 0) for each in self._after(found).values())

    def _breaks_pod_bounds(self, found: Sequence[Recommendation], resource: str) -> bool:
        total = self._total(found, resource)
        limit = sum(each.get(resource, 0) for each in self._limits.values())
        return any(
            not each.least.get(resource, 0) <= total <= each.most.get(resource, total)
            or (resource in each.ratio and limit * 1000 > total * each.ratio[resource])
            for each in self.bounds
            if each.per_pod
        )

    def _is_guaranteed(self, found: Sequence[Recommendation]) -> bool:
        running = ((asked, self._limits.get(name, EMPTY)) for name, asked in self._after(found).items())
        pairs = (*running, *self._pod.constraints.sizing.init)
        return all(name in limits and asked.get(name) == limits[name] for asked, limits in pairs for name in RESOURCES)


def _withdraw(found: Sequence[Recommendation], resource: str, reason: str) -> None:
    for each in found:
        if each.requests.pop(resource, None):
            each.remarks[resource] = reason


def _rounded(resource: str, amount: float) -> int:
    return max(_LEAST[resource], math.ceil(amount / _UNIT[resource]) * _UNIT[resource])


def _differs(resource: str, current: int, wanted: int) -> bool:
    """Whether the change is worth a rollout."""
    return abs(wanted - current) >= max(_LEAST[resource], _LEAST_CHANGE * current)
