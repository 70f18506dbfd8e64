"""Finds an order of steps that takes the board to a layout, each valid when it is taken.

Binds and whole drains that wait for nothing come first, so that a plan cut short has already paid. Then come the moves
that make room for others, where a cycle is broken by parking a pod on a spare node, and last all that needed the room.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from stowplan.model.objects import Pod
from stowplan.planning.trial import Hop, Layout, TrialState

# Bounds on the search for a pod whose parking lifts a rule that spans nodes.
_MOST_TRIED_PODS, _MOST_TRIED_SPARES = 40, 8


def order(trial: TrialState, layout: Layout) -> tuple[list[Hop], set[str]]:
    """The hops, starting with every pod at home, and the pods that no order brings to their place."""
    trial.show({})
    sequence = _Sequence(trial, layout)
    sequence.run()
    return sequence.hops, set(sequence.goals)


class _Sequence:
    def __init__(self, trial: TrialState, layout: Layout) -> None:
        self._trial = trial
        self.hops = [trial.put(trial.state.pods[key], None) for key, node in sorted(layout.items()) if node is None]
        self.goals = {key: node for key, node in sorted(layout.items()) if node is not None}
        self._leaving: dict[str | None, dict[str, Pod]] = defaultdict(dict)
        self._arriving: dict[str | None, dict[str, Pod]] = defaultdict(dict)
        self._awaited = np.zeros(len(trial.nodes), np.int64)
        self._parked: set[str] = set()
        for key, node in self.goals.items():
            self._leaving[trial.homes.get(key)][key] = self._arriving[node][key] = trial.state.pods[key]
            self._awaited[trial.position[node]] += 1

    def run(self) -> None:
        groups = self._by_source()
        self._sweep(pod for pod in groups.pop(None, ()) if self._is_clear(pod))
        for source, pods in groups.items():
            if not self._arriving[source] and all(map(self._is_clear, pods)):
                self._sweep(pods)
        while self.goals:
            left = len(self.goals)
            self._untangle()
            self._sweep(pod for pods in self._by_source().values() for pod in pods)
            if len(self.goals) == left and not self._park_for_a_rule():
                return

    def _by_source(self) -> dict[str | None, list[Pod]]:
        """The waiting pods by priority, then the pods of each node: first the nodes that save most for each move."""
        trial = self._trial

        def saving(source: str | None) -> float:
            if source is None:
                return np.inf
            leaving = len(self._leaving[source])
            return trial.prices[source] / leaving if trial.tenants[trial.position[source]] == leaving else 0.0

        sources = sorted((source for source, pods in self._leaving.items() if pods), key=saving, reverse=True)
        return {source: sorted(self._leaving[source].values(), key=lambda pod: -pod.priority) for source in sources}

    def _is_clear(self, pod: Pod) -> bool:
        return not self._leaving[self.goals[pod.key]]

    def _is_in_the_way(self, pod: Pod) -> bool:
        return bool(self._arriving[self._trial.where(pod)])

    def _take(self, pod: Pod) -> bool:
        trial, node = self._trial, self.goals.get(pod.key)
        if node is None or not self._has_room(pod, node) or trial.why_not(pod, node):
            return False
        self.hops.append(hop := trial.put(pod, node))
        del self.goals[pod.key], self._leaving[hop.source][pod.key], self._arriving[node][pod.key]
        self._awaited[trial.position[node]] -= 1
        return True

    def _has_room(self, pod: Pod, node: str, freed: Pod | None = None) -> bool:
        state = self._trial.state
        room, used = state.nodes[node].allocatable, state.used(node)
        gain = freed.requests if freed else {}
        return all(
            amount <= room.get(name, 0) - used.get(name, 0) + gain.get(name, 0) for name, amount in pod.requests.items()
        )

    def _sweep(self, pods: Iterable[Pod]) -> None:
        """Take what can be taken. One pod's step may open another's, as with spread, so try again while that helps."""
        waiting = list(pods)
        while len(refused := [pod for pod in waiting if not self._take(pod)]) < len(waiting):
            waiting = refused

    def _advance(self, pods: Iterable[Pod]) -> None:
        """Take the steps that make room, and those that each makes room for."""
        queue = deque(pods)
        while queue:
            pod = queue.popleft()
            if self._is_in_the_way(pod) and self._take(pod):
                queue.extend(self._arriving[self.hops[-1].source].values())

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
        """Best is a node that is paid for now and expects no more pods."""
        trial = self._trial
        if pod.key in self._parked or trial.where(pod) is None:
            return
        idle = self._awaited == 0
        for among, rank in ((idle & trial.paid, None), (idle & ~trial.paid, trial.price), (~idle, None)):
            yield from (node for node in trial.fitting(pod, among & trial.open, rank) if node != self.goals[pod.key])

    def _park(self, pod: Pod, spare: str | None = None) -> bool:
        if (spare := spare or next(self._spares(pod), None)) is None:
            return False
        self.hops.append(hop := self._trial.put(pod, spare))
        self._parked.add(pod.key)
        self._leaving[spare][pod.key] = self._leaving[hop.source].pop(pod.key)
        self._advance(self._arriving[hop.source].values())
        return True

    def _park_for_a_rule(self) -> bool:
        """Pods that avoid each other by zone can block each other from nodes that neither is on."""
        trial = self._trial
        pods = [trial.state.pods[key] for key in islice(self.goals, _MOST_TRIED_PODS)]
        for pod in pods:
            for spare in list(islice(self._spares(pod), _MOST_TRIED_SPARES)):
                hop = trial.put(pod, spare)
                helps = any(not trial.why_not(other, self.goals[other.key]) for other in pods if other is not pod)
                trial.undo([hop])
                if helps:
                    return self._park(pod, spare)
        return False
