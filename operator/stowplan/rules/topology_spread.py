"""Topology spread constraints with `DoNotSchedule`. A plan also widens no skew beyond maxSkew, or what it was."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from functools import lru_cache
from typing import Any

from msgspec.structs import replace

from stowplan.model.constraints import HOSTNAME, Spread, SpreadScope, domain_word
from stowplan.model.indexes import Holders
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.refusals import Refusal
from stowplan.rules.base import Locate, PlacementRule, Remedy
from stowplan.translation import PodClass, ProblemBuilder

_NAME, _ADVICE = "spread", "raise maxSkew, or use ScheduleAnyway"
_ELSEWHERE = "(elsewhere)"  # stands for the emptiest of the domains that have no node in the Problem


def _own(pod: Pod) -> tuple[Spread, ...]:
    return pod.constraints.spread


class TopologySpreadRule(PlacementRule):
    def start(self) -> None:
        self._holders: Holders[Spread] = Holders(lambda spread: spread.term)
        self._lost_domains = lru_cache(maxsize=64)(self._count_lost_domains)

    def tracks(self, pod: Pod) -> bool:
        return bool(pod.constraints.spread)

    def observe(self, old: Record | None, new: Record | None) -> None:
        self._holders.update(old, new, _own)
        if isinstance(old or new, Node):
            self._lost_domains.cache_clear()

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        for spread in pod.constraints.spread:
            key = spread.term.topology_key
            if key not in node.labels:
                return Refusal(_NAME, f"the node lacks the label {key}, for topology spread", advice=_ADVICE)
            count = self.counts.of_spread(spread, pod.constraints)
            fewest = min(count.domains_with) if len(count.in_domain) >= self._domains(spread) else 0
            here = count.in_domain.get(node.labels[key], 0) + spread.term.selector.matches(pod.labels)
            if here - fewest > spread.max_skew:
                text = f"spread by {domain_word(key)} would exceed maxSkew {spread.max_skew}"
                return Refusal(_NAME, text, advice=_ADVICE)
        return None

    def _domains(self, spread: Spread) -> int:
        """While fewer domains than this hold pods, the emptiest counts as holding none."""
        domains = len(self.index.node_index.domains(spread.scope, spread.term.topology_key))
        if lost := self.index.lost:
            domains -= self._lost_domains(lost, spread.scope, spread.term.topology_key)
        return max(domains, spread.min_domains)

    def _count_lost_domains(self, lost: frozenset[str], scope: SpreadScope, key: str) -> int:
        nodes, counted = self.index.node_index, self.index.node_index.passing(scope)
        domains = {nodes.nodes[name].labels[key] for name in lost & counted}
        return sum(all(n in lost or n not in counted for n in nodes.labelled.at((key, each))) for each in domains)

    def ties(self, pod: Pod) -> Iterable[Hashable]:
        others = self._holders.candidates(pod)
        return [*_own(pod), *(spread for spread in others if self.index.matches(spread.term, pod, False))]

    def stranded(self, tie: Spread, before: Locate) -> list[str]:
        index, counted_nodes, now = self.index, self.index.node_index.passing(tie.scope), self.index.node_of
        counted = [pod for pod in index.pods_matching(tie.term, False) if not pod.terminating]

        def domain(node: str | None) -> str | None:
            return index.nodes[node].labels[tie.term.topology_key] if node and node in counted_nodes else None

        def skew(where: Locate) -> int:
            counts = Counter(domain(where(pod)) for pod in counted)
            del counts[None]
            least = min(counts.values()) if len(counts) >= self._domains(tie) else 0
            return (
                max((counts[domain(where(pod))] for pod in self._holders.running(tie, index.pods)), default=0) - least
            )

        places = ((pod.key, before(pod), now(pod)) for pod in counted)
        moved = [key for key, old, new in places if old != new and old and new and domain(old) != domain(new)]
        return moved if moved and tie.max_skew < skew(now) > skew(before) else []

    def constrain(self, builder: ProblemBuilder) -> None:
        holders, staying = builder.classes_by(_own), builder.staying_by(_own)
        for spread in dict.fromkeys([*holders, *staying]):
            for each in holders[spread]:
                each.only.add((spread.term.topology_key, None))
            _Statement(builder, spread, holders[spread]).add(staying[spread])

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        if refusal.rule != _NAME:
            return None
        return Remedy("set its spread to ScheduleAnyway", replace(pod.constraints, spread=()))


class _Statement:
    """States one constraint to the optimizer. `subjects` are the pods to place that have it."""

    def __init__(self, builder: ProblemBuilder, spread: Spread, subjects: list[PodClass]) -> None:
        self._builder, self._index, self._spread, self._subjects = builder, builder.index, spread, subjects
        self._key = spread.term.topology_key
        self._seen = builder.index.node_index.passing(spread.scope)
        self._offered = (
            self._seen.intersection(builder.nodes) if len(builder.nodes) < len(self._index.nodes) else self._seen
        )
        self._counted = builder.matching(spread.term, False)
        self._shown = builder.domains_of(self._offered, self._key)
        self._fixed = self._count_staying()
        self._shown_count = len(self._shown) + (_ELSEWHERE in self._fixed)

    def _count(self, pods: Iterable[Pod]) -> Counter[str]:
        return self._builder.count((pod for pod in pods if self._index.node_of(pod) in self._seen), self._key)

    def _count_staying(self) -> dict[str, int]:
        """The staying pods in each domain that has any and that the Problem shows, and in `_ELSEWHERE` if it does."""
        builder, key = self._builder, self._key
        pods = builder.staying(self._index.pods_matching(self._spread.term, False))
        # Every node has its DaemonSet pods, and counting them on their host would make an empty one look used.
        counts = self._count(pod for pod in pods if not (pod.terminating or (pod.daemon and key == HOSTNAME)))
        shown = {each: counts.pop(each) for each in list(counts) if each in self._shown}
        self._domain_count = len(self._shown)
        if len(self._offered) < len(self._seen) and self._subjects:
            everywhere = self._seen if key == HOSTNAME else self._index.node_index.domains(self._spread.scope, key)
            self._domain_count = len(everywhere)
            if hidden := len(everywhere) - len(self._shown):
                shown[_ELSEWHERE] = min(counts.values()) if len(counts) == hidden else 0
        return shown

    def add(self, staying: list[Pod]) -> None:
        """`staying` are the pods that have the constraint and cannot move."""
        builder, spread, key = self._builder, self._spread, self._key
        running = [each for each in self._counted if each.homes]
        if not self._shown_count or not (self._subjects or running):
            return
        loses_a_domain = builder.task.after_loss and builder.can_lose_a_domain(self._offered, key)
        if builder.task.relaxed and not self._always_holds():
            self._add_ceiling(lost=int(loses_a_domain))
            return
        if loses_a_domain:
            return
        guarded = self._count(staying if running else ())
        skews = self._skews({*guarded, *self._count(pod for each in self._subjects for pod in each.pods)})
        broken = [domain for domain, skew in skews.items() if skew > spread.max_skew]
        counted = self._counted + builder.placeholder(key, self._fixed)
        subjects = self._subjects + builder.placeholder(key, {} if builder.task.relaxed else dict.fromkeys(guarded, 1))
        members: dict[str, Collection[PodClass]] = {"of": counted, "appliesTo": subjects}
        empty_hosts = (self._fixed.keys() & {_ELSEWHERE}).union(() if builder.is_per_node(key) else self._shown)
        fields: dict[str, Any] = {
            "hosts": builder.pools.names(self._offered) + [builder.host_in(key, each) for each in sorted(empty_hosts)],
            "minDomains": self._shown_count + 1 if self._domain_count < spread.min_domains else 1,
        }
        builder.add_rule("spreads", key, members, broken, maxSkew=spread.max_skew, **fields)
        if broken:
            builder.close(self._subjects + running, key, broken)
            builder.add_rule("spreads", key, members, maxSkew=max(skews.values()), **fields)

    def _add_ceiling(self, lost: int) -> None:
        """A pod comes only to a domain that then has at most maxSkew more than each other, which caps its count."""
        builder, skew, key = self._builder, self._spread.max_skew, self._key
        members = [each for each in self._subjects if each in self._counted and self._keeps_to_seen_nodes(each)]
        # Empty nodes may only be for sale, and fewer domains give a higher ceiling.
        domains = max(1, len(builder.domains_of(self._offered, key, in_use=True)) - lost)
        pods = sum(1 for _ in self._index.pods_matching(self._spread.term))
        if (most := skew + max(0, pods - skew) // domains) < sum(len(each.pods) for each in members):
            broken = [domain for domain, count in builder.count_classes(members, key).items() if count > most]
            builder.add_limit(key, {"of": members}, most, broken)

    def _keeps_to_seen_nodes(self, each: PodClass) -> bool:
        return self._seen.issuperset(each.places) and self._is_confined(each)

    def _is_confined(self, each: PodClass) -> bool:
        return self._builder.is_subset(self._builder.eligible_nodes(each.sample), self._seen)

    def _totals(self) -> Counter[str]:
        return self._count(pod for each in self._counted for pod in each.pods) + Counter(self._fixed)

    def _skews(self, domains: Iterable[str]) -> dict[str, int]:
        total = self._totals()
        has_empty = len(total) < self._shown_count or self._domain_count < self._spread.min_domains
        least = 0 if has_empty else min(total.values())
        return {domain: total[domain] - least for domain in domains}

    def _always_holds(self) -> bool:
        """Kubernetes checks spread only on arrival. That keeps a skew of 1 if every pod that can move is checked."""
        return (
            self._spread.max_skew == 1
            and set(self._counted) == set(self._subjects)
            and max(self._skews(self._totals()).values(), default=0) <= 1
            and all(map(self._is_confined, self._subjects))
            and all(map(self._is_shown, self._index.pods_matching(self._spread.term)))
        )

    def _is_shown(self, pod: Pod) -> bool:
        """Whether the Problem counts the pod as Kubernetes does at every step. An evicted pod counts at first."""
        evicted = pod.node_name is not None and not pod.finished and self._index.node_of(pod) is None
        return not (pod.daemon or evicted)
