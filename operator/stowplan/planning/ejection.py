"""Makes room for a pod on a full node by an ejection chain: other pods leave it, if need be for room made likewise."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from stowplan.model.objects import Pod
from stowplan.plan.step import PodStep
from stowplan.planning.trial import TrialState
from stowplan.state.node_table import Floats, Mask

_MOST_TRIED_NODES = 3  # for each ejected pod that fits nowhere as things are
_MOST_EJECTED = 6  # from one node, for one pod


class EjectionChains:
    """Every step is valid when it is taken. `targets` gives the nodes that accept a pod now, the best first."""

    def __init__(
        self, trial: TrialState, may_eject: Callable[[Pod], bool], targets: Callable[[Pod], Iterable[str]], usable: Mask
    ) -> None:
        self._trial, self._may_eject, self._targets, self._usable = trial, may_eject, targets, usable
        self._scale = 1 / (trial.room.sum(axis=1) / max(1, len(trial.nodes))).clip(1)
        self.tries = 0  # a measure of the work done

    def shortfall(self, pod: Pod) -> Floats:
        """For each node, the room that the pod lacks there, as a share of an average node."""
        size = self._trial.size(pod)
        lacking: Floats = (self._scale * (size > 0)) @ (size[:, None] - self._trial.free).clip(0)
        return lacking

    def clear(self, pod: Pod, node: str, depth: int, busy: frozenset[str | None] = frozenset()) -> list[PodStep]:
        """Eject pods until the node accepts this one. If that fails, there are no steps and nothing has changed.

        Room is made in turn for an ejected pod, up to `depth` times. The `busy` nodes are left alone.
        """
        trial, steps = self._trial, list[PodStep]()
        busy |= {node, trial.where(pod)}
        if self._usable[trial.position[node]]:
            for _ in range(_MOST_EJECTED):
                if not (chain := self._eject_one(pod, node, depth, busy)):
                    break
                steps += chain
                if not trial.state.why_not(pod, node):
                    return steps
        trial.undo(steps)
        return []

    def _eject_one(self, pod: Pod, node: str, depth: int, busy: frozenset[str | None]) -> list[PodStep]:
        trial, others = self._trial, self._obstacles(pod, node)
        for other in others:
            self.tries += 1
            if target := next((each for each in self._targets(other) if each not in busy), None):
                return [trial.put(other, target)]
        for other in sorted(others, key=trial.bulk)[:_MOST_TRIED_NODES] if depth else ():
            for target in self._nearest(other, busy):
                if chain := self.clear(other, target, depth - 1, busy):
                    return [*chain, trial.put(other, target)]
        return []

    def _obstacles(self, pod: Pod, node: str) -> list[Pod]:
        """The pods whose leaving would help, one of each shape: those that help most first, and of these the least."""
        trial, size = self._trial, self._trial.size(pod)
        lacking = (size - trial.free[:, trial.position[node]]).clip(0) * (size > 0)
        others = {each.shape: each for each in trial.largest_first(node) if self._may_eject(each)}.values()
        if not lacking.any():
            refusal = trial.state.why_not(pod, node)
            return [each for each in others if refusal and each.key == refusal.blocker]
        helps = {each.key: float(np.minimum(trial.size(each), lacking) @ self._scale) for each in others}
        return sorted((each for each in others if helps[each.key]), key=lambda one: (-helps[one.key], trial.bulk(one)))

    def _nearest(self, pod: Pod, busy: frozenset[str | None]) -> Iterator[str]:
        trial = self._trial
        found = np.flatnonzero(
            trial.roomy(pod, trial.room) & self._usable & ~trial.state.table.mask(filter(None, busy))
        )
        nearest = found[np.argsort(self.shortfall(pod)[found], kind="stable")[:_MOST_TRIED_NODES]]
        return (trial.nodes[position] for position in nearest)
