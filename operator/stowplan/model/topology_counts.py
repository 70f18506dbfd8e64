"""Counts of matching pods in each topology domain. A count is kept from its first use until its pods are gone."""

from collections import deque
from dataclasses import dataclass, field

from stowplan.model.constraints import PodConstraints, PodTerm, Spread, SpreadScope
from stowplan.model.frozen import Value
from stowplan.model.indexes import SelectorIndex, bump
from stowplan.model.node_index import in_scope
from stowplan.model.objects import Pod
from stowplan.model.placement_index import PlacementIndex

_MOST_VISITORS = 256


class CountQuery(Value, frozen=True):
    """Count the pods that match all of `terms`, by their node's label `key`.

    With a `scope`, count as spread does: only on its nodes, and no terminating pod.
    """

    terms: tuple[PodTerm, ...]
    key: str
    scope: SpreadScope | None = None
    if_unknown: bool = False


@dataclass(slots=True)
class DomainCounts:
    """`in_domain` holds no zeros. `domains_with` says how many domains hold each number of pods."""

    in_domain: dict[str, int] = field(default_factory=dict)
    domains_with: dict[int, int] = field(default_factory=dict)

    def change(self, domain: str, by: int) -> None:
        if now := bump(self.in_domain, domain, by):
            bump(self.domains_with, now, 1)
        if now - by:
            bump(self.domains_with, now - by, -1)


class TopologyCounts:
    def __init__(self, index: PlacementIndex) -> None:
        self._index = index
        self._counts: dict[CountQuery, DomainCounts] = {}
        self._selectors: SelectorIndex[CountQuery] = SelectorIndex()
        self._holders: dict[PodConstraints, int] = {}
        self._asked_by: dict[PodConstraints, set[CountQuery]] = {}
        self._visitors: deque[PodConstraints] = deque()

    def count(self, question: CountQuery, asker: PodConstraints) -> DomainCounts:
        if (found := self._counts.get(question)) is None:
            self._remember(question, asker)
            found = self._counts[question] = DomainCounts()
            first, index = question.terms[0], self._index
            self._selectors.add(question, first.selector, first.scope)
            for pod in index.pods_matching(first, question.if_unknown):
                if node := index.node_of(pod):
                    self._tally(question, pod, node, 1)
        return found

    def of_spread(self, spread: Spread, asker: PodConstraints) -> DomainCounts:
        return self.count(CountQuery((spread.term,), spread.term.topology_key, spread.scope), asker)

    def record(self, pod: Pod, node: str, change: int) -> None:
        """Note that a pod came to a node (1) or left it (-1)."""
        for question in self._selectors.candidates(pod):
            self._tally(question, pod, node, change)

    def hold(self, constraints: PodConstraints, pods: int = 1) -> None:
        bump(self._holders, constraints, pods)

    def release(self, constraints: PodConstraints) -> None:
        if not bump(self._holders, constraints, -1):
            for question in self._asked_by.pop(constraints, ()):
                self._forget(question)

    def namespaces_changed(self) -> None:
        for question in [each for each in self._counts if any(term.namespace_selector for term in each.terms)]:
            self._forget(question)

    def _remember(self, question: CountQuery, asker: PodConstraints) -> None:
        if asker not in self._holders:  # a hypothetical pod: only the latest few keep their counts
            if len(self._visitors) >= _MOST_VISITORS:
                self.release(self._visitors.popleft())
            self._visitors.append(asker)
            self.hold(asker)
        self._asked_by.setdefault(asker, set()).add(question)

    def _forget(self, question: CountQuery) -> None:
        self._counts.pop(question, None)
        self._selectors.discard(question)

    def _tally(self, question: CountQuery, pod: Pod, node: str, change: int) -> None:
        domain, scope = self._index.domain(node, question.key), question.scope
        if domain is None or (scope is not None and (pod.terminating or not in_scope(scope, self._index.nodes[node]))):
            return
        if all(self._index.matches(term, pod, question.if_unknown) for term in question.terms):
            self._counts[question].change(domain, change)
