"""The soft rules that a pod states: preferred node affinity, preferred anti-affinity, and `ScheduleAnyway` spread."""

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from stowplan.model.constraints import HOSTNAME, PodTerm, Spread, domain_word
from stowplan.model.indexes import Holders
from stowplan.model.node_index import NodeTest, in_scope
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.refusals import Refusal
from stowplan.model.selectors import NodeTerm
from stowplan.model.topology_counts import CountQuery
from stowplan.rules.soft import NAME, NODES, Cap, CapsRule, Penalty, SoftRule, Topology
from stowplan.translation import PodClass, ProblemBuilder

_MOST_WEIGHT = 100


class _Preferred(NamedTuple):
    """A term of preferred node affinity, and the workload that has it or else the pod."""

    term: NodeTerm
    holder: str


class _Lacks(NodeTest, frozen=True):
    term: NodeTerm

    def refusal(self, node: Node) -> Refusal | None:
        return Refusal(NAME, "it matches") if self.term.matches(node.key, node.labels) else None


def _about_pods(pod: Pod) -> list[PodTerm | Spread]:
    if (stated := pod.constraints.preferences) is None or pod.daemon:
        return []
    return [*(term for weight, term in stated.pods if weight < 0), *stated.spread]


def _about_nodes(pod: Pod) -> list[NodeTerm]:
    stated = pod.constraints.preferences
    return [term for weight, term in stated.nodes if weight > 0] if stated and not pod.daemon else []


def _topology(key: str) -> Topology:
    return NODES if key == HOSTNAME else Topology.by_label(key)


class StatedPreferencesRule(CapsRule):
    def start(self) -> None:
        super().start()
        self._holders: Holders[PodTerm | Spread] = Holders(lambda each: each.term if isinstance(each, Spread) else each)

    def tracks(self, pod: Pod) -> bool:
        return pod.constraints.preferences is not None

    def observe(self, old: Record | None, new: Record | None) -> None:
        super().observe(old, new)
        self._holders.update(old, new, _about_pods)

    def subjects(self, pod: Pod) -> Iterable[Hashable]:
        preferred = [_Preferred(term, self.index.workloads.of(pod) or pod.key) for term in _about_nodes(pod)]
        return [*preferred, *_about_pods(pod), *self._holders.candidates(pod)]

    def caps(self, subject: Hashable) -> Iterator[Cap | None]:
        if isinstance(subject, _Preferred):
            yield self._node_affinity(*subject)
        elif isinstance(subject, PodTerm | Spread):
            holders = list(filter(self.is_kept_for, self._holders.running(subject, self.index.pods)))
            if holders and isinstance(subject, Spread):
                yield self._spread(subject)
            elif holders and isinstance(subject, PodTerm):
                yield from self._anti_affinity(subject, holders)

    def _node_affinity(self, term: NodeTerm, holder: str) -> Cap | None:
        pods = self.index.workloads.pods(holder) or filter(None, [self.index.pods.get(holder)])
        lacking = Topology(f"(not {term!r})", lambda node: None if term.matches(node.key, node.labels) else "lacks")
        pods = [pod for pod in pods if term in _about_nodes(pod) and self.is_kept_for(pod)]
        cap = Cap(self, pods, lacking, f"fewer of its workload's pods would be on the nodes that they prefer ({term})")
        return cap.up_to(cap.before.total())

    def _anti_affinity(self, term: PodTerm, holders: list[Pod]) -> Iterator[Cap | None]:
        text = f"more pods would share a {domain_word(term.topology_key)} against a preferred anti-affinity"
        avoided, topology = self._counted(term), _topology(term.topology_key)
        outsiders = [pod for pod in holders if not self.index.matches(term, pod, False)]
        if len(outsiders) < len(holders):
            yield Cap(self, avoided, topology, text).up_to(1, interchangeable=True)
        if outsiders and avoided:
            yield _Apart(self, outsiders, avoided, topology, text)

    def _spread(self, spread: Spread) -> Cap | None:
        key = spread.term.topology_key
        text = f"a ScheduleAnyway spread by {domain_word(key)} would widen"
        if key == HOSTNAME:
            return Cap(self, self._counted(spread.term), NODES, text).up_to(spread.max_skew, interchangeable=True)
        scoped = Topology(repr((key, spread.scope)), lambda n: n.labels[key] if in_scope(spread.scope, n) else None)
        cap = Cap(self, self._counted(spread.term), scoped, text)
        before = [cap.before[domain] for domain in self.index.node_index.domains(spread.scope, key)]
        return cap.up_to(_level_within_skew(before, spread.max_skew), interchangeable=True) if before else None

    def _counted(self, term: PodTerm) -> list[Pod]:
        return [pod for pod in self.index.pods_matching(term, False) if not pod.daemon]

    def penalties(self, pod: Pod) -> Iterator[Penalty]:
        if (stated := pod.constraints.preferences) is None or not self.is_kept_for(pod):
            return
        for weight, wanted in stated.nodes:
            yield Penalty(_Lacks(wanted), weight / _MOST_WEIGHT)
        for weight, term in stated.pods:
            if weight < 0:
                counts = self.counts.count(CountQuery((term,), term.topology_key), pod.constraints).in_domain
                amounts = {domain: count * -weight / _MOST_WEIGHT for domain, count in counts.items()}
                yield Penalty(Topology.by_label(term.topology_key), amounts)
        for spread in stated.spread:
            key, counts = spread.term.topology_key, self.counts.of_spread(spread, pod.constraints).in_domain
            all_hold_one = len(counts) >= len(self.index.node_index.domains(spread.scope, key))
            most = spread.max_skew + (min(counts.values(), default=0) if all_hold_one else 0)
            yield Penalty(Topology.by_label(key), {each: n + 1 - most for each, n in counts.items() if n >= most})


