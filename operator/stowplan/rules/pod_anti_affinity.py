"""Required pod anti-affinity, in both directions: a pod avoids others, and keeps away those that it avoids."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import lru_cache

from msgspec.structs import replace

from stowplan.model.constraints import HOSTNAME, PodTerm, domain_word
from stowplan.model.indexes import Holders, SelectorIndex, bump_in
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.refusals import Refusal
from stowplan.model.topology_counts import CountQuery
from stowplan.rules.base import PlacementRule, Remedy
from stowplan.translation import PodClass, ProblemBuilder

_Anchor = tuple[str, frozenset[str]]  # a label that a term's pods must have, with its values; "" if there is none
_NAME, _ADVICE = "pod-anti-affinity", "make the anti-affinity a preference, or allow more pods for each node"


@lru_cache(maxsize=4096)  # A search asks about the same clash many times, and wording it is slow.
def _avoids(term: PodTerm, other: str = "") -> Refusal:
    text = f"anti-affinity keeps it out of a {domain_word(term.topology_key)} that has pods with {term.selector}"
    return Refusal(_NAME, text, "own", other, _ADVICE)


def _is_avoided(key: str, other: str = "") -> Refusal:
    return Refusal(_NAME, f"another pod's anti-affinity keeps it out of the {domain_word(key)}", "", other, _ADVICE)


def _anchor(term: PodTerm) -> _Anchor:
    for requirement in term.selector.requirements:
        if requirement.operator == "In":
            return requirement.key, requirement.values
    return "", frozenset()


def _wide_terms(pod: Pod) -> list[PodTerm]:
    return [term for term in pod.constraints.anti_affinity if term.topology_key != HOSTNAME]


class PodAntiAffinityRule(PlacementRule):
    """Terms by host name, by far the commonest, are checked on the node's few pods. Wider domains are counted."""

    def start(self) -> None:
        self._host_terms_on: dict[str, dict[_Anchor, int]] = {}
        self._wide: Holders[PodTerm] = Holders(lambda term: term)
        self._holders_in: dict[PodTerm, dict[str, int]] = {}  # for each wide term, by domain

    def tracks(self, pod: Pod) -> bool:
        return bool(pod.constraints.anti_affinity)

    def observe(self, old: Record | None, new: Record | None) -> None:
        self._wide.update(old, new, _wide_terms)

    def record(self, pod: Pod, node: str, change: int) -> None:
        for term in pod.constraints.anti_affinity:
            if term.topology_key == HOSTNAME:
                bump_in(self._host_terms_on, node, _anchor(term), change)
            elif (domain := self.index.domain(node, term.topology_key)) is not None:
                bump_in(self._holders_in, term, domain, change)

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        if refusal := self._on_host(pod, node):
            return refusal
        for term in pod.constraints.anti_affinity:
            if term.topology_key != HOSTNAME and node.labels.get(term.topology_key) in self._avoided(term, pod):
                return _avoids(term)
        for term in self._wide.candidates(pod):
            if node.labels.get(term.topology_key) in self._holders_in.get(term, ()) and self.index.matches(term, pod):
                return _is_avoided(term.topology_key)
        return None

    def _on_host(self, pod: Pod, node: Node) -> Refusal | None:
        index, host = self.index, node.labels.get(HOSTNAME)
        own = [term for term in pod.constraints.anti_affinity if term.topology_key == HOSTNAME]
        for name in index.node_index.labelled[HOSTNAME, host] if host is not None else ():
            for other in index.pods_on(name) if self._may_clash(pod, own, name) else ():
                for term in own:
                    if term.selector.matches(other.labels) and index.matches(term, other):
                        return _avoids(term, other.key)
                for term in other.constraints.anti_affinity:
                    if term.topology_key == HOSTNAME and term.selector.matches(pod.labels) and index.matches(term, pod):
                        return _is_avoided(HOSTNAME, other.key)
        return None

    def _may_clash(self, pod: Pod, own: list[PodTerm], node: str) -> bool:
        """A quick test by one label of each term, since nearly every node that is tried has no clash."""
        for key, values in map(_anchor, own):
            if not key or not values.isdisjoint([other.labels.get(key) for other in self.index.pods_on(node)]):
                return True
        label = pod.labels.get
        return any(not key or label(key) in values for key, values in self._host_terms_on.get(node, ()))

    def _avoided(self, term: PodTerm, pod: Pod) -> dict[str, int]:
        return self.counts.count(CountQuery((term,), term.topology_key, if_unknown=True), pod.constraints).in_domain

    def _terms_against(self, pod: Pod) -> list[PodTerm]:
        return [term for term in self._wide.candidates(pod) if self.index.matches(term, pod)]

    def barred_domains(self, pod: Pod) -> set[tuple[str, str]]:
        """The node labels, other than host names, that are closed now to a pod which is on no node."""
        found = [(term, self._avoided(term, pod)) for term in _wide_terms(pod)]
        found += [(term, self._holders_in.get(term, {})) for term in self._terms_against(pod)]
        return {(term.topology_key, domain) for term, domains in found for domain in domains}

    def ties(self, pod: Pod) -> Iterable[Hashable]:
        return _wide_terms(pod) + self._terms_against(pod)

    def constrain(self, builder: ProblemBuilder) -> None:
        holders = builder.classes_by(lambda pod: pod.constraints.anti_affinity)
        # A namespace whose labels we lack may match, which is safe for a plan; a bound must assume that it does not.
        if_unknown = not builder.task.relaxed
        for term, classes in holders.items():
            builder.keep_apart(classes, builder.matching(term, if_unknown), term.topology_key)
        self._avoid_staying_pods(builder, holders, if_unknown)
        for each in builder.classes if len(builder.nodes) < len(self.index.nodes) else ():
            each.closed |= self.barred_domains(each.sample)

    def _avoid_staying_pods(
        self, builder: ProblemBuilder, holders: dict[PodTerm, list[PodClass]], if_unknown: bool
    ) -> None:
        terms: SelectorIndex[PodTerm] = SelectorIndex()
        for term in holders:
            terms.add(term, term.selector, term.scope)
        avoided: dict[PodTerm, set[str]] = defaultdict(set)
        guarded: dict[PodTerm, set[str]] = defaultdict(set)
        for pod, node in builder.fixed:
            for term in terms.candidates(pod):
                if self.index.matches(term, pod, if_unknown):
                    avoided[term].add(node)
            for term in pod.constraints.anti_affinity:
                guarded[term].add(node)
        barred = [(term, holders[term], nodes) for term, nodes in avoided.items()]
        barred += [(term, builder.matching(term, if_unknown), nodes) for term, nodes in guarded.items()]
        for term, classes, nodes in barred:
            builder.close(classes, term.topology_key, builder.count_nodes(nodes, term.topology_key))

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        if (refusal.rule, refusal.subject) != (_NAME, "own"):
            return None
        return Remedy("make its anti-affinity a preference", replace(pod.constraints, anti_affinity=()))
