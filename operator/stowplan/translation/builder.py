"""What the parts of a translation share: the nodes by domain, the pods that stay, and the others sorted into kinds."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from stowplan.groups import PodGroup
from stowplan.model.constraints import HOSTNAME, PodTerm
from stowplan.model.indexes import PodIndex
from stowplan.model.objects import Pod
from stowplan.model.placement_index import scope_of
from stowplan.state.cluster_state import ClusterState
from stowplan.translation.pod_classes import PodClasses, Role
from stowplan.translation.task import Task, members_of

NODE = ""  # the topology key under which each node is a domain, whatever its labels


@dataclass(eq=False, slots=True)
class PodClass:
    """A group, and what the rules ask of it. Without pods, it stands for pods that stay, on the hosts `fixed_on`."""

    pods: list[Pod]
    role: Role = field(default_factory=Role)
    homes: list[str] = field(default_factory=list)
    places: list[str] = field(default_factory=list)
    fixed_on: list[str] = field(default_factory=list)
    closed: set[tuple[str, str]] = field(default_factory=set)  # domains that it may not come to
    only: set[tuple[str, frozenset[str] | None]] = field(default_factory=set)  # keys that it needs, and with what value
    marks: list[tuple[int, str]] = field(default_factory=list)  # its parts in the rules
    counts: dict[str, Counter[str]] = field(default_factory=dict)
    item: str = ""

    @property
    def sample(self) -> Pod:
        return self.pods[0]

    @property
    def running(self) -> bool:
        return bool(self.homes)

    @property
    def placed(self) -> bool:
        return bool(self.places)


class ProblemRule(NamedTuple):
    section: str  # of the Problem
    members: dict[str, Collection[PodClass]]
    fields: dict[str, Any]


class ProblemBuilder:
    def __init__(self, state: ClusterState, task: Task, classes: PodClasses) -> None:
        self.state, self.task, self._classes = state, task, classes
        self.nodes = {name: state.nodes[name] for name in task.nodes}
        self.host_of = {name: f"n{number}" for number, name in enumerate(self.nodes)}
        self._pod_class_of = {
            group: PodClass(group.pods, group.role, group.homes, group.places) for group in classes.groups
        }
        self.pod_classes = list(self._pod_class_of.values())
        self.fixed = classes.fixed
        self.rules: list[ProblemRule] = []
        self.placeholders: list[PodClass] = []
        self.ghosts: dict[tuple[str, str], str] = {}  # hosts with no room, on which stand-ins are counted in a domain
        self.label_keys: set[str] = set()
        self._domains: dict[str, dict[str, list[str]]] = {}

    @cached_property
    def _samples(self) -> PodIndex:
        index = PodIndex()
        for pod_class in self.pod_classes:
            index.add(pod_class.sample)
        return index

    def matching(self, term: PodTerm, *, if_unknown: bool) -> list[PodClass]:
        groups = self._samples.groups(term.selector, scope_of(term))
        pod_classes = [
            self._pod_class_of[self._classes.group_of[key]] for group in groups for key in self._samples.members(group)
        ]
        if term.namespace_selector is None:
            return pod_classes
        return [
            pod_class for pod_class in pod_classes if self.state.matches(term, pod_class.sample, if_unknown=if_unknown)
        ]

    def domain(self, node: str | None, key: str) -> str | None:
        """The domain of any node of the cluster."""
        found = self.state.nodes.get(node or "")
        return None if found is None else node if key == NODE else found.labels.get(key)

    def domains(self, key: str) -> Mapping[str, list[str]]:
        """The offered nodes in each domain."""
        if key not in self._domains:
            domains = defaultdict(list)
            for name in self.nodes:
                if (domain := self.domain(name, key)) is not None:
                    domains[domain].append(name)
            self._domains[key] = dict(domains)
        return self._domains[key]

    def is_paid_anyway(self, node: str) -> bool:
        return node in self._classes.paid_anyway

    def is_per_node(self, key: str) -> bool:
        return key in (NODE, HOSTNAME) and len(self.domains(key)) == len(self.nodes)

    def count(self, pods: Iterable[Pod], key: str) -> Counter[str]:
        return self._count_places(map(self.state.node_of, pods), key)

    def _count_places(self, nodes: Iterable[str | None], key: str) -> Counter[str]:
        if key == NODE:
            return Counter(filter(self.state.nodes.__contains__, filter(None, nodes)))
        domains = (self.domain(node, key) for node in nodes)
        return Counter(domain for domain in domains if domain is not None)

    def count_pod_class(self, pod_class: PodClass, key: str) -> Counter[str]:
        if key not in pod_class.counts:
            pod_class.counts[key] = self._count_places(pod_class.places, key)
        return pod_class.counts[key]

    def count_pod_classes(self, pod_classes: Iterable[PodClass], key: str) -> Counter[str]:
        total: Counter[str] = Counter()
        for pod_class in pod_classes:
            total.update(self.count_pod_class(pod_class, key))
        return total

    def staying(self, pods: Iterable[Pod]) -> list[Pod]:
        return [pod for pod in pods if pod.key not in self._classes.group_of]

    def members(self, pod_group: PodGroup) -> tuple[list[PodClass], list[Pod]]:
        """The kinds of a set with anti-collocation, and its pods that stay."""
        pod_classes = [self._pod_class_of[group] for group in self._classes.kept_apart.get(pod_group.key, ())]
        pods = members_of(pod_group)
        return pod_classes, self.staying(pods) if sum(len(pod_class.pods) for pod_class in pod_classes) < len(
            pods
        ) else []

    def host_in(self, key: str, domain: str) -> str:
        """A host on which to count pods that stay in a domain."""
        if self.is_per_node(key) and domain in self.domains(key):
            return self.host_of[self.domains(key)[domain][0]]
        return self.ghosts.setdefault((key, domain), f"g{len(self.ghosts)}")

    def placeholder(self, key: str, counts: Mapping[str, int]) -> list[PodClass]:
        """A kind, or none, that counts in a rule as these pods do."""
        hosts = [self.host_in(key, domain) for domain, count in sorted(counts.items()) for _ in range(count)]
        if not hosts:
            return []
        self.placeholders.append(PodClass([], fixed_on=hosts))
        return self.placeholders[-1:]

    def close(self, pod_classes: Iterable[PodClass], key: str, domains: Collection[str]) -> None:
        if domains:
            closed = [(key, domain) for domain in domains]
            for pod_class in pod_classes:
                pod_class.closed.update(closed)

    def add_rule(
        self,
        section: str,
        key: str,
        members: dict[str, Collection[PodClass]],
        exempt: Iterable[str] = (),
        **fields: Any,
    ) -> None:
        domains = self.domains(key)
        if not domains:
            return
        if self.is_per_node(key):
            fields["exempt"] = sorted(self.host_in(key, domain) for domain in exempt if domain in domains)
        else:
            self.label_keys.add(key)
            fields |= {"over": key, "exempt": sorted(exempt)}
        for part, pod_classes in members.items():
            for pod_class in pod_classes:
                pod_class.marks.append((len(self.rules), part))
        self.rules.append(ProblemRule(section, members, fields))
