"""A cluster that can be changed one object or one placement at a time, and asked which node accepts which pod."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, TypeVar

from msgspec.structs import replace as changed

from stowplan.groups import Catalog, PodGroup, tiers
from stowplan.groups.catalog import affects_placement
from stowplan.model.dra.source import DraSource
from stowplan.model.frozen import EMPTY, Resources, share
from stowplan.model.indexes import SelectorIndex
from stowplan.model.node_index import Reach, alike, first_refusal
from stowplan.model.objects import DisruptionBudget, Namespace, Node, Pod, Record, Workload
from stowplan.model.placement_index import PlacementIndex
from stowplan.model.refusals import Refusal
from stowplan.model.replicas import replicas
from stowplan.model.snapshot import Snapshot
from stowplan.model.topology_counts import TopologyCounts
from stowplan.rules import RULES, preferences
from stowplan.rules.base import Locate, PlacementRule
from stowplan.rules.device_claims import DeviceClaimsRule
from stowplan.rules.devices import DevicesRule
from stowplan.rules.gang_topology import GangTopologyRule
from stowplan.rules.soft import Penalty, SoftRule
from stowplan.rules.stranding import StrandingRule
from stowplan.state.local_volumes import LocalVolumes
from stowplan.state.node_table import NodeTable
from stowplan.translation import PodClasses, ProblemBuilder, Task, Translation
from stowplan.translation.capacities import Capacities

ObjectKey = tuple[type[Record], str]
Tie = tuple[PlacementRule, Hashable]
_Rule = TypeVar("_Rule", bound=PlacementRule)
_JOURNAL_SLACK = 1000


class ClusterState(PlacementIndex):
    """A cluster's objects and placements, with the rules that judge them. Updates are incremental. Not thread-safe.

    A pod starts on its `node_name`, and `place` and `unplace` then move it without changing the Pod: ask `node_of`.
    Finished pods are kept, but are on no node. A pod may be on a node that is not known. Whoever adds or removes an
    object puts it into the `catalog` first.

    Set `scheduler_checks` where kube-scheduler filters every binding too. Constraints that we do not model, such as
    inline disks, are then left to it; otherwise they rule out every node.
    """

    def __init__(
        self, snapshot: Snapshot | None = None, catalog: Catalog | None = None, *, scheduler_checks: bool = False
    ) -> None:
        super().__init__()
        self.catalog = catalog or Catalog.of(snapshot or Snapshot())
        self._counts, self._policy = TopologyCounts(self), self.catalog.policy
        self._budgets: SelectorIndex[str] = SelectorIndex()
        self.local_volumes = LocalVolumes(self.objects)
        self.rules = [rule(self, self._counts, self.catalog, scheduler_checks) for rule in RULES]
        self._by_kind: dict[type, Any] = {type(rule): rule for rule in self.rules}
        self.stranding = self.rule(StrandingRule)
        self.devices = self.stranding.devices = self.rule(DevicesRule)
        self.dra = self.rule(DeviceClaimsRule).source = self.devices.source(DraSource)
        self.dra.claims.is_ours = self.catalog.is_ours
        self.rule(GangTopologyRule).claims = self.rule(DeviceClaimsRule)
        self._observers, self._recorders = self._having("observe"), self._having("record")
        self._prefilters, self._node_tests = self._having("prefilter"), self._having("node_test")
        self._filters, self._sizers = self._having("filter"), self._having("demand")
        self._limiters, self._tiers = self._having("capacity"), self._having("ties")
        self._variants, self._last_resorts = self._having("variant"), self._having("is_last_resort")
        self._soft = [rule for rule in self.rules if isinstance(rule, SoftRule)]
        self._filters = self._hard_filters = [rule for rule in self._filters if rule not in self._soft]
        self._baseline: Locate | None = None
        self._waived = False
        self._table = NodeTable(self, self.catalog, self._limiters)
        self.journal: set[ObjectKey] | None = None
        """If a caller sets this, it collects the keys of changed objects. It is reset to None when it grows too big."""
        if snapshot:
            self._load(snapshot)

    def rule(self, kind: type[_Rule]) -> _Rule:
        found: _Rule = self._by_kind[kind]
        return found

    @property
    def table(self) -> NodeTable:
        """The nodes as arrays, as they are now. Ask again after any change."""
        return self._table.refreshed()

    # Changes

    def add(self, record: Record) -> None:
        """Add an object of any kind, or replace the one with its key. A pod goes to its `node_name`."""
        self._replace(type(record), record.key, record)

    def remove(self, record: Record) -> None:
        """Forget the object with this one's kind and key, if there is one. A node's pods outlast it."""
        self._replace(type(record), record.key, None)

    def place(self, pod: Pod, node: str) -> None:
        """Put a pod on a node, whatever the rules say. It leaves the node it was on, and is added if it is new."""
        if self.pods.get(pod.key) is not pod:
            self.add(pod)
        self._lift(pod)
        self._enter(pod, node)
        self._record(pod, node, 1)

    def unplace(self, pod: Pod) -> str | None:
        """Take a pod off its node, and return that node."""
        node = self._lift(pod)
        if self.devices.assumed:
            self.devices.release(pod)
        return node

    def _lift(self, pod: Pod) -> str | None:
        """As `unplace`, but the pod has the same devices if it is put back."""
        if (node := self._node_of.get(pod.key)) is not None:
            self._leave(pod := self.pods[pod.key], node)
            self._record(pod, node, -1)
        return node

    @contextmanager
    def without(self, *pods: Pod) -> Iterator[None]:
        """Take pods off their nodes for a while."""
        places = [(self.pods[pod.key], node) for pod in pods if (node := self._lift(pod)) is not None]
        try:
            yield
        finally:
            for pod, node in places:
                self.place(pod, node)

    def snapshot(self, overlay: Mapping[str, Pod] = EMPTY) -> Snapshot:
        """A copy of the objects as they were added, with the pods of `overlay`. It shows no `place` or `unplace`."""
        snapshot = self.objects.copy()
        snapshot.pods.update(overlay)
        return snapshot

    # Soft rules and losses

    def compare_with(self, baseline: Locate | None) -> None:
        """From now on, under `spread: Keep`, refuse what leaves a soft rule worse than in this placement."""
        self._baseline = baseline if self.catalog.policy.spread == "Keep" else None
        for rule in self._soft:
            rule.compare_with(self._baseline or self.node_of)
        self._choose_filters()

    @contextmanager
    def hard_rules_only(self) -> Iterator[None]:
        """For a while, the soft rules neither refuse nodes nor rank them."""
        waived, self._waived = self._waived, True
        self._choose_filters()
        try:
            yield
        finally:
            self._waived = waived
            self._choose_filters()

    @property
    def keeps_spread(self) -> bool:
        return not self._waived and self.catalog.policy.spread == "Keep"

    def penalties(self, pod: Pod) -> list[Penalty]:
        return [each for rule in self._soft for each in rule.penalties(pod)] if self.keeps_spread else []

    def worsened(self, moved: Sequence[Pod], before: Locate) -> list[str]:
        """The soft rules that are worse off than `before`, now that these pods have moved."""
        baseline = self._baseline
        self.compare_with(before)
        found = [text for rule in self._soft for text in rule.worsened(moved)] if self._baseline else []
        self.compare_with(baseline)
        return found

    @contextmanager
    def losing(self, nodes: Iterable[str]) -> Iterator[None]:
        """For a while, topology spread counts no domain that has only these nodes, and only hard rules apply.

        Put every pod back before this ends, since the soft rules are not told of moves meanwhile.
        """
        recorders, self.lost = self._recorders, frozenset(nodes)
        self._recorders = [rule for rule in recorders if rule not in self._soft]
        try:
            with self.hard_rules_only():
                yield
        finally:
            self._recorders, self.lost = recorders, frozenset()

    def _choose_filters(self) -> None:
        self._filters = [*self._hard_filters, *(self._soft if self._baseline and not self._waived else ())]

    # Questions to the rules. PlacementRule describes each.

    def why_not(self, pod: Pod, node: str, waived: Collection[Refusal] = ()) -> Refusal | None:
        """Why the pod cannot go on the node now, or None. A placed pod is judged as if it had left its node."""
        if pod.key in self._node_of:
            with self.without(pod):
                return self.why_not(pod, node, waived)
        if (found := self.nodes.get(node)) is None:
            return Refusal("no-node", "the node is not known")
        if refusal := self.why_nowhere(pod) or first_refusal(self.reach(pod), found, waived):
            return refusal
        return self.why_filtered(pod, found, waived)

    def why_filtered(self, pod: Pod, node: Node, waived: Collection[Refusal] = ()) -> Refusal | None:
        """The rest of `why_not`, for a pod that is on no node and one of its `eligible_nodes`."""
        for rule in self._filters:
            if (refusal := rule.filter(pod, node)) and refusal not in waived:
                return refusal
        return None

    def why_nowhere(self, pod: Pod) -> Refusal | None:
        for rule in self._prefilters:
            if refusal := rule.prefilter(pod):
                return refusal
        return None

    def reach(self, pod: Pod) -> Reach:
        return tuple([test for rule in self._node_tests if (test := rule.node_test(pod))])

    def eligible_nodes(self, pod: Pod) -> frozenset[str]:
        """The nodes that could take the pod if they had room and the right neighbours. Cached; equal sets are one."""
        return frozenset() if self.why_nowhere(pod) else self.node_index.passing(self.reach(pod))

    def is_last_resort(self, pod: Pod, node: str) -> bool:
        return any(rule.is_last_resort(pod, self.nodes[node]) for rule in self._last_resorts)

    def preference(self, pod: Pod, node: str) -> float:
        """How well the node meets the pod's soft constraints. More is better, and 0 is indifferent."""
        if pod.key in self._node_of:
            with self.without(pod):
                return self.preference(pod, node)
        return preferences.score(pod, self.nodes[node], self._counts)

    def value(self, pod: Pod, pod_group: PodGroup | None = None) -> float:
        """What running the pod for an hour is worth. With no gang given, it is a lone pod."""
        policy = self.catalog.policy
        size = tiers.size(policy, pod) + self.devices.unlisted_gpus(pod) * policy.prices.per_gpu
        return size * (pod_group.price if pod_group else tiers.base_price(policy))

    def demand(self, pod: Pod) -> Resources:
        return reduce(_joined, [amounts for rule in self._sizers if (amounts := rule.demand(pod))] or [EMPTY])

    def _least_demand(self, pod: Pod) -> Resources:
        return reduce(_joined, filter(None, [rule.least_demand(pod) for rule in self._sizers]), self.demand(pod))

    def variant(self, pod: Pod) -> Hashable:
        return tuple([rule.variant(pod) for rule in self._variants])

    def as_replacement(self, pod: Pod) -> Pod:
        """The pod with the requests that its controller would give the next one."""
        requests = self.requests_on(pod, None)
        return (
            pod if requests == pod.requests else changed(pod, constraints=changed(pod.constraints, requests=requests))
        )

    def ties(self, pod: Pod) -> list[Tie]:
        return [(rule, tie) for rule in self._tiers for tie in rule.ties(pod)]

    def stranded(self, moved: Iterable[Pod], before: Locate) -> set[str]:
        """The pods whose departure breaks an affinity or spread constraint that involves one of the `moved` pods."""
        ties = {tie for pod in moved for tie in self.ties(pod)}
        return {key for rule, tie in ties for key in rule.stranded(tie, before)}

    def translate(self, task: Task, classes: PodClasses | None = None) -> Translation:
        builder = ProblemBuilder(self, task, classes or PodClasses(self, task), self.eligible_nodes)
        for rule in self.rules:
            if rule not in self._soft or rule in self._filters:
                rule.constrain(builder)
        demand = self._least_demand if task.relaxed else self.demand
        return Translation(builder, Capacities(builder, demand, self._table.capacity_of))

    def budgets_of(self, pod: Pod) -> list[DisruptionBudget]:
        budgets = [self.objects.budgets[key] for key in sorted(self._budgets.candidates(pod))]
        return [budget for budget in budgets if budget.selector.matches(pod.labels)]

    def _having(self, hook: str) -> list[PlacementRule]:
        """The rules that override this method."""
        return [rule for rule in self.rules if getattr(type(rule), hook) is not getattr(PlacementRule, hook)]

    def _load(self, snapshot: Snapshot) -> None:
        """As `add` for each object, but quicker, since most replicas concern few rules."""
        for record in replace(snapshot, pods={}).records():
            self.add(record)
        trackers = self._having("tracks")
        for pods in replicas(snapshot.pods.values()):
            tracking = [rule for rule in trackers if rule.tracks(pods[0])]
            self._counts.hold(pods[0].constraints, len(pods))
            self.pod_index.add(*pods)
            self.workloads.add(*pods)
            for pod in pods:
                self.pods[pod.key] = pod
                if node := None if pod.finished else pod.node_name:
                    self._enter(pod, node)
                for rule in tracking:
                    rule.observe(None, pod)
                    if node:
                        rule.record(pod, node, 1)

    def _record(self, pod: Pod, node: str, change: int) -> None:
        if node in self.nodes:
            self._table.stale.add(node)
        self._counts.record(pod, node, change)
        for rule in self._recorders:
            rule.record(pod, node, change)

    def _replace(self, kind: type[Record], key: str, new: Record | None) -> None:
        old = self.objects.table(kind).get(key)
        if self.journal is not None:
            self.journal.add((kind, key))
            if len(self.journal) > len(self.pods) + _JOURNAL_SLACK:
                self.journal = None
        if kind is Pod:
            self._replace_pod(old, new if isinstance(new, Pod) else None)
        elif kind is Node:
            self._replace_node(key, old, new if isinstance(new, Node) else None)
            self._table.touch([key])
        else:
            self._replace_other(kind, key, old, new)
        for rule in self._observers:
            if touched := rule.observe(old, new):
                self._table.touch(touched)

    def _replace_pod(self, old: Pod | None, new: Pod | None) -> None:
        if new:
            self._counts.hold(new.constraints)
        if old:
            self._lift(old)
            self.pod_index.discard(old)
            self.workloads.discard(old)
            self._counts.release(old.constraints)
            del self.pods[old.key]
        if new:
            self.pods[new.key] = new
            self.pod_index.add(new)
            self.workloads.add(new)
            if new.node_name is not None and not new.finished:
                self.place(new, new.node_name)

    def _replace_node(self, name: str, old: Node | None, new: Node | None) -> None:
        if old and new and alike(old, new):
            self.nodes[name] = new
            return
        with self.without(*self.pods_on(name)):  # They are counted by their node's labels.
            if old:
                self.node_index.remove(old)
            if new:
                self.node_index.add(new)

    def _replace_other(self, kind: type[Record], key: str, old: Record | None, new: Record | None) -> None:
        self.objects.table(kind).pop(key, None)
        if new is not None:
            self.objects.add(new)
        self.local_volumes.update(old, new)
        if isinstance(new, Workload):
            self.workloads.controller_changed(new)
        elif isinstance(new, DisruptionBudget):
            self._budgets.add(key, new.selector, [new.namespace])
        elif kind is DisruptionBudget:
            self._budgets.discard(key)
        elif kind is Namespace and old != new:
            self._counts.namespaces_changed()
        if affects_placement(self._policy, self.catalog.policy):
            self._table.touch(self.nodes)
        self._policy = self.catalog.policy


@lru_cache(maxsize=8192)
def _joined(first: Resources, second: Resources) -> Resources:
    return share(first | second)
