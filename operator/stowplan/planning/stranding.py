"""Finds moves that leave other pods worse off. Kubernetes checks only the pod that arrives, not those left behind."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from stowplan.model.constraints import PodTerm, Spread, SpreadScope
from stowplan.model.objects import Pod
from stowplan.planning.trial import TrialState


class _Bond(Protocol):
    members: list[Pod]

    def culprits(self) -> Iterator[str]: ...


class Stranding:
    """Compares the board with how it stood when this was made, which must be with every pod at home."""

    def __init__(self, trial: TrialState) -> None:
        spreads: dict[Spread, list[Pod]] = defaultdict(list)
        affinities: dict[tuple[PodTerm, ...], list[Pod]] = defaultdict(list)
        for pod in trial.state.pods.values():
            if (pod.constraints.spread or pod.constraints.affinity) and not (pod.finished or pod.terminating):
                for spread in pod.constraints.spread:
                    spreads[spread].append(pod)
                if pod.constraints.affinity:
                    affinities[pod.constraints.affinity].append(pod)
        sizes: dict[tuple[SpreadScope, str], int] = {}
        for spread, holders in spreads.items():
            if (scope := (spread.scope, spread.term.topology_key)) not in sizes:
                sizes[scope] = len(trial.state.spread_counts(holders[0], spread))
        bonds: list[_Bond] = [_Affinity(trial, terms, holders) for terms, holders in affinities.items()]
        bonds += [
            _Spread(trial, each, pods, sizes[each.scope, each.term.topology_key]) for each, pods in spreads.items()
        ]
        self._bonds: dict[str, list[_Bond]] = defaultdict(list)
        for bond in bonds:
            for pod in bond.members:
                self._bonds[pod.key].append(bond)

    def bonds_of(self, pod: Pod) -> Sequence[object]:
        """The spreads and affinities that count this pod."""
        return self._bonds.get(pod.key, ())

    def culprits(self, moved: Iterable[str]) -> set[str]:
        """The pods whose leaving harms a rule that any of these pods is part of."""
        bonds = {id(bond): bond for key in moved for bond in self._bonds.get(key, ())}
        return {key for bond in bonds.values() for key in bond.culprits()}


def _domain(trial: TrialState, node: str | None, key: str) -> str | None:
    found = trial.state.nodes.get(node or "")
    return found.labels.get(key) if found else None


class _Spread:
    def __init__(self, trial: TrialState, spread: Spread, holders: list[Pod], domains: int) -> None:
        self._trial, self._spread, self._holders, self._domains = trial, spread, holders, domains
        self._seen = trial.state.spread_nodes(spread)
        self.members = [pod for pod in trial.state.pods_matching(spread.term, if_unknown=False) if not pod.terminating]
        self._tolerated = max(spread.max_skew, self._skew())

    def _domain(self, node: str | None) -> str | None:
        return _domain(self._trial, node, self._spread.term.topology_key) if node in self._seen else None

    def _skew(self) -> int:
        counts = Counter(self._domain(self._trial.where(pod)) for pod in self.members)
        del counts[None]
        least = min(counts.values()) if len(counts) >= max(self._domains, self._spread.min_domains) else 0
        return max(counts[self._domain(self._trial.where(pod))] for pod in self._holders) - least

    def culprits(self) -> Iterator[str]:
        trial = self._trial
        moved = [
            pod.key
            for pod in self.members
            if trial.away.get(pod.key) and pod.key in trial.homes
            if self._domain(trial.homes[pod.key]) != self._domain(trial.where(pod))
        ]
        if moved and self._skew() > self._tolerated:
            yield from moved


class _Affinity:
    def __init__(self, trial: TrialState, terms: tuple[PodTerm, ...], holders: list[Pod]) -> None:
        self._trial, self._holders, state = trial, holders, trial.state
        self._keys = list(dict.fromkeys(term.topology_key for term in terms))
        candidates = state.pods_matching(terms[0], if_unknown=False)
        self._partners = {
            pod.key: pod for pod in candidates if all(state.matches(term, pod, if_unknown=False) for term in terms)
        }
        self.members = list((self._partners | {pod.key: pod for pod in holders}).values())
        self._tolerated = {(pod.key, key) for pod, key, _ in self._stranded()}

    def _stranded(self) -> Iterator[tuple[Pod, str, str | None]]:
        trial = self._trial
        for key in self._keys:
            counts = Counter(_domain(trial, trial.where(pod), key) for pod in self._partners.values())
            del counts[None]
            total = counts.total()
            for pod in self._holders:
                domain, itself = _domain(trial, trial.where(pod), key), pod.key in self._partners
                if trial.where(pod) and counts[domain] <= itself and not (itself and total == 1):
                    yield pod, key, domain

    def culprits(self) -> Iterator[str]:
        trial = self._trial
        for pod, key, domain in self._stranded():
            if (pod.key, key) in self._tolerated and pod.key not in trial.away:
                continue
            gone = (other for other in self._partners if other in trial.away and other != pod.key)
            left = [other for other in gone if _domain(trial, trial.homes.get(other), key) == domain]
            yield from left or ([pod.key] if pod.key in trial.away and pod.key in trial.homes else [])
