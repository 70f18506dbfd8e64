"""No node and no zone gets more than half of a workload's replicas, and one replica stays on on-demand capacity."""

from collections.abc import Hashable, Iterable, Iterator
from functools import cache

from stowplan.model.constraints import HOSTNAME
from stowplan.model.indexes import bump
from stowplan.model.machines import SPOT, capacity_type
from stowplan.model.objects import Owner, Pod, Record, Workload
from stowplan.rules.base import Locate
from stowplan.rules.soft import NODES, ZONES, Cap, CapsRule, Penalty, Topology

_SPOT = Topology("(spot)", lambda node: SPOT if capacity_type(node) == SPOT else None)
_TOPOLOGIES = (NODES, ZONES, _SPOT)
_BATCH_KINDS = ("Job", "CronJob")  # their pods are not replicas that stand in for each other
_MOST_TALLIES = 512


def is_replica(pod: Pod) -> bool:
    return pod.owner is not None and pod.owner.kind not in _BATCH_KINDS


def _half(replicas: int) -> int:
    return (replicas + 1) // 2


class _Tally:
    """Where some pods are: how many in all, how many are placed, and how many in each domain of each topology."""

    def __init__(self) -> None:
        self.pods = self.placed = 0
        self.counts: dict[str, dict[str, int]] = {topology.name: {} for topology in _TOPOLOGIES}

    @property
    def on_demand(self) -> int:
        return self.placed - self.counts[_SPOT.name].get(SPOT, 0)


class ReplicaSpreadRule(CapsRule):
    def start(self) -> None:
        super().start()
        self._tallies: dict[str, dict[Owner | None, _Tally]] = {}  # by workload, then by controller; None for all

    def compare_with(self, baseline: Locate) -> None:
        super().compare_with(baseline)
        self._most_slots = cache(
            lambda: max((node.allocatable.get("pods", 0) for node in self.index.nodes.values()), default=0)
        )
        self._has = cache(lambda topology: any(map(topology.domain, self.index.nodes.values())))

    def subjects(self, pod: Pod) -> Iterable[Hashable]:
        return [workload] if is_replica(pod) and (workload := self.index.workloads.of(pod)) else []

    def caps(self, subject: Hashable) -> Iterator[Cap | None]:
        pods = self.index.workloads.pods(str(subject))
        if not (pods and self.is_kept_for(pods[-1])):
            return
        if len(pods) > 1 and not self._are_kept_apart(pods):
            on_nodes = Cap(self, pods, NODES, "one node would hold more than half of its workload's replicas")
            if (half := _half(len(on_nodes.pods))) < self._most_slots():
                yield on_nodes.up_to(half)
        if len(pods) > 1 and self._has(ZONES):
            in_zones = Cap(self, pods, ZONES, "one zone would hold more than half of its workload's replicas")
            yield in_zones.up_to(_half(len(in_zones.pods)))
        if self._has(_SPOT):
            on_spot = Cap(self, pods, _SPOT, "its workload would have no replica left on on-demand capacity")
            if on_spot.before.total() < len(on_spot.pods):
                yield on_spot.up_to(len(on_spot.pods) - 1)

    def _are_kept_apart(self, pods: list[Pod]) -> bool:
        """Whether their required anti-affinity allows only one on each node anyway."""
        kinds = {(pod.labels, pod.constraints): pod for pod in pods}.values()
        terms = [term for term in pods[0].constraints.anti_affinity if term.topology_key == HOSTNAME]
        return any(
            all(term in pod.constraints.anti_affinity and self.index.matches(term, pod, False) for pod in kinds)
            for term in terms
        )

    def observe(self, old: Record | None, new: Record | None) -> None:
        super().observe(old, new)
        if isinstance(new, Workload) and not (isinstance(old, Workload) and old.owner == new.owner):
            self._tallies.clear()
        for pod, change in ((old, -1), (new, 1)) if self._tallies else ():
            for tally in self._tallies_of(pod) if isinstance(pod, Pod) else ():
                tally.pods += change

    def record(self, pod: Pod, node: str, change: int) -> None:
        super().record(pod, node, change)
        for tally in self._tallies_of(pod) if self._tallies else ():
            self._count(tally, node, change)

    def penalties(self, pod: Pod) -> Iterator[Penalty]:
        for workload in map(str, self.subjects(pod)) if self.is_kept_for(pod) else ():
            tallies, known = self._read(workload), self.index.objects.workloads.get(workload)
            whole, own = tallies[None], tallies.get(pod.owner) or _Tally()
            most = _half(max(known.replicas if known else whole.pods, 1))
            for topology in (NODES, ZONES) if whole.placed else ():
                yield Penalty(topology, whole.counts[topology.name], tie_break=True)
                if own.placed >= most:  # The pods of older ReplicaSets will go, so no node is opened on their account.
                    counts = own.counts[topology.name]
                    yield Penalty(topology, {each: n + 1 - most for each, n in counts.items() if n >= most})
            if whole.on_demand and not own.on_demand:
                yield Penalty(_SPOT, {SPOT: 1})

    def _read(self, workload: str) -> dict[Owner | None, _Tally]:
        if workload not in self._tallies:
            if len(self._tallies) >= _MOST_TALLIES:
                self._tallies.clear()
            self._tallies[workload] = {None: _Tally()}
            for pod in self.index.workloads.pods(workload):
                for tally in self._tallies_of(pod):
                    tally.pods += 1
                    self._count(tally, self.index.node_of(pod), 1)
        return self._tallies[workload]

    def _tallies_of(self, pod: Pod) -> Iterable[_Tally]:
        tallies = None if pod.terminating else self._tallies.get(self.index.workloads.of(pod) or "")
        return (tallies[None], tallies.setdefault(pod.owner, _Tally())) if tallies else ()

    def _count(self, tally: _Tally, name: str | None, change: int) -> None:
        if node := self.index.nodes.get(name or ""):
            tally.placed += change
            for topology in _TOPOLOGIES:
                if (domain := topology.domain(node)) is not None:
                    bump(tally.counts[topology.name], domain, change)
