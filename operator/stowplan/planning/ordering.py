"""Finds an order of steps that takes the trial to a layout, each valid when it is taken.

First come the binds, and the nodes that can be emptied at once, so that a plan cut short has already paid. Next are
moves that make room for others, with each cycle broken by parking a pod on a spare node. Last is all that needed room.
Where no node is spare, as in a full cluster, ejection chains make room, also by moving pods that were to stay.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

import numpy as np

from stowplan.model.objects import Pod
from stowplan.plan.step import PodStep
from stowplan.planning.ejection import EjectionChains
from stowplan.planning.trial import Layout, TrialState
from stowplan.state.placer import place_in_turn

# Bounds on the search for a pod whose parking lifts a rule that spans nodes.
_MOST_TRIED_PODS, _MOST_TRIED_SPARES = 40, 8
# Bounds on ejection: the stuck pods tried with chains of each depth, how often one pod is parked, and the work in all.
_PODS_BY_DEPTH, _MOST_PARKINGS, _MOST_TRIES = (60, 20, 5), 3, 20_000


def order(
    trial: TrialState, layout: Layout, no_parking: Collection[str], ejectable: Collection[str] = ()
) -> tuple[list[PodStep], set[str]]:
    """The steps, starting with every pod at home, and the pods that no order brings to their place.

    An `ejectable` pod may be moved out of the way, and may end on another node than the layout has for it.
    """
    trial.show({})
    sequence = _Sequence(trial, layout, no_parking, ejectable)
    sequence.run()
    return sequence.steps, sequence.goals.keys() - sequence.ejected


class _Sequence:
    """The steps taken so far, and the `goals`: the target of each pod that has yet to reach it."""

    def __init__(
        self, trial: TrialState, layout: Layout, no_parking: Collection[str], ejectable: Collection[str]
    ) -> None:
        self._trial, self._parking = trial, trial.open & ~trial.state.table.mask(no_parking)
        self.steps = [trial.put(trial.state.pods[key], None) for key, node in sorted(layout.items()) if node is None]
        self.goals = {key: node for key, node in sorted(layout.items()) if node is not None}
        self._leaving: dict[str | None, dict[str, Pod]] = defaultdict(dict)
        self._arriving: dict[str | None, dict[str, Pod]] = defaultdict(dict)
        self._awaited = np.zeros(len(trial.nodes), np.int64)
        self._parked = Counter[str]()
        self.ejected: set[str] = set()  # the pods whose goal is only to return to where they were ejected from
        self._ejectable = ejectable
        self._chains = EjectionChains(trial, self._may_eject, self._refuges, self._parking)
        for key, node in self.goals.items():
            self._aim(trial.state.pods[key], trial.homes.get(key), node)

    def _aim(self, pod: Pod, source: str | None, node: str) -> None:
        self._leaving[source][pod.key] = self._arriving[node][pod.key] = pod
        self.goals[pod.key] = node
        self._awaited[self._trial.position[node]] += 1

    def run(self) -> None:
        groups = self._by_source()
        place_in_turn((pod for pod in groups.pop(None, ()) if self._is_clear(pod)), self._take)
        for source, pods in groups.items():
            if not self._arriving[source] and all(map(self._is_clear, pods)):
                place_in_turn(pods, self._take)
        while self.goals.keys() - self.ejected:
            left = len(self.goals)
            self._untangle()
            place_in_turn(
                (pod for pods in self._by_source().values() for pod in pods if self._must_go(pod)), self._take
            )
            if len(self.goals) == left and not (self._park_for_a_rule() or self._eject()):
                break
        place_in_turn(filter(self._must_go, [self._trial.state.pods[key] for key in self.goals]), self._take)

    def _must_go(self, pod: Pod) -> bool:
        """An ejected pod stays where it is, unless that keeps a node in use or harms an affinity or a spread."""
        if pod.key not in self.ejected:
            return True
        trial, node = self._trial, self._trial.where(pod) or ""
        return trial.state.pod_count(node) == len(self._leaving[node]) or bool(trial.stranded([pod.key]))

    def _by_source(self) -> dict[str | None, list[Pod]]:
        """The waiting pods by priority, then the pods of each node: first the nodes that save most for each move."""
        trial = self._trial

        def saving(source: str | None) -> float:
            if source is None:
                return np.inf
            leaving = len(self._leaving[source])
            return trial.prices[source] / leaving if trial.state.pod_count(source) == leaving else 0.0

        sources = sorted((source for source, pods in self._leaving.items() if pods), key=saving, reverse=True)
        return {source: sorted(self._leaving[source].values(), key=lambda pod: -pod.priority) for source in sources}

    def _is_clear(self, pod: Pod) -> bool:
        return not self._leaving[self.goals[pod.key]]

    def _is_in_the_way(self, pod: Pod) -> bool:
        return bool(self._arriving[self._trial.where(pod)])

    def _take(self, pod: Pod) -> bool:
        trial, node = self._trial, self.goals.get(pod.key)
        if node is None or trial.state.why_not(pod, node):
            return False
        self._note(trial.put(pod, node))
        return True

    def _note(self, step: PodStep) -> None:
        """Record a step that has been taken: to the pod's goal, or else to a node where it is parked."""
        self.steps.append(step)
        key, pod = step.pod, self._trial.state.pods[step.pod]
        if key not in self.goals:
            self.ejected.add(key)
            self._aim(pod, step.source, step.source or "")
        del self._leaving[step.source][key]
        if step.target == self.goals[key]:
            self._awaited[self._trial.position[self.goals.pop(key)]] -= 1
            del self._arriving[step.target][key]
        else:
            self._parked[key] += 1
            self._leaving[step.target][key] = pod

    def _has_room(self, pod: Pod, node: str, freed: Pod) -> bool:
        trial, size = self._trial, self._trial.size(pod)
        return bool(((size <= trial.free[:, trial.position[node]] + trial.size(freed)) | (size == 0)).all())

    def _advance(self, pods: Iterable[Pod]) -> None:
        """Take the steps that make room, and those that each makes room for."""
        queue = deque(pods)
        while queue:
            pod = queue.popleft()
            if self._is_in_the_way(pod) and self._take(pod):
                queue.extend(self._arriving[self.steps[-1].source].values())

    def _untangle(self) -> None:
        pods = [self._trial.state.pods[key] for key in self.goals]
        self._advance(pods)
        hopeless: set[str] = set()
        for pod in pods:
            while pod.key in self.goals and self._is_in_the_way(pod) and pod.key not in hopeless:
                path, cycle = self._follow(pod, hopeless)
                if not any(self._park(each) for each in self._by_use(cycle)):
                    hopeless.update(each.key for each in cycle or path[-1:])

    def _follow(self, pod: Pod, hopeless: set[str]) -> tuple[list[Pod], list[Pod]]:
        """Go from a pod to one that must leave its goal first, and so on. Returns the path, and its cycle if any."""
        path, seen = [pod], {self._trial.where(pod): 0}
        while (node := self.goals[path[-1].key]) not in seen:
            blocker = next((each for key, each in self._leaving[node].items() if key not in hopeless), None)
            if blocker is None:
                return path, []
            seen[node] = len(path)
            path.append(blocker)
        return path, path[seen[node] :]

    def _by_use(self, cycle: list[Pod]) -> list[Pod]:
        """First the pods whose leaving alone lets the one behind them in."""

        def is_enough(number: int) -> bool:
            behind = cycle[number - 1]
            return self._has_room(behind, self.goals[behind.key], freed=cycle[number])

        return [cycle[number] for number in sorted(range(len(cycle)), key=is_enough, reverse=True)]

    def _spares(self, pod: Pod) -> Iterator[str]:
        if pod.key not in self._parked and self._trial.where(pod):
            yield from (node for node in self._refuges(pod) if node != self.goals[pod.key])

    def _refuges(self, pod: Pod) -> Iterator[str]:
        """The nodes that accept the pod now. Best is one that is paid for and expects no more pods."""
        trial, idle = self._trial, self._awaited == 0
        if (trial.roomy(pod) & self._parking).any():
            for among, rank in ((idle & trial.paid, None), (idle & ~trial.paid, trial.price), (~idle, None)):
                yield from trial.fitting(pod, among & self._parking, rank)

    def _park(self, pod: Pod, spare: str | None = None) -> bool:
        if (spare := spare or next(self._spares(pod), None)) is None:
            return False
        self._note(step := self._trial.put(pod, spare))
        self._advance(self._arriving[step.source].values())
        return True

    def _may_eject(self, pod: Pod) -> bool:
        return pod.key in self._ejectable and pod.key in self._trial.homes and self._parked[pod.key] < _MOST_PARKINGS

    def _eject(self) -> bool:
        """Bring one stuck pod to its goal, by the shortest kind of chain. Those that lack least room go first."""
        trial, chains = self._trial, self._chains
        if not self._ejectable:
            return False
        stuck = [(trial.state.pods[key], node) for key, node in self.goals.items() if key not in self.ejected]
        stuck.sort(key=lambda pair: chains.shortfall(pair[0])[trial.position[pair[1]]])
        for depth, most in enumerate(_PODS_BY_DEPTH):
            for pod, node in stuck[:most]:
                if chains.tries < _MOST_TRIES and (steps := chains.clear(pod, node, depth)):
                    for step in steps:
                        self._note(step)
                    return self._take(pod)
        return False

    def _park_for_a_rule(self) -> bool:
        """Pods that avoid each other by zone can block each other from nodes that neither is on."""
        trial = self._trial
        pods = [trial.state.pods[key] for key in islice(self.goals, _MOST_TRIED_PODS)]
        refusals = {pod.key: trial.state.why_not(pod, self.goals[pod.key]) for pod in pods}
        lack_room = {key for key, refusal in refusals.items() if refusal and refusal.rule == "resources"}
        for pod in pods:
            here = trial.where(pod)
            others = [each for each in pods if each.key not in lack_room or self.goals[each.key] == here]
            others = [each for each in others if each is not pod]
            for spare in list(islice(self._spares(pod), _MOST_TRIED_SPARES)) if others else ():
                step = trial.put(pod, spare)
                helps = any(not trial.state.why_not(other, self.goals[other.key]) for other in others)
                trial.undo([step])
                if helps:
                    return self._park(pod, spare)
        return False
