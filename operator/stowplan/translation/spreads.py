"""Hard topology spread."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from stowplan.model.constraints import HOSTNAME, Spread
from stowplan.model.objects import Pod
from stowplan.translation.builder import PodClass, ProblemBuilder
from stowplan.translation.pools import HostPools

_ELSEWHERE = "(elsewhere)"  # stands for the emptiest of the domains that have no offered node


def add_spreads(builder: ProblemBuilder, pools: HostPools) -> None:
    holders: dict[Spread, list[PodClass]] = defaultdict(list)
    staying: dict[Spread, list[Pod]] = defaultdict(list)
    for pod_class in builder.pod_classes:
        for spread in dict.fromkeys(pod_class.sample.constraints.spread):
            holders[spread].append(pod_class)
            pod_class.only.add((spread.term.topology_key, None))
    for pod, _ in builder.fixed if builder.task.homes else ():
        for spread in pod.constraints.spread:
            if not pod.terminating:
                staying[spread].append(pod)
    for spread in dict.fromkeys([*holders, *staying]):
        _Constraint(builder, spread, holders[spread], staying[spread]).add_rules(pools)


class _Constraint:
    def __init__(self, builder: ProblemBuilder, spread: Spread, subjects: list[PodClass], staying: list[Pod]) -> None:
        self._builder, self._spread, self._subjects, self._staying = builder, spread, subjects, staying
        self._key = spread.term.topology_key
        self._seen = builder.state.spread_nodes(spread)
        self._offered = _intersection(self._seen, builder.nodes)
        self._counted = builder.matching(spread.term, if_unknown=False)
        self._fixed = self._count_staying()

    def _count(self, pods: Iterable[Pod]) -> Counter[str]:
        return self._builder.count((pod for pod in pods if self._builder.state.node_of(pod) in self._seen), self._key)

    def _count_staying(self) -> dict[str, int]:
        """The staying pods in each domain that the Problem shows, zeros included."""
        builder, key = self._builder, self._key
        pods = builder.staying(builder.state.pods_matching(self._spread.term, if_unknown=False))
        # Every node has its DaemonSet pods, and counting them on their host would make an empty one look used.
        counts = self._count(pod for pod in pods if not (pod.terminating or (pod.daemon and key == HOSTNAME)))
        shown = {
            domain: counts.pop(domain, 0) for domain in {builder.nodes[name].labels[key] for name in self._offered}
        }
        self._domain_count = len(shown)
        if len(self._offered) < len(self._seen) and self._subjects:
            everywhere = self._seen if key == HOSTNAME else self._all_domains()
            self._domain_count = len(everywhere)
            if hidden := len(everywhere) - len(shown):
                shown[_ELSEWHERE] = min(counts.values()) if len(counts) == hidden else 0
        return shown

    def _all_domains(self) -> Collection[str]:
        return self._builder.state.spread_counts(self._subjects[0].sample, self._spread)

    def add_rules(self, pools: HostPools) -> None:
        builder, spread, key = self._builder, self._spread, self._key
        if not self._fixed or not (self._subjects or any(pod_class.running for pod_class in self._counted)):
            return
        guarded = self._count(self._staying) if any(pod_class.running for pod_class in self._counted) else Counter()
        skews = self._skews({*guarded, *self._count(pod for pod_class in self._subjects for pod in pod_class.pods)})
        broken = [domain for domain, skew in skews.items() if skew > spread.max_skew]
        if builder.task.relaxed and not self._always_holds():
            return
        counted = self._counted + builder.placeholder(key, self._fixed)
        subjects = self._subjects + builder.placeholder(key, {} if builder.task.relaxed else dict.fromkeys(guarded, 1))
        members: dict[str, Collection[PodClass]] = {"of": counted, "appliesTo": subjects}
        ghosts = self._fixed.keys() & {_ELSEWHERE} if builder.is_per_node(key) else self._fixed
        fields: dict[str, Any] = {
            "hosts": pools.names(self._offered) + [builder.host_in(key, domain) for domain in sorted(ghosts)],
            "minDomains": len(self._fixed) + 1 if self._domain_count < spread.min_domains else 1,
        }
        builder.add_rule("spreads", key, members, broken, maxSkew=spread.max_skew, **fields)
        if broken:
            builder.close(self._subjects + [pod_class for pod_class in self._counted if pod_class.running], key, broken)
            builder.add_rule("spreads", key, members, maxSkew=max(skews.values()), **fields)

    def _skews(self, domains: Iterable[str]) -> dict[str, int]:
        moving = self._count(pod for pod_class in self._counted for pod in pod_class.pods)
        total = {domain: count + moving[domain] for domain, count in self._fixed.items()}
        least = 0 if self._domain_count < self._spread.min_domains else min(total.values())
        return {domain: total[domain] - least for domain in domains}

    def _always_holds(self) -> bool:
        """Kubernetes checks spread only on arrival. That keeps a skew of 1 if every pod that can move is checked."""
        builder, spread = self._builder, self._spread
        return (
            spread.max_skew == 1
            and set(self._counted) == set(self._subjects)
            and max(self._skews(self._fixed).values()) <= 1
            and all(builder.state.eligible_nodes(pod_class.sample) <= self._seen for pod_class in self._subjects)
            and all(map(self._is_shown, builder.state.pods_matching(spread.term)))
        )

    def _is_shown(self, pod: Pod) -> bool:
        """Whether the Problem counts the pod as Kubernetes does at every step. An evicted pod counts at first."""
        evicted = pod.node_name is not None and not pod.finished and self._builder.state.node_of(pod) is None
        return not (pod.daemon or evicted)


def _intersection(names: frozenset[str], offered: Collection[str]) -> frozenset[str]:
    return (
        frozenset(name for name in offered if name in names)
        if len(offered) < len(names)
        else names.intersection(offered)
    )
