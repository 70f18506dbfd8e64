"""Breaks ties by soft preferences. No change here adds a move or any cost."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import islice

import numpy as np

from stowplan.cluster.objects import Pod
from stowplan.cluster.preferences import node_score
from stowplan.planner.round import Round
from stowplan_optimizer.instance import Bools, Floats

_MOST_TRIED = 24  # nodes for each pod, the best by their own labels and taints first

Change = Sequence[tuple[Pod, str]]


def prefer(round_: Round) -> bool:
    """Give the pods that move or start anyway the nodes that they like best. Returns whether anything changed."""
    board = round_.board
    before = dict(board.away)
    _Chooser(round_).run()
    return board.away != before


class _Chooser:
    def __init__(self, round_: Round) -> None:
        self._round, self._board = round_, round_.board
        nodes = self._board.state.nodes.values()
        self._tainted = any(taint.effect == "PreferNoSchedule" for node in nodes for taint in node.taints)
        self._scores: dict[Hashable, Floats] = {}
        self._visited = set(self._board.away.values())

    def run(self) -> None:
        board = self._board
        pods = [board.state.pods[key] for key, node in sorted(board.away.items()) if node and self._is_free(key)]
        choosy = [pod for pod in pods if pod.needs.preferences or self._tainted]
        for node in dict.fromkeys(board.away[pod.key] or "" for pod in choosy):
            self._take_best(self._other_nodes(node))
        for pod in choosy:
            if pod.key in board.away:
                self._take_best(self._other_places(pod))

    def _is_free(self, key: str) -> bool:
        """Others may wait for this pod's room, and a new goal could tie it up in a cycle."""
        home = self._board.homes.get(key)
        return (home is None or home not in self._visited) and not self._board.state.pods[key].daemon

    def _liking(self, pod: Pod) -> Floats:
        alike = (pod.needs.preferences and pod.needs.preferences.nodes, pod.needs.nodes.tolerations)
        if alike not in self._scores:
            nodes = self._board.state.nodes
            self._scores[alike] = np.array([node_score(pod, nodes[name]) for name in self._board.nodes], np.float64)
        return self._scores[alike]

    def _best(self, scores: Floats, among: Bools) -> list[str]:
        found = np.flatnonzero(among)
        return [self._board.nodes[each] for each in found[np.argsort(-scores[found], kind="stable")[:_MOST_TRIED]]]

    def _other_nodes(self, node: str) -> Iterator[Change]:
        """All of a node's pods could go to an unused node that is no dearer, if no more of them move for that."""
        board = self._board
        pods = board.tenants_of(node)
        homes = Counter(board.homes.get(pod.key) for pod in pods)
        if not pods or any(pod.key not in board.away and pod.key not in self._round.movable for pod in pods):
            return
        among = board.open & ~board.paid & (board.price <= board.prices[node])
        if homes[node]:
            as_full = [board.position[home] for home, count in homes.items() if home and count >= homes[node]]
            among &= np.isin(np.arange(len(among)), as_full)
        if among.any():
            for pod in pods:
                among &= board.roomy(pod)
            for other in self._best(np.sum([self._liking(pod) for pod in pods], axis=0), among):
                yield [(pod, other) for pod in pods]

    def _other_places(self, pod: Pod) -> Iterator[Change]:
        """Another node in use with room, or one where an equal pod that moves anyway can trade places."""
        board, liking = self._board, self._liking(pod)
        here = board.away[pod.key] or ""
        among = board.open & board.paid & board.eligible(pod)
        better = among & (liking > liking[board.position[here]])
        soft = pod.needs.preferences
        roomy = board.roomy(pod)
        for node in self._best(liking, roomy & (among if soft and (soft.pods or soft.spread) else better)):
            yield [(pod, node)]
        for node in self._best(liking, better & ~roomy):
            others = (each for each in board.tenants_of(node) if each.key in board.away and self._is_free(each.key))
            for other in islice((each for each in others if each.requests == pod.requests), 2):
                yield [(pod, node), (other, here)]

    def _take_best(self, changes: Iterator[Change]) -> None:
        if self._round.effort.is_overdue():
            return
        gains = [(self._gain(change), change) for change in list(changes)]
        gain, change = max(gains, key=lambda pair: pair[0], default=(0.0, ()))
        for pod, node in change if gain > 0 else ():
            self._board.put(pod, node)

    def _gain(self, change: Change) -> float:
        board, state = self._board, self._board.state
        gain = -sum(state.preference(pod, board.where(pod) or "") for pod, _ in change)
        if len(change) == 1 and gain + state.preference(*change[0]) <= 0:
            return 0.0
        lifted = [board.put(pod, None) for pod, _ in change]
        placed = [board.put(pod, node) for pod, node in change if not board.why_not(pod, node)]
        valid = len(placed) == len(change) and not self._round.harm.culprits(pod.key for pod, _ in change)
        gain = gain + sum(state.preference(pod, node) for pod, node in change) if valid else 0.0
        board.undo(lifted + placed)
        return gain
