"""What a node's pods really use must fit it too: their CPU in every hour of the day, and their memory at its peak.

A pod counts the greater of its request and its measured use, or else the day curve of its service.
"""

from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache
from operator import add, sub

from stowplan.groups.forecast.curves import ServiceCurves
from stowplan.groups.forecast.sources import use_key
from stowplan.model.frozen import EMPTY, Resources, share
from stowplan.model.objects import HOURS, DayCurves, Node, Pod, Record
from stowplan.model.quantity import format_amount
from stowplan.model.refusals import Refusal
from stowplan.model.use import Load, WorkloadUse
from stowplan.rules.base import PlacementRule, Remedy

Amounts = tuple[int, ...]  # millicores for each hour, and then bytes

_NOTHING: Amounts = (0,) * (HOURS + 1)
_BY_HOUR = [f"cpu at {hour}:00" for hour in range(HOURS)]
_LEVEL, _MEMORY = "cpu in use", "memory in use"
_AT_THE_BUSIEST_HOUR = Refusal("day-curve", "not enough cpu at the busiest hour of the day", "cpu")
_LACK = {name: Refusal("use", f"not enough {name} for what the pods really use", name) for name in ("cpu", "memory")}


@lru_cache(maxsize=16384)
def _expected(requests: Resources, curve: tuple[int, ...] | None, load: Load | None) -> Amounts:
    cpu, memory = requests.get("cpu", 0), requests.get("memory", 0)
    hours = curve or (cpu,) * HOURS
    # A level says nothing of the time of day, so it overrules a service's curve only if it is above all of it.
    if load and (len(load.cpu) > 1 or load.cpu[0] > max(hours)):
        hours = tuple(map(max, hours, load.cpu * (HOURS // len(load.cpu))))
    return (*hours, max(memory, load.memory) if load else memory)


@lru_cache(maxsize=16384)
def _above(requests: Resources, curve: tuple[int, ...] | None, load: Load | None) -> Amounts | None:
    excess = tuple(map(sub, _expected(requests, curve, load), _expected(requests, None, None)))
    return excess if any(excess) else None


def _as_rows(amounts: Amounts, cpu_rows: int, memory_row: bool) -> dict[str, int]:
    hours = amounts[:HOURS]
    rows = dict(zip(_BY_HOUR, hours, strict=True)) if cpu_rows == HOURS else {_LEVEL: max(hours)} if cpu_rows else {}
    return rows | {_MEMORY: amounts[HOURS]} if memory_row else rows


@lru_cache(maxsize=16384)
def _shared_rows(amounts: Amounts, cpu_rows: int, memory_row: bool) -> Resources:
    return share(_as_rows(amounts, cpu_rows, memory_row))


class UseRule(PlacementRule):
    """Keeps only how far each node's use is from its requests, and has only the rows that some pod has needed."""

    def start(self) -> None:
        self._curves, self._uses = ServiceCurves(), self.index.objects.uses
        self._excess: dict[str, Amounts] = {}  # by node
        self._counted: dict[str, Amounts] = {}  # each pod's part of that
        self._rows = 0, False  # how many for CPU, and whether there is one for memory
        self.deferred: dict[str, str] = {}
        """The node of each pod whose resize the kubelet has deferred."""

    def hourly(self, pod: Pod) -> tuple[int, ...]:
        """The millicores that the pod counts in each hour, where it is now."""
        return self._expected(pod, self.index.node_of(pod))[:HOURS]

    def load(self, node: str) -> Amounts:
        """What the node's pods count together."""
        used = self.index.used(node)
        requested = (*(used.get("cpu", 0),) * HOURS, used.get("memory", 0))
        return tuple(map(add, requested, self._excess[node])) if node in self._excess else requested

    def measured_nodes(self) -> list[str]:
        """The only nodes that can be overloaded."""
        return sorted(self.index.nodes if self._uses else set(self.deferred.values()))

    def is_overloaded(self, node: str) -> bool:
        """Requests alone make no overload, unless some are of a deferred resize or of pods whose use is known."""
        if node not in self.index.nodes or not self.overload(node):
            return False
        return any(pod.resize_deferred or self._use_of(pod) for pod in self.index.pods_on(node))

    def overload(self, node: str) -> dict[str, int]:
        """What the node's pods need at most, of each resource of which it has less."""
        *hours, memory = self.load(node)
        peaks = {"cpu": max(*hours, self.index.used(node).get("cpu", 0)), "memory": memory}
        room = self.index.nodes[node].allocatable
        return {name: peak for name, peak in peaks.items() if peak > room.get(name, peak)}

    def _use_of(self, pod: Pod) -> WorkloadUse | None:
        return self._uses.get(use_key(self.index.objects, pod)) if self._uses else None

    def _load_of(self, pod: Pod, node: str | None) -> Load | None:
        """A replacement may be as busy as any replica, unless it is a StatefulSet's and so takes the same part."""
        if (use := self._use_of(pod)) is None:
            return None
        return (use.pods.get(pod.key) if pod.stateful or (node and node == pod.node_name) else None) or use.highest

    def _expected(self, pod: Pod, node: str | None) -> Amounts:
        return _expected(self.index.requests_on(pod, node), self._curves.of(pod), self._load_of(pod, node))

    def _above(self, pod: Pod, node: str | None) -> Amounts | None:
        return _above(self.index.requests_on(pod, node), self._curves.of(pod), self._load_of(pod, node))

    def tracks(self, pod: Pod) -> bool:
        return bool(self._uses or pod.resize_deferred or self._curves.of(pod))

    def observe(self, old: Record | None, new: Record | None) -> Iterable[str] | None:
        if isinstance(new, Pod):
            return self.index.nodes if self._uses and self._add_rows_for([new]) else None
        if not isinstance(old or new, DayCurves | WorkloadUse) or old == new:
            return None
        pods, rows = {pod.key: pod for each in (old, new) for pod in self._pods_of(each)}.values(), self._rows
        if isinstance(changed := old or new, DayCurves):
            self._curves.put(changed.key, new if isinstance(new, DayCurves) else None)
        placed = [(pod, node) for pod in pods if (node := self.index.node_of(pod))]
        for pod, node in placed:
            self.record(pod, node, -1)
            self.record(pod, node, 1)
        self._rows = (HOURS, rows[1]) if self._curves else rows if self._uses else (0, False)
        self._add_rows_for(pods)
        return [node for _, node in placed] if rows == self._rows else self.index.nodes

    def _pods_of(self, record: Record | None) -> list[Pod]:
        index = self.index
        if isinstance(record, DayCurves):
            return [pod for selector, _ in record.parts for pod in index.pods_selected(record.namespace, selector)]
        if isinstance(record, WorkloadUse):
            return [*index.workloads.pods(record.key), *(index.pods[key] for key in record.pods if key in index.pods)]
        return []

    def _add_rows_for(self, pods: Iterable[Pod]) -> bool:
        before = cpu_rows, memory_row = self._rows
        for pod in pods:
            if (load := self._load_of(pod, None)) and (excess := _above(pod.requests, None, load)):
                cpu_rows = max(cpu_rows, len(load.cpu) if any(excess[:HOURS]) else 0)
                memory_row |= excess[HOURS] > 0
        self._rows = cpu_rows, memory_row
        return before != self._rows

    def record(self, pod: Pod, node: str, change: int) -> None:
        if pod.resize_deferred:
            self.deferred.pop(pod.key, None)
            if change > 0 and node == pod.node_name:
                self.deferred[pod.key] = node
        if change < 0:
            part = self._counted.pop(pod.key, None)
        elif part := self._above(pod, node) if self._uses or self._curves else None:
            self._counted[pod.key] = part
        if part and any(total := tuple(map(add if change > 0 else sub, self._excess.pop(node, _NOTHING), part))):
            self._excess[node] = total

    def variant(self, pod: Pod) -> Hashable:
        return (self.demand(pod), self.least_demand(pod)) if self._uses else None

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        """As with requests, a demand of nothing always fits."""
        if not (self._uses or self._curves) or self._is_exempt(pod):
            return None
        if node.key not in self._excess and not self._above(pod, node.key):
            return None
        (*wanted, memory), (*load, memory_load) = self._expected(pod, node.key), self.load(node.key)
        room = node.allocatable.get("cpu", 0)
        if any(demand and demand + used > room for demand, used in zip(wanted, load, strict=True)):
            return _AT_THE_BUSIEST_HOUR if self._rows[0] == HOURS else _LACK["cpu"]
        return _LACK["memory"] if memory and memory + memory_load > node.allocatable.get("memory", 0) else None

    def _is_exempt(self, pod: Pod) -> bool:
        """A daemon has no other node, and its node may not work without it."""
        return pod.daemon and pod.node_name is None and not self._curves.of(pod)

    def demand(self, pod: Pod) -> Resources:
        if not any(self._rows) or self._is_exempt(pod):
            return EMPTY
        return _shared_rows(self._expected(pod, pod.node_name if pod.daemon else None), *self._rows)

    def least_demand(self, pod: Pod) -> Resources:
        if not any(self._rows) or self._is_exempt(pod):
            return EMPTY
        use = self._use_of(pod)
        load = use and ((use.pods.get(pod.key) if pod.stateful or pod.daemon else None) or use.lowest)
        return _shared_rows(_expected(pod.requests, self._curves.of(pod), load), *self._rows)

    def capacity(self, node: Node) -> Mapping[str, int]:
        return _shared_rows(_expected(node.allocatable, None, None), *self._rows) if any(self._rows) else EMPTY

    def used(self, node: str) -> Mapping[str, int]:
        return _as_rows(self.load(node), *self._rows) if any(self._rows) else EMPTY

    def smallest_node(self, pod: Pod) -> Mapping[str, int]:
        *hours, memory = self._expected(pod, None)
        return {"cpu": max(hours), "memory": memory}

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        if refusal.rule not in ("use", "day-curve") or not self._uses:
            return None
        name = refusal.subject
        counted = format_amount(name, self.smallest_node(pod)[name])
        return Remedy(f"accept overloading the node with --use ignore (the pod counts {counted} of {name})", size=3)
