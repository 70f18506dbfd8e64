"""Required pod affinity. Kubernetes checks it only for the pod that arrives; a plan also keeps it for those that stay.

A pod's partners are the pods that match all of its terms.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

from msgspec.structs import replace

from stowplan.model.constraints import PodTerm, domain_word
from stowplan.model.indexes import Holders
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.refusals import Refusal
from stowplan.model.topology_counts import CountQuery
from stowplan.rules.base import Locate, PlacementRule, Remedy
from stowplan.translation import PodClass, ProblemBuilder

Terms = tuple[PodTerm, ...]
_NAME, _ADVICE = "pod-affinity", "make its pod affinity a preference"


def _own(pod: Pod) -> list[Terms]:
    return [pod.constraints.affinity] if pod.constraints.affinity else []


class PodAffinityRule(PlacementRule):
    def start(self) -> None:
        self._holders: Holders[Terms] = Holders(lambda terms: terms[0])

    def tracks(self, pod: Pod) -> bool:
        return bool(pod.constraints.affinity)

    def observe(self, old: Record | None, new: Record | None) -> None:
        self._holders.update(old, new, _own)

    def is_partner(self, terms: Terms, pod: Pod, if_unknown: bool = False) -> bool:
        return all(self.index.matches(term, pod, if_unknown) for term in terms)

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        """The first pod of a group whose members are each other's partners may start anywhere."""
        if not (terms := pod.constraints.affinity):
            return None
        counts = [self.counts.count(CountQuery(terms, term.topology_key), pod.constraints).in_domain for term in terms]
        first = not any(counts) and self.is_partner(terms, pod)
        for term, count in zip(terms, counts, strict=True):
            key = term.topology_key
            if key not in node.labels:
                return Refusal(_NAME, f"the node lacks the label {key}, for pod affinity", advice=_ADVICE)
            if node.labels[key] not in count and not first:
                text = f"affinity asks for a {domain_word(key)} that has pods with {term.selector}"
                return Refusal(_NAME, text, advice=_ADVICE)
        return None

    def ties(self, pod: Pod) -> Iterable[Hashable]:
        return _own(pod) + [terms for terms in self._holders.candidates(pod) if self.is_partner(terms, pod)]

    def stranded(self, tie: Terms, before: Locate) -> Iterator[str]:
        index, now = self.index, self.index.node_of
        partners = [pod for pod in index.pods_matching(tie[0], False) if self.is_partner(tie, pod)]
        holders = self._holders.running(tie, index.pods)
        for key in dict.fromkeys(term.topology_key for term in tie):
            alone = self._without_partner(holders, partners, key, now)
            tolerated = self._without_partner(holders, partners, key, before) if alone else {}
            for name, pod in alone.items():
                moved, domain = before(pod) != now(pod), index.domain(now(pod), key)
                if moved or name not in tolerated:
                    gone = (other for other in partners if before(other) != now(other) and other.key != name)
                    left = [other.key for other in gone if index.domain(before(other), key) == domain]
                    yield from left or ([name] if moved and before(pod) else [])

    def _without_partner(self, holders: list[Pod], partners: list[Pod], key: str, where: Locate) -> dict[str, Pod]:
        counts = Counter(self.index.domain(where(pod), key) for pod in partners)
        del counts[None]
        keys = {pod.key for pod in partners}
        placed = ((pod, pod.key in keys, counts[self.index.domain(where(pod), key)]) for pod in holders if where(pod))
        total = counts.total()
        return {pod.key: pod for pod, itself, near in placed if near <= itself and not (itself and total == 1)}

    def constrain(self, builder: ProblemBuilder) -> None:
        holders, staying = builder.classes_by(_own), builder.staying_by(_own)
        for terms in dict.fromkeys([*holders, *staying]):
            _Statement(self, builder, terms, staying[terms]).add(holders[terms])

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        return Remedy(_ADVICE, replace(pod.constraints, affinity=())) if refusal.rule == _NAME else None


class _Statement:
    """States one set of terms to the optimizer. `staying` are the pods that have those terms and cannot move."""

    def __init__(self, rule: PodAffinityRule, builder: ProblemBuilder, terms: Terms, staying: list[Pod]) -> None:
        self._builder, self._terms, self._staying, relaxed = builder, terms, staying, builder.task.relaxed
        classes, pods = builder.matching(terms[0], relaxed), rule.index.pods_matching(terms[0], relaxed)
        self._partners = [each for each in classes if rule.is_partner(terms, each.sample, relaxed)]
        self._anchors = [pod for pod in builder.staying(pods) if rule.is_partner(terms, pod, relaxed)]
        self._own_partners = [pod for pod in staying if rule.is_partner(terms, pod, relaxed)]

    def add(self, subjects: list[PodClass]) -> None:
        builder, partners = self._builder, set(self._partners)
        for key in dict.fromkeys(term.topology_key for term in self._terms):
            anchored = builder.count(self._anchors, key)
            for each in subjects:
                each.only.add((key, None if partners else frozenset(anchored)))
            # Kubernetes checks affinity only on arrival, so a bound cannot count on it once partners may move.
            if partners and not builder.task.relaxed:
                self._follow([each for each in subjects if each not in partners], key, anchored)
                self._keep_together([each for each in subjects if each in partners], key, anchored)
                self._stay_with_staying(key, anchored)

    def _follow(self, subjects: list[PodClass], key: str, anchored: Counter[str]) -> None:
        if subjects:
            builder = self._builder
            served = anchored + builder.count_classes(self._partners, key)
            broken = builder.count_classes(subjects, key).keys() - served.keys()
            builder.close(subjects, key, broken)
            builder.add_rule("affinities", key, {"of": subjects, "beside": self._partners}, {*anchored, *broken})

    def _keep_together(self, subjects: list[PodClass], key: str, anchored: Counter[str]) -> None:
        """For pods that are each other's partners. Once one runs, no other can be the first in a new domain."""
        if not subjects:
            return
        builder, exempt = self._builder, set(anchored)
        occupied = anchored + builder.count_classes(self._partners, key)
        if anchored or len(occupied) > 1 or any(each.homes for each in self._partners):
            for each in subjects:
                each.only.add((key, frozenset(occupied)))
            exempt |= occupied.keys() - builder.count_classes(set(self._partners) - set(subjects), key).keys()
        builder.add_rule("affinities", key, {"of": subjects, "beside": self._partners}, exempt)

    def _stay_with_staying(self, key: str, anchored: Counter[str]) -> None:
        builder = self._builder
        own, present = builder.count(self._own_partners, key), builder.count_classes(self._partners, key)
        # A staying pod that matches its own terms is no partner to itself.
        domains = builder.count(self._staying, key)
        if dependent := [each for each in domains if each in present and anchored[each] <= min(own[each], 1)]:
            placeholder = builder.placeholder(key, dict.fromkeys(dependent, 1))
            builder.add_rule("affinities", key, {"of": placeholder, "beside": self._partners})
