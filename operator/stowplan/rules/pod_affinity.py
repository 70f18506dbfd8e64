"""The rules between pods: affinity, anti-affinity in both directions, and spread."""

from stowplan.model.constraints import HOSTNAME, PodConstraints, PodTerm, Spread
from stowplan.model.frozen import EMPTY
from stowplan.model.indexes import SelectorIndex, bump
from stowplan.model.objects import Node, Pod
from stowplan.model.placement_index import PlacementIndex, scope_of
from stowplan.model.refusals import Cause, Refusal
from stowplan.model.topology_counts import CountQuery, DomainCounts, TopologyCounts


def _domain_word(key: str) -> str:
    return {HOSTNAME: "node", "topology.kubernetes.io/zone": "zone"}.get(key, key)


def _avoids(term: PodTerm, other: str = "") -> Refusal:
    text = f"anti-affinity keeps it out of a {_domain_word(term.topology_key)} that has pods with {term.selector}"
    return Refusal(Cause.ANTI_AFFINITY, text, other)


def _is_avoided(key: str, other: str = "") -> Refusal:
    return Refusal(Cause.ANTI_AFFINITY, f"another pod's anti-affinity keeps it out of the {_domain_word(key)}", other)


class Neighbours:
    """Anti-affinity by host name, by far the commonest rule, reads the node's few pods, if any of them has the rule.

    Wider domains are counted.
    """

    def __init__(self, index: PlacementIndex) -> None:
        self._index = index
        self.counts = TopologyCounts(index)
        self._guards_on: dict[str, int] = {}  # how many terms by host name each node's pods have
        self._guarded: dict[PodTerm, dict[str, int]] = {}
        self._guards: SelectorIndex[PodTerm] = SelectorIndex()

    def record(self, pod: Pod, node: Node, change: int) -> None:
        """Note that a pod came to a node (1) or left it (-1)."""
        self.counts.record(pod, node, change)
        for term in pod.constraints.anti_affinity:
            if term.topology_key == HOSTNAME:
                bump(self._guards_on, node.key, change)
            if term.topology_key == HOSTNAME or term.topology_key not in node.labels:
                continue
            if term not in self._guarded:
                self._guarded[term] = {}
                self._guards.add(term, term.selector, scope_of(term))
            bump(self._guarded[term], node.labels[term.topology_key], change)
            if not self._guarded[term]:
                del self._guarded[term]
                self._guards.discard(term)

    def refusal(self, pod: Pod, node: Node) -> Refusal | None:
        return (
            (self._affinity(pod, node) if pod.constraints.affinity else None)
            or self._on_host(pod, node)
            or self._in_wider_domains(pod, node)
            or (self._spread(pod, node) if pod.constraints.spread else None)
        )

    def spread_count(self, spread: Spread, asker: PodConstraints) -> DomainCounts:
        return self.counts.count(CountQuery((spread.term,), spread.term.topology_key, spread.scope), asker)

    def barred_domains(self, pod: Pod) -> set[tuple[str, str]]:
        own = [term for term in pod.constraints.anti_affinity if term.topology_key != HOSTNAME]
        guards = self._guards.candidates(pod)
        found = [(term, self._avoided(term, pod)) for term in own]
        found += [
            (term, self._guarded[term]) for term in guards if self._index.matches(term, pod.namespace, pod.labels, True)
        ]
        return {(term.topology_key, domain) for term, domains in found for domain in domains}

    def _avoided(self, term: PodTerm, pod: Pod) -> dict[str, int]:
        return self.counts.count(CountQuery((term,), term.topology_key, if_unknown=True), pod.constraints).in_domain

    def _affinity(self, pod: Pod, node: Node) -> Refusal | None:
        """A neighbour counts only if it matches all of the terms. The first pod of a group may start anywhere."""
        terms = pod.constraints.affinity
        counts = [self.counts.count(CountQuery(terms, term.topology_key), pod.constraints).in_domain for term in terms]
        first = not any(counts) and all(self._index.matches(term, pod.namespace, pod.labels, False) for term in terms)
        for term, count in zip(terms, counts, strict=True):
            domain = node.labels.get(term.topology_key)
            if domain is None:
                return Refusal(Cause.NODE_AFFINITY, f"the node lacks the label {term.topology_key}, for pod affinity")
            if domain not in count and not first:
                text = f"affinity asks for a {_domain_word(term.topology_key)} that has pods with {term.selector}"
                return Refusal(Cause.POD_AFFINITY, text)
        return None

    def _on_host(self, pod: Pod, node: Node) -> Refusal | None:
        host = node.labels.get(HOSTNAME)
        if host is None:
            return None
        index, labels = self._index, pod.labels
        own = [term for term in pod.constraints.anti_affinity if term.topology_key == HOSTNAME]
        for name in index.node_index.labelled[HOSTNAME, host]:
            for other in index.pods_on.get(name, EMPTY).values() if own or name in self._guards_on else ():
                for term in own:
                    if term.selector.matches(other.labels) and index.covers(term, other.namespace, True):
                        return _avoids(term, other.key)
                for term in other.constraints.anti_affinity:
                    selected = term.topology_key == HOSTNAME and term.selector.matches(labels)
                    if selected and index.covers(term, pod.namespace, True):
                        return _is_avoided(HOSTNAME, other.key)
        return None

    def _in_wider_domains(self, pod: Pod, node: Node) -> Refusal | None:
        for term in pod.constraints.anti_affinity:
            if term.topology_key != HOSTNAME and node.labels.get(term.topology_key) in self._avoided(term, pod):
                return _avoids(term)
        for term in self._guards.candidates(pod):
            guarded = node.labels.get(term.topology_key) in self._guarded[term]
            if guarded and self._index.matches(term, pod.namespace, pod.labels, True):
                return _is_avoided(term.topology_key)
        return None

    def _spread(self, pod: Pod, node: Node) -> Refusal | None:
        for spread in pod.constraints.spread:
            key = spread.term.topology_key
            if key not in node.labels:
                return Refusal(Cause.NODE_AFFINITY, f"the node lacks the label {key}, for topology spread")
            count = self.spread_count(spread, pod.constraints)
            domains = len(self._index.node_index.domains(spread.scope, key))
            fewest = min(count.domains_with) if len(count.in_domain) >= max(domains, spread.min_domains) else 0
            here = count.in_domain.get(node.labels[key], 0) + spread.term.selector.matches(pod.labels)
            if here - fewest > spread.max_skew:
                return Refusal(Cause.SPREAD, f"spread by {_domain_word(key)} would exceed maxSkew {spread.max_skew}")
        return None
