"""The Problem while it is being built: each rule adds its constraints to it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from functools import cache, cached_property
from operator import attrgetter
from typing import Any, TypeVar

from stowplan.model.constraints import HOSTNAME, PodTerm
from stowplan.model.indexes import PodIndex
from stowplan.model.objects import Node, Pod
from stowplan.model.placement_index import PlacementIndex
from stowplan.translation.pod_classes import PodClass, PodClasses
from stowplan.translation.pools import HostPools
from stowplan.translation.task import Task

NODE = ""  # the topology key under which each node is a domain, whatever its labels
Members = dict[str, Collection[PodClass]]
_Key = TypeVar("_Key", bound=Hashable)


class ProblemBuilder:
    """Shows the rules the pods to place (`classes`) and those that stay (`fixed`), and collects their constraints."""

    def __init__(
        self, index: PlacementIndex, task: Task, classes: PodClasses, eligible_nodes: Callable[[Pod], frozenset[str]]
    ) -> None:
        self.index, self.task, self.eligible_nodes = index, task, eligible_nodes
        self.nodes = {name: index.nodes[name] for name in task.nodes}
        self.host_of = {name: f"n{number}" for number, name in enumerate(self.nodes)}
        self.pools = HostPools(self.host_of)
        self.classes, self._number_of = classes.unconstrained(), classes.number_of
        self.fixed, self.paid_anyway = classes.fixed, classes.paid_anyway
        self.room: dict[str, dict[str, int]] = defaultdict(dict)  # by node: what is left of each `PodClass.size`
        self.rules: list[tuple[str, Members, dict[str, Any]]] = []  # each with its section of the Problem
        self.devices: dict[str, list[dict[str, Any]]] = {}  # by node
        self.shares: list[dict[str, Any]] = []
        self.current_devices: dict[str, list[int]] = {}  # by pod: what it has at its home
        self.placeholders: list[PodClass] = []
        self.empty_hosts: dict[tuple[str, str], str] = {}  # hosts with no room, which put placeholders in a domain
        self.label_keys: set[str] = set()
        self._domains: dict[str, dict[str, list[str]]] = {}
        self._defined: dict[str, Callable[[Node], str | None]] = {NODE: attrgetter("key")}
        self.is_subset = cache(frozenset[str].issubset)  # Many workloads share the same sets of nodes.
        self._values: dict[Hashable, frozenset[str]] = {}
        self._fragile: dict[tuple[frozenset[str], str], bool] = {}

    @cached_property
    def _samples(self) -> PodIndex:
        index = PodIndex()
        for each in self.classes:
            index.add(each.sample)
        return index

    def matching(self, term: PodTerm, if_unknown: bool) -> list[PodClass]:
        groups = self._samples.groups(term.selector, term.scope)
        found = [self.classes[self._number_of[key]] for group in groups for key in self._samples.members(group)]
        if term.namespace_selector is None:
            return found
        return [each for each in found if self.index.matches(term, each.sample, if_unknown)]

    def classes_by(self, constraints: Callable[[Pod], Iterable[_Key]]) -> dict[_Key, list[PodClass]]:
        found = defaultdict(list)
        for each in self.classes:
            for key in dict.fromkeys(constraints(each.sample)):
                found[key].append(each)
        return found

    def staying_by(self, constraints: Callable[[Pod], Iterable[_Key]]) -> dict[_Key, list[Pod]]:
        """The pods that stay and have a constraint, which matters only where other pods may move."""
        found = defaultdict(list)
        for pod, _ in self.fixed if self.task.homes else ():
            for key in () if pod.terminating else constraints(pod):
                found[key].append(pod)
        return found

    def staying(self, pods: Iterable[Pod]) -> list[Pod]:
        return [pod for pod in pods if pod.key not in self._number_of]

    def define(self, key: str, domain: Callable[[Node], str | None]) -> str:
        """Make a topology key that is no label of the nodes."""
        self._defined.setdefault(key, domain)
        return key

    def domain(self, node: Node, key: str) -> str | None:
        return self._defined[key](node) if key in self._defined else node.labels.get(key)

    def domains(self, key: str) -> Mapping[str, list[str]]:
        """The task's nodes in each domain."""
        if key not in self._domains:
            domains = self._domains[key] = {}
            for name, node in self.nodes.items():
                if (domain := self.domain(node, key)) is not None:
                    domains.setdefault(domain, []).append(name)
        return self._domains[key]

    def domains_of(self, nodes: frozenset[str], key: str, *, in_use: bool = False) -> frozenset[str]:
        """The domains of these nodes, or of those that hold pods. Cached, since many workloads ask the same."""
        if (question := (nodes, key, in_use)) not in self._values:
            counted = filter(self.index.pod_count, nodes) if in_use else nodes
            self._values[question] = frozenset(self.nodes[name].labels[key] for name in counted)
        return self._values[question]

    def can_lose_a_domain(self, nodes: frozenset[str], key: str) -> bool:
        """Whether one of these nodes is the only one of them in its domain."""
        if (nodes, key) not in self._fragile:
            self._fragile[nodes, key] = 1 in self.count_nodes(nodes, key).values()
        return self._fragile[nodes, key]

    def is_per_node(self, key: str) -> bool:
        return key in (NODE, HOSTNAME) and len(self.domains(key)) == len(self.nodes)

    def count(self, pods: Iterable[Pod], key: str) -> Counter[str]:
        return self.count_nodes(map(self.index.node_of, pods), key)

    def count_nodes(self, nodes: Iterable[str | None], key: str) -> Counter[str]:
        if key == NODE:
            return Counter(filter(self.index.nodes.__contains__, filter(None, nodes)))
        domains = (self.index.domain(node, key) for node in nodes)
        return Counter(domain for domain in domains if domain is not None)

    def _count_class(self, each: PodClass, key: str) -> Counter[str]:
        if key not in each.counts:
            each.counts[key] = self.count_nodes(each.places, key)
        return each.counts[key]

    def count_classes(self, classes: Iterable[PodClass], key: str) -> Counter[str]:
        total: Counter[str] = Counter()
        for each in classes:
            total.update(self._count_class(each, key))
        return total

    def host_in(self, key: str, domain: str) -> str:
        """A host on which a placeholder stands for the pods that stay in a domain."""
        if self.is_per_node(key) and domain in self.domains(key):
            return self.host_of[self.domains(key)[domain][0]]
        return self.empty_hosts.setdefault((key, domain), f"g{len(self.empty_hosts)}")

    def placeholder(self, key: str, counts: Mapping[str, int]) -> list[PodClass]:
        """A class, or none, that makes a rule count this many staying pods in each domain."""
        hosts = [self.host_in(key, domain) for domain, count in sorted(counts.items()) for _ in range(count)]
        found = [PodClass([], fixed_on=hosts)] if hosts else []
        self.placeholders += found
        return found

    def close(self, classes: Iterable[PodClass], key: str, domains: Collection[str]) -> None:
        """No more of these pods may come to these domains."""
        for each in classes if (closed := [(key, domain) for domain in domains]) else ():
            each.closed.update(closed)

    def keep_apart(self, subjects: list[PodClass], avoided: list[PodClass], key: str) -> None:
        """No subject shares a domain with another pod of `avoided`."""
        among = set(avoided)
        inside, outside = [each for each in subjects if each in among], [each for each in subjects if each not in among]
        for classes, most in ((inside, 1), (outside, 0)):
            if not classes or sum(len(each.pods) for each in avoided) <= most:
                continue
            occupied, beside = self.count_classes(classes, key), Counter[str]()
            for counts in (self._count_class(each, key) for each in avoided):
                for domain in counts.keys() & occupied.keys():
                    beside[domain] += counts[domain]
            members: Members = {"of": avoided}
            if not most or len(classes) < len(avoided):
                members["beside"] = classes
            self.add_limit(key, members, most, [domain for domain, count in beside.items() if count > most])

    def add_limit(self, key: str, members: Members, most: int, broken: list[str]) -> None:
        """A domain that is `broken` already may stay so, and takes no more of the members."""
        self.add_rule("limits", key, members, broken, most=most)
        for classes in () if self.task.relaxed else members.values():
            self.close(classes, key, broken)

    def add_rule(self, section: str, key: str, members: Members, exempt: Iterable[str] = (), **fields: Any) -> None:
        if not (domains := self.domains(key)):
            return
        if self.is_per_node(key):
            fields["exempt"] = sorted(self.host_in(key, domain) for domain in exempt if domain in domains)
        else:
            self.label_keys.add(key)
            fields |= {"over": key, "exempt": sorted(exempt)}
        for part, classes in members.items():
            for each in classes:
                each.marks.append((len(self.rules), part))
        self.rules.append((section, members, fields))