def _level_within_skew(before: list[int], max_skew: int) -> int:
    """The most that any domain may come to hold, if the skew is to stay within maxSkew or what it was."""
    total, allowed = sum(before), max(max_skew, max(before) - min(before))
    for level in range(-(-total // len(before)) + max_skew - 1, 0, -1):
        caps = [max(count, level) for count in before]
        if max(caps) - max(0, total - sum(caps) + min(caps)) <= allowed:
            return level
    return 0


class _Apart(Cap):
    """Pods that avoid other pods: no domain comes to hold more pairs of the two."""

    def __init__(self, rule: SoftRule, holders: list[Pod], avoided: list[Pod], topology: Topology, text: str) -> None:
        super().__init__(rule, holders + avoided, topology, text)
        self._holders, self._avoided = (Cap(rule, pods, topology, text) for pods in (holders, avoided))
        self._holder_keys = {pod.key for pod in holders}

    def record(self, pod: Pod, node: str, change: int) -> None:
        (self._holders if pod.key in self._holder_keys else self._avoided).record(pod, node, change)

    def refuses(self, pod: Pod, node: Node) -> bool:
        is_holder, domain = pod.key in self._holder_keys, self.topology.domain(node)
        return domain is not None and self._gains_pairs(domain, is_holder, not is_holder)

    def is_worse(self) -> bool:
        return any(self._gains_pairs(domain, 0, 0) for domain in self._holders.now)

    def _gains_pairs(self, domain: str, more_holders: int, more_avoided: int) -> bool:
        holders, avoided = self._holders, self._avoided
        pairs = (holders.now[domain] + more_holders) * (avoided.now[domain] + more_avoided)
        return pairs > holders.before[domain] * avoided.before[domain]

    def constrain(self, builder: ProblemBuilder, classes: list[PodClass]) -> None:
        key, parts = self._key(builder), {}
        for part, cap, is_holder in (("beside", self._holders, True), ("of", self._avoided, False)):
            staying = self._count(builder.staying(cap.pods), self._index.node_of)
            own = [each for each in classes if (each.sample.key in self._holder_keys) == is_holder]
            parts[part] = own + builder.placeholder(key, dict.fromkeys(staying, 1))
        sides = [(self._holders.before, self._avoided.before), (self._holders.now, self._avoided.now)]
        shared = {domain for holders, avoided in sides for domain in holders & avoided}
        if all(parts.values()):
            builder.add_rule("limits", key, dict(parts), shared, most=0)
