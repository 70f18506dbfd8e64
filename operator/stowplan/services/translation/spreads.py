"""Hard topology spread."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from typing import Any

from stowplan.cluster.constraints import HOSTNAME, Spread
from stowplan.cluster.objects import Pod
from stowplan.services.translation.pools import Pools
from stowplan.services.translation.scene import Kind, Scene

_ELSEWHERE = "(elsewhere)"  # stands for the emptiest of the domains that have no offered node


def add_spreads(scene: Scene, pools: Pools) -> None:
    holders: dict[Spread, list[Kind]] = defaultdict(list)
    staying: dict[Spread, list[Pod]] = defaultdict(list)
    for kind in scene.kinds:
        for spread in dict.fromkeys(kind.sample.needs.spread):
            holders[spread].append(kind)
            kind.only.add((spread.term.topology_key, None))
    for pod, _ in scene.fixed if scene.task.homes else ():
        for spread in pod.needs.spread:
            if not pod.terminating:
                staying[spread].append(pod)
    for spread in dict.fromkeys([*holders, *staying]):
        _Constraint(scene, spread, holders[spread], staying[spread]).add_rules(pools)


class _Constraint:
    def __init__(self, scene: Scene, spread: Spread, subjects: list[Kind], staying: list[Pod]) -> None:
        self._scene, self._spread, self._subjects, self._staying = scene, spread, subjects, staying
        self._key = spread.term.topology_key
        self._seen = scene.state.spread_nodes(spread)
        self._offered = _intersection(self._seen, scene.nodes)
        self._counted = scene.matching(spread.term, if_unknown=False)
        self._fixed = self._count_staying()

    def _count(self, pods: Iterable[Pod]) -> Counter[str]:
        return self._scene.count((pod for pod in pods if self._scene.state.node_of(pod) in self._seen), self._key)

    def _count_staying(self) -> dict[str, int]:
        """The staying pods in each domain that the Problem shows, zeros included."""
        scene, key = self._scene, self._key
        pods = scene.staying(scene.state.pods_matching(self._spread.term, if_unknown=False))
        # Every node has its DaemonSet pods, and counting them on their host would make an empty one look used.
        counts = self._count(pod for pod in pods if not (pod.terminating or (pod.daemon and key == HOSTNAME)))
        shown = {domain: counts.pop(domain, 0) for domain in {scene.nodes[name].labels[key] for name in self._offered}}
        self._domain_count = len(shown)
        if len(self._offered) < len(self._seen) and self._subjects:
            everywhere = self._seen if key == HOSTNAME else self._all_domains()
            self._domain_count = len(everywhere)
            if hidden := len(everywhere) - len(shown):
                shown[_ELSEWHERE] = min(counts.values()) if len(counts) == hidden else 0
        return shown

    def _all_domains(self) -> Collection[str]:
        return self._scene.state.spread_counts(self._subjects[0].sample, self._spread)

    def add_rules(self, pools: Pools) -> None:
        scene, spread, key = self._scene, self._spread, self._key
        if not self._fixed or not (self._subjects or any(kind.running for kind in self._counted)):
            return
        guarded = self._count(self._staying) if any(kind.running for kind in self._counted) else Counter()
        skews = self._skews({*guarded, *self._count(pod for kind in self._subjects for pod in kind.pods)})
        broken = [domain for domain, skew in skews.items() if skew > spread.max_skew]
        if scene.task.relaxed and not self._always_holds():
            return
        counted = self._counted + scene.stand_in(key, self._fixed)
        subjects = self._subjects + scene.stand_in(key, {} if scene.task.relaxed else dict.fromkeys(guarded, 1))
        members: dict[str, Collection[Kind]] = {"of": counted, "appliesTo": subjects}
        ghosts = self._fixed.keys() & {_ELSEWHERE} if scene.is_per_node(key) else self._fixed
        fields: dict[str, Any] = {
            "hosts": pools.names(self._offered) + [scene.host_in(key, domain) for domain in sorted(ghosts)],
            "minDomains": len(self._fixed) + 1 if self._domain_count < spread.min_domains else 1,
        }
        scene.add_rule("spreads", key, members, broken, maxSkew=spread.max_skew, **fields)
        if broken:
            scene.close(self._subjects + [kind for kind in self._counted if kind.running], key, broken)
            scene.add_rule("spreads", key, members, maxSkew=max(skews.values()), **fields)

    def _skews(self, domains: Iterable[str]) -> dict[str, int]:
        moving = self._count(pod for kind in self._counted for pod in kind.pods)
        total = {domain: count + moving[domain] for domain, count in self._fixed.items()}
        least = 0 if self._domain_count < self._spread.min_domains else min(total.values())
        return {domain: total[domain] - least for domain in domains}

    def _always_holds(self) -> bool:
        """Kubernetes checks spread only on arrival. That keeps a skew of 1 if every pod that can move is checked."""
        scene, spread = self._scene, self._spread
        return (
            spread.max_skew == 1
            and set(self._counted) == set(self._subjects)
            and max(self._skews(self._fixed).values()) <= 1
            and all(scene.state.eligible_nodes(kind.sample) <= self._seen for kind in self._subjects)
            and all(map(self._is_shown, scene.state.pods_matching(spread.term)))
        )

    def _is_shown(self, pod: Pod) -> bool:
        """Whether the Problem counts the pod as Kubernetes does at every step. An evicted pod counts at first."""
        evicted = pod.node_name is not None and not pod.finished and self._scene.state.node_of(pod) is None
        return not (pod.daemon or evicted)


def _intersection(names: frozenset[str], offered: Collection[str]) -> frozenset[str]:
    return (
        frozenset(name for name in offered if name in names)
        if len(offered) < len(names)
        else names.intersection(offered)
    )
