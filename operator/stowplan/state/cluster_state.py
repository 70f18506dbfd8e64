"""A cluster that can be changed one object or one placement at a time, and asked what kube-scheduler would allow."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from stowplan.model.constraints import PodTerm, Spread
from stowplan.model.frozen import EMPTY
from stowplan.model.indexes import SelectorIndex, bump
from stowplan.model.node_index import Reach, alike
from stowplan.model.objects import Claim, DayCurves, DisruptionBudget, Namespace, Node, Pod, Record, Volume
from stowplan.model.placement_index import PlacementIndex
from stowplan.model.refusals import Cause, Refusal, summarise
from stowplan.model.replicas import replicas
from stowplan.model.selectors import Selector
from stowplan.model.snapshot import Snapshot
from stowplan.rules import preferences
from stowplan.rules.day_curves import Curves
from stowplan.rules.pod_affinity import Neighbours
from stowplan.rules.volumes import Volumes

ObjectKey = tuple[type[Record], str]
_JOURNAL_SLACK = 1000


class ClusterState:
    """The exact placement rules. No change takes time that grows with the cluster. Use it from one thread at a time.

    A pod starts on its `node_name`, and `place` and `unplace` then move it without changing the Pod: ask `node_of`.
    Finished pods are kept, but are on no node. A pod may be on a node that is not known.

    Set `scheduler_checks` where kube-scheduler filters every binding too. Constraints that we do not model, such as
    device claims, are then left to it; otherwise they rule out every node.
    """

    def __init__(self, snapshot: Snapshot | None = None, *, scheduler_checks: bool = False) -> None:
        self._scheduler_checks = scheduler_checks
        self._index = PlacementIndex()
        self._neighbours = Neighbours(self._index)
        self._budgets: SelectorIndex[str] = SelectorIndex()
        self._used: dict[str, dict[str, int]] = {}
        self.volumes = Volumes(self._index)
        self.curves = Curves(self._index)
        self.objects = self._index.objects  # to read; change it only through `add` and `remove`
        self.nodes: Mapping[str, Node] = self.objects.nodes
        self.pods: Mapping[str, Pod] = self.objects.pods
        self.journal: set[ObjectKey] | None = None
        """Given a set, it notes there each object added or removed, and drops the set if that outgrows the pods."""
        if snapshot:
            self._load(snapshot)

    # Changes

    def add(self, record: Record) -> None:
        """Add an object of any kind, or replace the one with its key. A pod goes to its `node_name`."""
        if isinstance(record, Pod):
            self._add_pod(record)
        elif isinstance(record, Node):
            self._replace_node(record.key, record)
        else:
            self._replace_other(type(record), record.key, record)

    def remove(self, record: Record) -> None:
        """Forget the object with this one's kind and key, if there is one. A node's pods outlast it."""
        if isinstance(record, Pod):
            self._remove_pod(record.key)
        elif isinstance(record, Node):
            self._replace_node(record.key, None)
        else:
            self._replace_other(type(record), record.key, None)

    def place(self, pod: Pod, node: str) -> None:
        """Put a pod on a node, whatever the rules say. It leaves the node it was on, and is added if it is new."""
        if self.pods.get(pod.key) is not pod:
            self._add_pod(pod)
        self.unplace(pod)
        self._record(pod, node, 1)

    def unplace(self, pod: Pod) -> str | None:
        """Take a pod off its node, and return that node."""
        node = self._index.node_of.get(pod.key)
        if node is not None:
            self._record(self.pods[pod.key], node, -1)
        return node

    @contextmanager
    def without(self, *pods: Pod) -> Iterator[None]:
        """Take pods off their nodes for a while."""
        places = [(self.pods[pod.key], node) for pod in pods if (node := self.unplace(pod)) is not None]
        try:
            yield
        finally:
            for pod, node in places:
                self.place(pod, node)

    # Where things are

    def snapshot(self, overlay: Mapping[str, Pod] = EMPTY) -> Snapshot:
        """A copy of the objects as they were added, with the pods of `overlay`. It shows no `place` or `unplace`."""
        snapshot = self.objects.copy()
        snapshot.pods.update(overlay)
        return snapshot

    def node_of(self, pod: Pod) -> str | None:
        return self._index.node_of.get(pod.key)

    def places(self) -> dict[str, str]:
        """A new dict of the node of each pod that is on a known one, by the pod's key."""
        index = self._index
        places = index.node_of.copy()
        for node in index.pods_on.keys() - self.nodes.keys():
            for key in index.pods_on[node]:
                del places[key]
        return places

    def pods_on(self, node: str) -> Collection[Pod]:
        """A live view: copy it before you move these pods."""
        return self._index.pods_on.get(node, EMPTY).values()

    def used(self, node: str) -> Mapping[str, int]:
        """The summed requests on a node, `pods` among them."""
        return self._used.get(node, EMPTY)

    def free(self, node: str) -> dict[str, int]:
        """The room left, which is negative where the node is overfull."""
        room, used = self.nodes[node].allocatable, self.used(node)
        return {name: room.get(name, 0) - used.get(name, 0) for name in (*room, *used)}

    # The rules

    def why_not(self, pod: Pod, node: str) -> Refusal | None:
        """Why the pod cannot go on the node now, or None. A placed pod is judged as if it had left its node."""
        if pod.key in self._index.node_of:
            with self.without(pod):
                return self.why_not(pod, node)
        found = self.nodes.get(node)
        if found is None:
            return Refusal(Cause.NO_NODE, "the node is not known")
        return self.why_nowhere(pod) or self.reach(pod).refusal(found) or self._crowded(pod, found)

    def why_nowhere(self, pod: Pod) -> Refusal | None:
        """What rules out every node alike: a scheduling gate, a constraint that we do not model, or a claim."""
        if pod.gates:
            return Refusal(Cause.GATED, f"it waits for the scheduling gate {pod.gates[0]}", pod.gates[0])
        if pod.constraints.unmodelled and not self._scheduler_checks:
            return self.why_not_directly(pod)
        return self.volumes.unusable(pod) if pod.claims else None

    def why_not_directly(self, pod: Pod) -> Refusal | None:
        """Why only kube-scheduler can bind this pod: it has volumes or devices to set up first."""
        if pod.constraints.unmodelled:
            return Refusal(
                Cause.UNMODELLED, f"it uses {pod.constraints.unmodelled[0]}, which only kube-scheduler can place"
            )
        for claim in self.volumes.claims(pod):
            if not claim.bound:
                return Refusal(Cause.CLAIM, f"only kube-scheduler can bind its claim {claim.key}", claim.key)
        return None

    def explain(self, pod: Pod) -> str:
        """One line on why the nodes refuse the pod. It reads every node."""
        if refusal := self.why_nowhere(pod):
            return refusal.text
        with self.without(pod):
            refusals = [refusal for node in self.nodes if (refusal := self.why_not(pod, node))]
        return summarise(refusals) if refusals or not self.nodes else "no node refuses it"

    def preference(self, pod: Pod, node: str) -> float:
        """How well the node meets the pod's soft constraints. More is better, and 0 is indifferent."""
        if pod.key in self._index.node_of:
            with self.without(pod):
                return self.preference(pod, node)
        return preferences.score(pod, self.nodes[node], self._neighbours)

    # The rules as sets, for an optimizer

    def reach(self, pod: Pod) -> Reach:
        """Pods with equal reach have the same eligible nodes. `reach.refusal(node)` says why one is not."""
        return Reach(
            pod.constraints.nodes, pod.constraints.operating_system, self.volumes.reach(pod) if pod.claims else ()
        )

    def eligible_nodes(self, pod: Pod) -> frozenset[str]:
        """The nodes that could take the pod if they had room and the right neighbours. Cached; equal sets are one."""
        return frozenset() if self.why_nowhere(pod) else self._index.node_index.passing(self.reach(pod))

    def matches(self, term: PodTerm, pod: Pod, *, if_unknown: bool = True) -> bool:
        """`if_unknown` is for a namespace with unknown labels: True is safe for anti-affinity, False for affinity."""
        return self._index.matches(term, pod.namespace, pod.labels, if_unknown)

    def pods_matching(self, term: PodTerm, *, if_unknown: bool = True) -> list[Pod]:
        """Every pod that the term is about, on a node or not."""
        return list(self._index.pods(term, if_unknown))

    def pods_selected(self, namespace: str, selector: Selector) -> list[Pod]:
        return self.pods_matching(PodTerm(selector, "", frozenset([namespace])))

    def barred_domains(self, pod: Pod) -> set[tuple[str, str]]:
        """The node labels, other than host names, that anti-affinity in either direction closes to the pod now."""
        with self.without(pod):
            return self._neighbours.barred_domains(pod)

    def spread_nodes(self, spread: Spread) -> frozenset[str]:
        """The nodes whose pods a spread constraint counts."""
        return self._index.node_index.passing(spread.scope)

    def spread_counts(self, pod: Pod, spread: Spread) -> dict[str, int]:
        """For one of the pod's constraints: each eligible domain, with the matching pods that are in it now."""
        counts = self._neighbours.spread_count(spread, pod.constraints).in_domain
        domains = self._index.node_index.domains(spread.scope, spread.term.topology_key)
        return {domain: counts.get(domain, 0) for domain in sorted(domains)}

    def budgets_of(self, pod: Pod) -> list[DisruptionBudget]:
        budgets = [self.objects.budgets[key] for key in sorted(self._budgets.candidates(pod))]
        return [budget for budget in budgets if budget.selector.matches(pod.labels)]

    def _crowded(self, pod: Pod, node: Node) -> Refusal | None:
        """The rules that depend on other pods."""
        used = self._used.get(node.key, EMPTY)
        for name, amount in pod.constraints.requests.items():
            if amount > node.allocatable.get(name, 0) - used.get(name, 0):
                return Refusal(Cause.RESOURCES, "no pod slot is free" if name == "pods" else f"not enough {name}", name)
        if self.objects.day_curves and not self.curves.fits(pod, node, used.get("cpu", 0)):
            return Refusal(Cause.DAY_CURVE, "not enough cpu at the busiest hour of the day", "cpu")
        for port in pod.constraints.ports:
            for other in self.pods_on(node.key):
                if any(port.clashes(taken) for taken in other.constraints.ports):
                    return Refusal(Cause.HOST_PORT, f"the host port {port} is taken", other.key)
        return (self.volumes.refusal(pod, node) if pod.claims else None) or self._neighbours.refusal(pod, node)

    def _load(self, snapshot: Snapshot) -> None:
        for record in replace(snapshot, pods={}).records():
            self.add(record)
        for pods in replicas(snapshot.pods.values()):
            if pods[0].finished or pods[0].claims or (self.objects.day_curves and self.curves.of(pods[0])):
                for pod in pods:
                    self._add_pod(pod)
            else:
                self._load_plain(pods)

    def _load_plain(self, pods: list[Pod]) -> None:
        """As `_add_pod`, for new replicas with no claim or curve, while no rule has begun a count."""
        index, constraints = self._index, pods[0].constraints
        self._neighbours.counts.hold(constraints, len(pods))
        index.pod_index.add(*pods)
        requests = [(name, amount) for name, amount in constraints.requests.items() if amount]
        for pod in pods:
            self.objects.pods[pod.key] = pod
            if (node := pod.node_name) is None:
                continue
            if node not in index.pods_on:
                index.pods_on[node], self._used[node] = {}, {}
            index.node_of[pod.key], index.pods_on[node][pod.key] = node, pod
            used = self._used[node]
            for name, amount in requests:
                used[name] = used.get(name, 0) + amount
            if constraints.anti_affinity and node in self.nodes:
                self._neighbours.record(pod, self.nodes[node], 1)

    def _record(self, pod: Pod, node: str, change: int) -> None:
        index = self._index
        if change > 0:
            index.node_of[pod.key] = node
            index.pods_on.setdefault(node, {})[pod.key] = pod
        else:
            del index.node_of[pod.key], index.pods_on[node][pod.key]
        used = self._used.setdefault(node, {})
        for name, amount in pod.constraints.requests.items():
            bump(used, name, change * amount)
        if not index.pods_on[node]:
            del index.pods_on[node], self._used[node]
        self.volumes.record(pod, change)
        if self.objects.day_curves:
            self.curves.record(pod, node, change)
        if node in self.nodes:
            self._neighbours.record(pod, self.nodes[node], change)

    def _note(self, kind: type[Record], key: str) -> None:
        if self.journal is not None:
            self.journal.add((kind, key))
            if len(self.journal) > len(self.pods) + _JOURNAL_SLACK:
                self.journal = None

    def _add_pod(self, pod: Pod) -> None:
        self._neighbours.counts.hold(pod.constraints)
        self._remove_pod(pod.key)
        self.objects.pods[pod.key] = pod
        self._index.pod_index.add(pod)
        if pod.node_name is not None and not pod.finished:
            self._record(pod, pod.node_name, 1)

    def _remove_pod(self, key: str) -> None:
        self._note(Pod, key)
        if old := self.pods.get(key):
            self.unplace(old)
            self._index.pod_index.discard(old)
            self._neighbours.counts.release(old.constraints)
            del self.objects.pods[key]

    def _replace_node(self, name: str, new: Node | None) -> None:
        self._note(Node, name)
        old = self.nodes.get(name)
        if old and new and alike(old, new):
            self.objects.nodes[name] = new
            return
        if old:
            for pod in self.pods_on(name):
                self._neighbours.record(pod, old, -1)
            self._index.node_index.remove(old)
        if new:
            self._index.node_index.add(new)
            for pod in self.pods_on(name):
                self._neighbours.record(pod, new, 1)

    def _replace_other(self, kind: type[Record], key: str, new: Record | None) -> None:
        self._note(kind, key)
        if kind is DayCurves:
            self.curves.replace(key, new if isinstance(new, DayCurves) else None)
            return
        old = self.objects.table(kind).pop(key, None)
        if new is not None:
            self.objects.add(new)
        for record, change in ((old, -1), (new, 1)):
            if isinstance(record, Volume | Claim):
                self.volumes.index(record, change)
        if isinstance(new, DisruptionBudget):
            self._budgets.add(key, new.selector, [new.namespace])
        elif kind is DisruptionBudget:
            self._budgets.discard(key)
        elif kind is Namespace and old != new:
            self._neighbours.counts.namespaces_changed()
