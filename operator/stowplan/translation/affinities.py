"""Required pod affinity, both for the pods to place and for staying pods whose partners may move."""

from collections import Counter, defaultdict

from stowplan.model.constraints import PodTerm
from stowplan.model.objects import Pod
from stowplan.translation.builder import PodClass, ProblemBuilder

Terms = tuple[PodTerm, ...]


def add_affinity(builder: ProblemBuilder) -> None:
    holders: dict[Terms, list[PodClass]] = defaultdict(list)
    staying: dict[Terms, list[Pod]] = defaultdict(list)
    for pod_class in builder.pod_classes:
        if pod_class.sample.constraints.affinity:
            holders[pod_class.sample.constraints.affinity].append(pod_class)
    for pod, _ in builder.fixed if builder.task.homes else ():
        if pod.constraints.affinity and not pod.terminating:
            staying[pod.constraints.affinity].append(pod)
    for terms in dict.fromkeys([*holders, *staying]):
        _Group(builder, terms, holders[terms], staying[terms]).add_rules()


class _Group:
    """The pods that have the same terms, and their partners: the pods that match all of those terms."""

    def __init__(self, builder: ProblemBuilder, terms: Terms, subjects: list[PodClass], staying: list[Pod]) -> None:
        self._builder, self._terms, self._subjects, self._staying = builder, terms, subjects, staying
        self._if_unknown = unknown = builder.task.relaxed
        self._partners = [
            pod_class for pod_class in builder.matching(terms[0], if_unknown=unknown) if self._suits(pod_class.sample)
        ]
        candidates = builder.staying(builder.state.pods_matching(terms[0], if_unknown=unknown))
        self._anchors = [pod for pod in candidates if self._suits(pod)]

    def _suits(self, pod: Pod) -> bool:
        return all(self._builder.state.matches(term, pod, if_unknown=self._if_unknown) for term in self._terms)

    def add_rules(self) -> None:
        builder, partners = self._builder, set(self._partners)
        for key in dict.fromkeys(term.topology_key for term in self._terms):
            anchored = builder.count(self._anchors, key)
            for pod_class in self._subjects:
                pod_class.only.add((key, None if partners else frozenset(anchored)))
            # Kubernetes checks affinity only on arrival, so a bound cannot count on it once partners may move.
            if partners and not builder.task.relaxed:
                self._follow([pod_class for pod_class in self._subjects if pod_class not in partners], key, anchored)
                self._keep_together([pod_class for pod_class in self._subjects if pod_class in partners], key, anchored)
                self._stay_with_staying(key, anchored)

    def _follow(self, subjects: list[PodClass], key: str, anchored: Counter[str]) -> None:
        if subjects:
            builder = self._builder
            served = anchored + builder.count_pod_classes(self._partners, key)
            broken = builder.count_pod_classes(subjects, key).keys() - served.keys()
            builder.close(subjects, key, broken)
            builder.add_rule("affinities", key, {"of": subjects, "beside": self._partners}, {*anchored, *broken})

    def _keep_together(self, subjects: list[PodClass], key: str, anchored: Counter[str]) -> None:
        """Pods that are each other's partners. Once one runs, no other can be the first in a new domain."""
        if not subjects:
            return
        builder, own = self._builder, set(subjects)
        occupied = anchored + builder.count_pod_classes(self._partners, key)
        exempt = set(anchored)
        if anchored or len(occupied) > 1 or any(pod_class.running for pod_class in self._partners):
            for pod_class in subjects:
                pod_class.only.add((key, frozenset(occupied)))
            exempt |= occupied.keys() - builder.count_pod_classes(set(self._partners) - own, key).keys()
        builder.add_rule("affinities", key, {"of": subjects, "beside": self._partners}, exempt)

    def _stay_with_staying(self, key: str, anchored: Counter[str]) -> None:
        builder = self._builder
        own = builder.count(filter(self._suits, self._staying), key)
        present = builder.count_pod_classes(self._partners, key)
        # A staying pod that matches its own terms is no partner to itself.
        dependent = [
            domain
            for domain in builder.count(self._staying, key)
            if domain in present and anchored[domain] <= min(own[domain], 1)
        ]
        if dependent:
            placeholder = builder.placeholder(key, dict.fromkeys(dependent, 1))
            builder.add_rule("affinities", key, {"of": placeholder, "beside": self._partners})
