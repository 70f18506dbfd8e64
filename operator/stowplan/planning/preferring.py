"""Breaks ties by soft preferences. No change here adds a move or any cost."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import islice

import numpy as np

from stowplan.model.objects import Pod
from stowplan.planning.planning_pass import PlanningPass
from stowplan.rules.preferences import node_score
from stowplan.state.node_table import Floats, Mask

_MOST_TRIED = 24  # nodes for each pod, the best by their own labels and taints first

Change = Sequence[tuple[Pod, str]]


def prefer(pass_: PlanningPass) -> bool:
    """Give the pods that move or start anyway the nodes that they like best. Returns whether anything changed."""
    before = dict(pass_.trial.away)
    _Chooser(pass_).run()
    return pass_.trial.away != before


class _Chooser:
    """Tries other targets for the pods with preferences, whole nodes first, and keeps those that score higher."""

    def __init__(self, pass_: PlanningPass) -> None:
        self._pass, self._trial = pass_, pass_.trial
        nodes = self._trial.state.nodes.values()
        self._tainted = any(taint.effect == "PreferNoSchedule" for node in nodes for taint in node.taints)
        self._scores: dict[Hashable, Floats] = {}
        self._visited = set(self._trial.away.values())

    def run(self) -> None:
        trial = self._trial
        pods = [trial.state.pods[key] for key, node in sorted(trial.away.items()) if node and self._is_free(key)]
        choosy = [pod for pod in pods if pod.constraints.preferences or self._tainted]
        for node in dict.fromkeys(trial.away[pod.key] or "" for pod in choosy):
            self._take_best(self._other_nodes(node))
        for pod in choosy:
            if pod.key in trial.away:
                self._take_best(self._other_places(pod))

    def _is_free(self, key: str) -> bool:
        """Whether its target may change. If other pods wait for its room, a new target could form a cycle."""
        home = self._trial.homes.get(key)
        return (home is None or home not in self._visited) and not self._trial.state.pods[key].daemon

    def _liking(self, pod: Pod) -> Floats:
        alike = (pod.constraints.preferences and pod.constraints.preferences.nodes, pod.constraints.nodes.tolerations)
        if alike not in self._scores:
            nodes = self._trial.state.nodes
            self._scores[alike] = np.array([node_score(pod, nodes[name]) for name in self._trial.nodes], np.float64)
        return self._scores[alike]

    def _best(self, scores: Floats, among: Mask) -> list[str]:
        found = np.flatnonzero(among)
        return [self._trial.nodes[each] for each in found[np.argsort(-scores[found], kind="stable")[:_MOST_TRIED]]]

    def _other_nodes(self, node: str) -> Iterator[Change]:
        """All of a node's pods could go to an unused node that is no dearer, if no more of them move for that."""
        trial = self._trial
        pods = trial.state.workload_pods_on(node)
        homes = Counter(trial.homes.get(pod.key) for pod in pods)
        if not pods or any(pod.key not in trial.away and pod.key not in self._pass.movable for pod in pods):
            return
        among = trial.open & ~trial.paid & (trial.price <= trial.prices[node])
        if homes[node]:
            as_full = [trial.position[home] for home, count in homes.items() if home and count >= homes[node]]
            among &= np.isin(np.arange(len(among)), as_full)
        if among.any():
            for pod in pods:
                among &= trial.roomy(pod)
            for other in self._best(np.sum([self._liking(pod) for pod in pods], axis=0), among):
                yield [(pod, other) for pod in pods]

    def _other_places(self, pod: Pod) -> Iterator[Change]:
        """Another node in use with room, or one where an equal pod that moves anyway can trade places."""
        trial, liking = self._trial, self._liking(pod)
        here = trial.away[pod.key] or ""
        among = trial.open & trial.paid & trial.eligible(pod)
        better = among & (liking > liking[trial.position[here]])
        soft = pod.constraints.preferences
        roomy = trial.roomy(pod)
        for node in self._best(liking, roomy & (among if soft and (soft.pods or soft.spread) else better)):
            yield [(pod, node)]
        for node in self._best(liking, better & ~roomy):
            others = (each for each in trial.state.workload_pods_on(node) if each.key in trial.away)
            equal = (each for each in others if each.requests == pod.requests and self._is_free(each.key))
            for other in islice(equal, 2):
                yield [(pod, node), (other, here)]

    def _take_best(self, changes: Iterator[Change]) -> None:
        if self._pass.effort.is_overdue():
            return
        gains = [(self._gain(change), change) for change in list(changes)]
        gain, change = max(gains, key=lambda pair: pair[0], default=(0.0, ()))
        for pod, node in change if gain > 0 else ():
            self._trial.put(pod, node)

    def _gain(self, change: Change) -> float:
        trial, state = self._trial, self._trial.state
        gain = -sum(state.preference(pod, trial.where(pod) or "") for pod, _ in change)
        if len(change) == 1 and gain + state.preference(*change[0]) <= 0:
            return 0.0
        lifted = [trial.put(pod, None) for pod, _ in change]
        placed = [trial.put(pod, node) for pod, node in change if not trial.state.why_not(pod, node)]
        valid = len(placed) == len(change) and not trial.stranded(pod.key for pod, _ in change)
        gain = gain + sum(state.preference(pod, node) for pod, node in change) if valid else 0.0
        trial.undo(lifted + placed)
        return gain
