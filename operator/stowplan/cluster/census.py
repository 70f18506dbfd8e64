"""Running counts of matching pods in each domain. One starts when a rule first asks, and ends with the asking pods."""

from collections import deque
from dataclasses import dataclass, field

from stowplan.cluster.constraints import Needs, PodTerm, SpreadScope
from stowplan.cluster.eligibility import in_scope
from stowplan.cluster.frozen import Value
from stowplan.cluster.indexes import SelectorIndex, bump
from stowplan.cluster.layout import Layout, scope_of
from stowplan.cluster.objects import Node, Pod

_MOST_VISITORS = 256


class Question(Value, frozen=True):
    """Count the pods that match all of `terms`, by their node's label `key`.

    With a `scope`, count as spread does: only on its nodes, and no terminating pod.
    """

    terms: tuple[PodTerm, ...]
    key: str
    scope: SpreadScope | None = None
    if_unknown: bool = False


@dataclass(slots=True)
class Count:
    """`in_domain` holds no zeros. `domains_with` says how many domains hold each number of pods."""

    in_domain: dict[str, int] = field(default_factory=dict)
    domains_with: dict[int, int] = field(default_factory=dict)

    def change(self, domain: str, by: int) -> None:
        now = bump(self.in_domain, domain, by)
        if now:
            bump(self.domains_with, now, 1)
        if now - by:
            bump(self.domains_with, now - by, -1)


class Census:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._counts: dict[Question, Count] = {}
        self._index: SelectorIndex[Question] = SelectorIndex()
        self._holders: dict[Needs, int] = {}
        self._asked_by: dict[Needs, set[Question]] = {}
        self._visitors: deque[Needs] = deque()

    def count(self, question: Question, asker: Needs) -> Count:
        found = self._counts.get(question)
        if found is None:
            self._remember(question, asker)
            found = self._counts[question] = Count()
            first, layout = question.terms[0], self._layout
            self._index.add(question, first.selector, scope_of(first))
            for pod in layout.pods(first, question.if_unknown):
                if node := layout.objects.nodes.get(layout.node_of.get(pod.key, "")):
                    self._tally(question, pod, node, 1)
        return found

    def record(self, pod: Pod, node: Node, change: int) -> None:
        """Note that a pod came to a node (1) or left it (-1)."""
        for question in self._index.candidates(pod):
            self._tally(question, pod, node, change)

    def hold(self, needs: Needs, pods: int = 1) -> None:
        bump(self._holders, needs, pods)

    def release(self, needs: Needs) -> None:
        if not bump(self._holders, needs, -1):
            for question in self._asked_by.pop(needs, ()):
                self._forget(question)

    def namespaces_changed(self) -> None:
        for question in [each for each in self._counts if any(term.namespace_selector for term in each.terms)]:
            self._forget(question)

    def _remember(self, question: Question, asker: Needs) -> None:
        if asker not in self._holders:  # a pod from outside the cluster: its counts last for a while
            if len(self._visitors) >= _MOST_VISITORS:
                self.release(self._visitors.popleft())
            self._visitors.append(asker)
            self.hold(asker)
        self._asked_by.setdefault(asker, set()).add(question)

    def _forget(self, question: Question) -> None:
        self._counts.pop(question, None)
        self._index.discard(question)

    def _tally(self, question: Question, pod: Pod, node: Node, change: int) -> None:
        domain = node.labels.get(question.key)
        if domain is None or (question.scope is not None and (pod.terminating or not in_scope(question.scope, node))):
            return
        if all(self._layout.matches(term, pod.namespace, pod.labels, question.if_unknown) for term in question.terms):
            self._counts[question].change(domain, change)
