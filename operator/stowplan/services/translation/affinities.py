"""Required pod affinity, both for the pods to place and for staying pods whose partners may move."""

from collections import Counter, defaultdict

from stowplan.cluster.constraints import PodTerm
from stowplan.cluster.objects import Pod
from stowplan.services.translation.scene import Kind, Scene

Terms = tuple[PodTerm, ...]


def add_affinity(scene: Scene) -> None:
    holders: dict[Terms, list[Kind]] = defaultdict(list)
    staying: dict[Terms, list[Pod]] = defaultdict(list)
    for kind in scene.kinds:
        if kind.sample.needs.affinity:
            holders[kind.sample.needs.affinity].append(kind)
    for pod, _ in scene.fixed if scene.task.homes else ():
        if pod.needs.affinity and not pod.terminating:
            staying[pod.needs.affinity].append(pod)
    for terms in dict.fromkeys([*holders, *staying]):
        _Group(scene, terms, holders[terms], staying[terms]).add_rules()


class _Group:
    """The pods that have the same terms, and their partners: the pods that match all of those terms."""

    def __init__(self, scene: Scene, terms: Terms, subjects: list[Kind], staying: list[Pod]) -> None:
        self._scene, self._terms, self._subjects, self._staying = scene, terms, subjects, staying
        self._if_unknown = unknown = scene.task.relaxed
        self._partners = [kind for kind in scene.matching(terms[0], if_unknown=unknown) if self._suits(kind.sample)]
        candidates = scene.staying(scene.state.pods_matching(terms[0], if_unknown=unknown))
        self._anchors = [pod for pod in candidates if self._suits(pod)]

    def _suits(self, pod: Pod) -> bool:
        return all(self._scene.state.matches(term, pod, if_unknown=self._if_unknown) for term in self._terms)

    def add_rules(self) -> None:
        scene, partners = self._scene, set(self._partners)
        for key in dict.fromkeys(term.topology_key for term in self._terms):
            anchored = scene.count(self._anchors, key)
            for kind in self._subjects:
                kind.only.add((key, None if partners else frozenset(anchored)))
            # Kubernetes checks affinity only on arrival, so a bound cannot count on it once partners may move.
            if partners and not scene.task.relaxed:
                self._follow([kind for kind in self._subjects if kind not in partners], key, anchored)
                self._keep_together([kind for kind in self._subjects if kind in partners], key, anchored)
                self._stay_with_staying(key, anchored)

    def _follow(self, subjects: list[Kind], key: str, anchored: Counter[str]) -> None:
        if subjects:
            scene = self._scene
            served = anchored + scene.count_kinds(self._partners, key)
            broken = scene.count_kinds(subjects, key).keys() - served.keys()
            scene.close(subjects, key, broken)
            scene.add_rule("affinities", key, {"of": subjects, "beside": self._partners}, {*anchored, *broken})

    def _keep_together(self, subjects: list[Kind], key: str, anchored: Counter[str]) -> None:
        """Pods that are each other's partners. Once one runs, no other can be the first in a new domain."""
        if not subjects:
            return
        scene, own = self._scene, set(subjects)
        occupied = anchored + scene.count_kinds(self._partners, key)
        exempt = set(anchored)
        if anchored or len(occupied) > 1 or any(kind.running for kind in self._partners):
            for kind in subjects:
                kind.only.add((key, frozenset(occupied)))
            exempt |= occupied.keys() - scene.count_kinds(set(self._partners) - own, key).keys()
        scene.add_rule("affinities", key, {"of": subjects, "beside": self._partners}, exempt)

    def _stay_with_staying(self, key: str, anchored: Counter[str]) -> None:
        scene = self._scene
        own = scene.count(filter(self._suits, self._staying), key)
        present = scene.count_kinds(self._partners, key)
        # A staying pod that matches its own terms is no partner to itself.
        dependent = [
            domain
            for domain in scene.count(self._staying, key)
            if domain in present and anchored[domain] <= min(own[domain], 1)
        ]
        if dependent:
            stand_in = scene.stand_in(key, dict.fromkeys(dependent, 1))
            scene.add_rule("affinities", key, {"of": stand_in, "beside": self._partners})
