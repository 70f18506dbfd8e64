"""Chooses each workload's best source of use: Prometheus, a VerticalPodAutoscaler, or PodMetrics."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace

from stowplan.groups.forecast.fitting import DAY, FEWEST_DAYS
from stowplan.groups.forecast.history import Measured
from stowplan.model.frozen import EMPTY
from stowplan.model.objects import Pod, workload_key
from stowplan.model.snapshot import Snapshot
from stowplan.model.use import (
    POD_METRICS,
    PROMETHEUS,
    VPA,
    ContainerUse,
    Load,
    PodMetrics,
    VerticalAutoscaler,
    WorkloadUse,
)
from stowplan.model.workload_index import workload_name

# What VPA recommends for a pod however little it uses, shared equally among the containers.
_VPA_FLOOR = {"cpu": 25, "memory": 250 * 2**20}


def use_key(objects: Snapshot, pod: Pod) -> str:
    """The workload that has the pod's template. A pod with no controller is its own."""
    if pod.owner is None or pod.mirror:
        return workload_key("Pod", pod.namespace, pod.name)
    if pod.owner.kind in ("ReplicaSet", "Job"):
        return workload_name(objects, pod) or ""
    return workload_key(pod.owner.kind, pod.namespace, pod.owner.name)


def by_workload(objects: Snapshot) -> dict[str, list[Pod]]:
    found = defaultdict(list)
    for pod in objects.pods.values():
        if not (pod.finished or pod.placeholder):
            found[use_key(objects, pod)].append(pod)
    return found


def names_of(objects: Snapshot, key: str) -> list[str]:
    """What an autoscaler may call the workload: it may also target the custom resource that owns it."""
    found = objects.workloads.get(key)
    return [key, workload_key(found.owner.kind, found.namespace, found.owner.name)] if found and found.owner else [key]


class Sources:
    """What each source has said so far."""

    def __init__(self, objects: Snapshot) -> None:
        self._objects = objects
        self.history: dict[str, Measured] = {}
        self.readings: Mapping[str, PodMetrics] = objects.pod_metrics
        self._autoscalers: dict[str, VerticalAutoscaler] = {}
        self.set_autoscalers(objects.vertical_autoscalers.values())

    def __bool__(self) -> bool:
        return bool(self.history or self.readings or self._autoscalers)

    def set_autoscalers(self, autoscalers: Iterable[VerticalAutoscaler]) -> None:
        ranked = sorted(autoscalers, key=lambda each: (each.applies, bool(each.target), each.key))
        self._autoscalers = {each.workload: each for each in ranked}

    def autoscaler_of(self, key: str) -> VerticalAutoscaler | None:
        return next(filter(None, map(self._autoscalers.get, names_of(self._objects, key))), None)

    def use_of(self, key: str, pods: Sequence[Pod], now: float) -> WorkloadUse | None:
        """A source with a long history comes before a better one without."""
        read = {pod.key: it.containers for pod in pods if (it := self.readings.get(pod.key)) and it.containers}
        present, autoscaler = _highest(each for own in read.values() for each in own), self.autoscaler_of(key)
        offers = {PROMETHEUS: self.history.get(key), VPA: autoscaler and _recommended(autoscaler, pods[-1], now)}
        known = [(source, each) for source, each in offers.items() if each and each.containers]
        members: dict[str, Load | None] = dict.fromkeys(pod.key for pod in pods)
        if known:
            source, (containers, long_history) = max(known, key=lambda pair: pair[1].long_history)
            containers = tuple(_with_present(each, present.get(each.name)) for each in containers)
            # What this source lacks is taken from the readings, but only for placement.
            filled = [*present.values(), *(_filled(each, present.get(each.name)) for each in containers)]
            distinct = {(pod.constraints, pod.oom_killed): pod for pod in pods}
            load = _greatest([_load(pod, filled) for pod in distinct.values()])
            return WorkloadUse(key, source, containers, long_history, load, load, members)
        if not read:
            return None
        # A pod that is down after an OOM kill has no reading.
        own = {
            pod.key: _load(pod, read.get(pod.key, present.values()))
            for pod in pods
            if pod.key in read or pod.oom_killed
        }
        lowest = Load(min(each.cpu for each in own.values()), min(each.memory for each in own.values()))
        return WorkloadUse(
            key, POD_METRICS, tuple(present.values()), False, _greatest(own.values()), lowest, members | own
        )

    def all(self, now: float) -> dict[str, WorkloadUse]:
        workloads = by_workload(self._objects) if self else {}
        return {key: use for key, pods in workloads.items() if (use := self.use_of(key, pods, now))}


def _recommended(autoscaler: VerticalAutoscaler, pod: Pod, now: float) -> Measured:
    requests, containers = dict(pod.constraints.containers), []
    for name, target in autoscaler.uncapped:
        amounts = dict(target)
        for resource, floor in _VPA_FLOOR.items():
            # The floor says only that the use is no higher.
            if resource in target and abs(target[resource] - floor / len(autoscaler.uncapped)) <= 1:
                del amounts[resource]
                if asked := requests.get(name, EMPTY).get(resource):
                    amounts[resource] = min(asked, target[resource])
        if name in requests:
            containers.append(
                ContainerUse(name, (amounts["cpu"],) if "cpu" in amounts else None, amounts.get("memory"))
            )
    is_young = autoscaler.created is not None and now - autoscaler.created < FEWEST_DAYS * DAY
    return Measured(tuple(containers), not (is_young or autoscaler.low_confidence))


def _highest(readings: Iterable[ContainerUse]) -> dict[str, ContainerUse]:
    found: dict[str, ContainerUse] = {}
    for each in readings:
        old = found.setdefault(each.name, each)
        cpu = max(filter(None, (old.cpu, each.cpu)), default=None)
        found[each.name] = ContainerUse(each.name, cpu, max(old.memory or 0, each.memory or 0) or old.memory)
    return found


def _with_present(use: ContainerUse, now: ContainerUse | None) -> ContainerUse:
    """A peak of memory is at least what is in use now."""
    if now and use.memory is not None and (now.memory or 0) > use.memory:
        return replace(use, memory=now.memory)
    return use


def _filled(use: ContainerUse, now: ContainerUse | None) -> ContainerUse:
    return replace(use, cpu=use.cpu or now.cpu, memory=use.memory or now.memory) if now else use


def _load(pod: Pod, containers: Iterable[ContainerUse]) -> Load:
    """No container uses more than its limit, and one that was not measured counts its request."""
    measured, limits = {each.name: each for each in containers}, dict(pod.constraints.sizing.limits)
    curves: list[tuple[int, ...]] = [(0,)]
    memory = 0
    for name, asked in (each for each in pod.constraints.containers if each[0]):
        use, most = measured.get(name) or ContainerUse(name), limits.get(name, EMPTY)
        curves.append(tuple(min(cpu, most.get("cpu", cpu)) for cpu in use.cpu or (asked.get("cpu", 0),)))
        size = asked.get("memory", 0) if use.memory is None else use.memory
        if use.oom_killed or name in pod.oom_killed:  # No sample shows the last moments.
            size = most.get("memory", size)
        memory += min(size, most.get("memory", size))
    return Load(tuple(map(sum, _side_by_side(curves))), memory)


def _greatest(loads: Iterable[Load]) -> Load:
    curves, sizes = zip(*loads, strict=True)
    return Load(tuple(map(max, _side_by_side(curves))), max(sizes))


def _side_by_side(curves: Sequence[tuple[int, ...]]) -> Iterable[tuple[int, ...]]:
    width = max(map(len, curves))
    return zip(*(each * (width // len(each)) for each in curves), strict=True)
