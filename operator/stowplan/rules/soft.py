"""Soft rules: what `spread: Keep` holds on to. They keep no pod waiting.

For a waiting pod, a soft rule only ranks the nodes. For a plan, it is compared with a baseline placement: the plan may
leave it no worse than it was there.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from stowplan.model.indexes import Buckets
from stowplan.model.machines import zone_of
from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.refusals import Refusal
from stowplan.rules.base import Locate, PlacementRule, Remedy
from stowplan.translation import NODE, PodClass, ProblemBuilder

SPREAD_ANNOTATION = "stowplan.dev/spread"
NAME, ADVICE = "soft", f"annotate the workload with {SPREAD_ANNOTATION}: ignore, or use --spread ignore"


class Shortage(NamedTuple):
    """The nodes that would lack `needed` of a resource, if each had its amount times `unit` less of it free."""

    resource: str
    needed: int
    unit: int


class Penalty(NamedTuple):
    """What counts against nodes for a waiting pod. It outweighs their price, unless it is only a `tie_break`."""

    where: "Topology | NodeTest | Shortage"
    amounts: Mapping[str, float] | float  # for each domain of a Topology, or for each node that passes a NodeTest
    tie_break: bool = False


@dataclass(frozen=True)
class Topology:
    """Divides the nodes into domains. Two with one `name` are the same."""

    name: str
    domain: Callable[[Node], str | None]

    @classmethod
    def by_label(cls, key: str) -> "Topology":
        return cls(key, lambda node: node.labels.get(key))


NODES = Topology(NODE, lambda node: node.key)
ZONES = Topology("(zone)", lambda node: zone_of(node) or None)


class SoftRule(PlacementRule):
    """`filter` and `constrain` are called only while the rule has a baseline."""

    baseline: Locate

    def compare_with(self, baseline: Locate) -> None:
        self.baseline = baseline

    def is_kept_for(self, pod: Pod) -> bool:
        """Whether neither the pod nor its workload has opted out."""
        workload = self.index.objects.workload_of(pod)
        marks = (pod.annotations, workload.annotations) if workload else (pod.annotations,)
        return all(each.get(SPREAD_ANNOTATION, "").lower() != "ignore" for each in marks)

    def penalties(self, pod: Pod) -> Iterable[Penalty]:
        """How the rule ranks the nodes for a pod that is on none."""
        return ()

    def worsened(self, moved: Sequence[Pod]) -> Iterable[str]:
        """What is worse than in the baseline, now that these pods have moved."""
        return ()

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        return Remedy("use --spread ignore") if refusal.rule == NAME else None


class Cap:
    """Each domain holds at most `level` of some pods, or as many as it held in the baseline.

    If the domains are `interchangeable`, any placement that is at least as even as the baseline will do too.
    """

    def __init__(self, rule: SoftRule, pods: Iterable[Pod], topology: Topology, text: str) -> None:
        self._index, self._baseline, self.topology, self.text = rule.index, rule.baseline, topology, text
        self.pods = [pod for pod in pods if not pod.terminating and rule.baseline(pod) in rule.index.nodes]
        self.before, self.now = self._count(self.pods, rule.baseline), self._count(self.pods, rule.index.node_of)
        self.level, self.interchangeable = 0, False

    def up_to(self, level: int, *, interchangeable: bool = False) -> "Cap | None":
        """Set the level. Returns None where no placement could exceed it."""
        self.level, self.interchangeable = level, interchangeable
        return self if level < len(self.pods) else None

    def domain(self, node: str | None) -> str | None:
        found = self._index.nodes.get(node or "")
        return self.topology.domain(found) if found else None

    def record(self, pod: Pod, node: str, change: int) -> None:
        if (domain := self.domain(node)) is not None:
            self.now[domain] += change

    def refuses(self, pod: Pod, node: Node) -> bool:
        if (domain := self.topology.domain(node)) is None or (count := self.now[domain]) < self.level:
            return False
        if count < self.before[domain]:
            return False
        home = self.domain(self._baseline(pod))
        evens_out = self.interchangeable and home not in (None, domain) and count < self.now[home or ""]
        return not (evens_out and count < self.before[home or ""])

    def is_worse(self) -> bool:
        if all(count <= max(self.level, self.before[domain]) for domain, count in self.now.items()):
            return False
        size = max(len(self.now), len(self.before))
        now, before = (self._running_sums(counts, size) for counts in (self.now, self.before))
        return not self.interchangeable or any(mine > theirs for mine, theirs in zip(now, before, strict=True))

    def constrain(self, builder: ProblemBuilder, classes: list[PodClass]) -> None:
        key, staying = self._key(builder), self._count(builder.staying(self.pods), self._index.node_of)
        moving = sum(len(each.pods) for each in classes)
        if builder.task.relaxed:
            levels = [max(self.level, *self.before.values(), 0)]
        else:
            levels = sorted({self.level, *(count for count in self.now.values() if count > self.level)})
        members = None
        for most in levels:
            exempt = [] if builder.task.relaxed else [domain for domain, count in self.now.items() if count > most]
            if most == 0 and not exempt:
                builder.close(classes, key, builder.domains(key))
            elif moving + max(staying.values(), default=0) > most:
                members = members or classes + builder.placeholder(key, staying)
                builder.add_rule("limits", key, {"of": members}, exempt, most=most)

    def _key(self, builder: ProblemBuilder) -> str:
        return builder.define(self.topology.name, self.topology.domain)

    def _count(self, pods: Iterable[Pod], where: Locate) -> Counter[str]:
        return Counter(domain for pod in pods if (domain := self.domain(where(pod))) is not None)

    def _running_sums(self, counts: Counter[str], size: int) -> Iterator[int]:
        """Of the fullest domain, the two fullest, and so on."""
        amounts = [*counts.values(), *[0] * (size - len(counts))]
        return accumulate(sorted((max(count, self.level) for count in amounts), reverse=True))


class CapsRule(SoftRule):
    """A soft rule that is a number of Caps. Each is made when one of its pods is first judged."""

    def start(self) -> None:
        self._caps: dict[Hashable, list[Cap]] = {}
        self._caps_of: Buckets[str, Cap] = Buckets()  # by pod key
        self._judged: set[str] = set()

    def subjects(self, pod: Pod) -> Iterable[Hashable]:
        """The workloads or constraints whose Caps may count this pod."""
        raise NotImplementedError

    def caps(self, subject: Hashable) -> Iterable[Cap | None]:
        raise NotImplementedError

    def compare_with(self, baseline: Locate) -> None:
        super().compare_with(baseline)
        CapsRule.start(self)

    def observe(self, old: Record | None, new: Record | None) -> None:
        if self._judged:
            CapsRule.start(self)

    def record(self, pod: Pod, node: str, change: int) -> None:
        for cap in self._caps_of.at(pod.key):
            cap.record(pod, node, change)

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        for cap in self._of(pod):
            if cap.refuses(pod, node):
                return Refusal(NAME, cap.text, advice=ADVICE)
        return None

    def worsened(self, moved: Sequence[Pod]) -> Iterable[str]:
        caps = {cap: pod for pod in moved for cap in self._of(pod)}
        return [f"after moving {pod.key}, {cap.text}" for cap, pod in caps.items() if cap.is_worse()]

    def constrain(self, builder: ProblemBuilder) -> None:
        for cap, classes in builder.classes_by(self._of).items():
            cap.constrain(builder, classes)

    def _of(self, pod: Pod) -> Iterable[Cap]:
        if pod.key not in self._judged:
            self._judged.add(pod.key)
            for subject in self.subjects(pod):
                if subject not in self._caps:
                    self._caps[subject] = list(filter(None, self.caps(subject)))
                    for cap in self._caps[subject]:
                        for member in cap.pods:
                            self._caps_of.add(member.key, cap)
        return self._caps_of.at(pod.key)
