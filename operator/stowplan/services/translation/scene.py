"""What the parts of a translation share: the nodes by domain, the pods that stay, and the others sorted into kinds."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from stowplan.cluster.constraints import HOSTNAME, PodTerm
from stowplan.cluster.indexes import PodIndex
from stowplan.cluster.layout import scope_of
from stowplan.cluster.objects import Pod
from stowplan.cluster.state import ClusterState
from stowplan.services.sets import PodSet
from stowplan.services.translation.cast import Cast, Role
from stowplan.services.translation.task import Task, members_of

NODE = ""  # the topology key under which each node is a domain, whatever its labels


@dataclass(eq=False, slots=True)
class Kind:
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


class Rule(NamedTuple):
    section: str  # of the Problem
    members: dict[str, Collection[Kind]]
    fields: dict[str, Any]


class Scene:
    def __init__(self, state: ClusterState, task: Task, cast: Cast) -> None:
        self.state, self.task, self._cast = state, task, cast
        self.nodes = {name: state.nodes[name] for name in task.nodes}
        self.host_of = {name: f"n{number}" for number, name in enumerate(self.nodes)}
        self._kind_of = {group: Kind(group.pods, group.role, group.homes, group.places) for group in cast.groups}
        self.kinds = list(self._kind_of.values())
        self.fixed = cast.fixed
        self.rules: list[Rule] = []
        self.stand_ins: list[Kind] = []
        self.ghosts: dict[tuple[str, str], str] = {}  # hosts with no room, on which stand-ins are counted in a domain
        self.label_keys: set[str] = set()
        self._domains: dict[str, dict[str, list[str]]] = {}

    @cached_property
    def _samples(self) -> PodIndex:
        index = PodIndex()
        for kind in self.kinds:
            index.add(kind.sample)
        return index

    def matching(self, term: PodTerm, *, if_unknown: bool) -> list[Kind]:
        groups = self._samples.groups(term.selector, scope_of(term))
        kinds = [self._kind_of[self._cast.group_of[key]] for group in groups for key in self._samples.members(group)]
        if term.namespace_selector is None:
            return kinds
        return [kind for kind in kinds if self.state.matches(term, kind.sample, if_unknown=if_unknown)]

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
        return node in self._cast.paid_anyway

    def is_per_node(self, key: str) -> bool:
        return key in (NODE, HOSTNAME) and len(self.domains(key)) == len(self.nodes)

    def count(self, pods: Iterable[Pod], key: str) -> Counter[str]:
        return self._count_places(map(self.state.node_of, pods), key)

    def _count_places(self, nodes: Iterable[str | None], key: str) -> Counter[str]:
        if key == NODE:
            return Counter(filter(self.state.nodes.__contains__, filter(None, nodes)))
        domains = (self.domain(node, key) for node in nodes)
        return Counter(domain for domain in domains if domain is not None)

    def count_kind(self, kind: Kind, key: str) -> Counter[str]:
        if key not in kind.counts:
            kind.counts[key] = self._count_places(kind.places, key)
        return kind.counts[key]

    def count_kinds(self, kinds: Iterable[Kind], key: str) -> Counter[str]:
        total: Counter[str] = Counter()
        for kind in kinds:
            total.update(self.count_kind(kind, key))
        return total

    def staying(self, pods: Iterable[Pod]) -> list[Pod]:
        return [pod for pod in pods if pod.key not in self._cast.group_of]

    def members(self, pod_set: PodSet) -> tuple[list[Kind], list[Pod]]:
        """The kinds of a set with anti-collocation, and its pods that stay."""
        kinds = [self._kind_of[group] for group in self._cast.kept_apart.get(pod_set.key, ())]
        pods = members_of(pod_set)
        return kinds, self.staying(pods) if sum(len(kind.pods) for kind in kinds) < len(pods) else []

    def host_in(self, key: str, domain: str) -> str:
        """A host on which to count pods that stay in a domain."""
        if self.is_per_node(key) and domain in self.domains(key):
            return self.host_of[self.domains(key)[domain][0]]
        return self.ghosts.setdefault((key, domain), f"g{len(self.ghosts)}")

    def stand_in(self, key: str, counts: Mapping[str, int]) -> list[Kind]:
        """A kind, or none, that counts in a rule as these pods do."""
        hosts = [self.host_in(key, domain) for domain, count in sorted(counts.items()) for _ in range(count)]
        if not hosts:
            return []
        self.stand_ins.append(Kind([], fixed_on=hosts))
        return self.stand_ins[-1:]

    def close(self, kinds: Iterable[Kind], key: str, domains: Collection[str]) -> None:
        if domains:
            closed = [(key, domain) for domain in domains]
            for kind in kinds:
                kind.closed.update(closed)

    def add_rule(
        self, section: str, key: str, members: dict[str, Collection[Kind]], exempt: Iterable[str] = (), **fields: Any
    ) -> None:
        domains = self.domains(key)
        if not domains:
            return
        if self.is_per_node(key):
            fields["exempt"] = sorted(self.host_in(key, domain) for domain in exempt if domain in domains)
        else:
            self.label_keys.add(key)
            fields |= {"over": key, "exempt": sorted(exempt)}
        for part, kinds in members.items():
            for kind in kinds:
                kind.marks.append((len(self.rules), part))
        self.rules.append(Rule(section, members, fields))
