"""Why a pod still waits, and what keeps a nearly empty node."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import numpy as np

from stowplan.model.objects import Pod
from stowplan.model.words import counted, first_of
from stowplan.plan.step import PodStep
from stowplan.planning.binding import bind_pods, likeness
from stowplan.planning.trial import TrialState
from stowplan.state.movability import Ban, Pin
from stowplan.state.node_table import Mask
from stowplan.state.reasons import Reasons
from stowplan.translation import OptionalGroup

NEARLY_EMPTY = 0.5  # of every resource


class PlanReasons:
    """Explains the board as it stands."""

    def __init__(self, trial: TrialState) -> None:
        self._trial = trial
        self.why_refused = Reasons(trial.state).summary

    def unplaced(self, groups: Sequence[OptionalGroup]) -> Iterator[tuple[str, str]]:
        trial = self._trial
        known: dict[Hashable, str] = {}
        for group in groups:
            started = trial.where(group.core[0]) is not None
            for pods in [(pod,) for pod in group.extras if not trial.where(pod)] if started else [group.core]:
                if (alike := likeness(trial, pods)) not in known:
                    known[alike] = self._why_left_out(pods)
                yield from ((pod.key, known[alike]) for pod in (pods if started else group.pods))

    def _why_left_out(self, pods: Sequence[Pod]) -> str:
        trial = self._trial
        steps, left = bind_pods(trial, pods)
        why = self.why_refused(left[0]) if left else "planning was cut short"
        trial.undo(steps)
        if len(pods) == 1 or not left:
            return why
        title = trial.group_of[pods[0].key].title
        return f"{title} starts whole, and only {len(steps)} of the {len(pods)} pods that it needs fit; the next: {why}"

    def kept(
        self,
        why_stay: Callable[[Pod], Pin | None],
        move_cost: float,
        moves_left: int | None,
        *,
        far: bool = False,
        but: Mask | None = None,
    ) -> dict[str, str]:
        """The nearly empty nodes that are still paid for, the dearest first, and none of those in `but`.

        A plan that is `far` from its bound needs a reason even if there is none, so it names the emptiest node.
        """
        trial = self._trial
        sparse = trial.paid & (trial.free >= (1 - NEARLY_EMPTY) * trial.room)[trial.room.any(axis=1)].all(axis=0)
        if far and not sparse.any():
            fill = (1 - trial.free / trial.room.clip(1)).max(axis=0, where=trial.room > 0, initial=0)
            sparse[np.where(trial.paid, fill, np.inf).argmin()] = True
        if but is not None:
            sparse &= ~but
        nodes = sorted((trial.nodes[position] for position in np.flatnonzero(sparse)), key=lambda n: -trial.prices[n])
        return {node: self._why_kept(node, why_stay, move_cost, moves_left) for node in nodes}

    def _why_kept(
        self, node: str, why_stay: Callable[[Pod], Pin | None], move_cost: float, moves_left: int | None
    ) -> str:
        trial = self._trial
        pods = trial.largest_first(node)
        others = np.arange(len(trial.nodes)) != trial.position[node]
        if pinned := [(pod, pin) for pod in pods if (pin := why_stay(pod))]:
            return f"{first_of([pod.key for pod, _ in pinned])} may not move: {pinned[0][1]}"
        for pod in pods:
            if others.any() and not (trial.eligible(pod) & others).any():
                return f"{pod.key} can run on no other node: {self.why_refused(pod, others)}"
        in_use = others & trial.paid & trial.open
        if not in_use.any():
            return "no other node that takes pods is in use"
        if trial.prices[node] <= move_cost * len(pods):
            return f"it costs no more than moving its {counted(len(pods), 'pod')}, at {move_cost:g} each"
        if moves_left is not None and len(pods) > moves_left:
            return "the limit on moves leaves too few to empty it"
        return self._why_not_drained(pods, in_use)

    def _why_not_drained(self, pods: list[Pod], in_use: Mask) -> str:
        trial = self._trial
        steps: list[PodStep] = []
        why = "moving its pods would strand another pod's affinity or widen a spread, or planning was cut short"
        for pod in pods:
            if (target := next(trial.fitting(pod, in_use), None)) is None:
                beside = " beside its neighbours" if steps else ""
                why = f"{pod.key} fits{beside} on no other node in use: {self.why_refused(pod, in_use)}"
                break
            steps.append(trial.put(pod, target))
        trial.undo(steps)
        return why


def missing_objects(pins: Mapping[str, Pin]) -> Iterator[str]:
    """What to add to the input, so that more pods may move."""
    by_remedy: dict[str, list[str]] = defaultdict(list)
    for key, pin in pins.items():
        if pin.ban is Ban.MISSING:
            by_remedy[pin.remedy].append(key)
    for keys in by_remedy.values():
        yield f"{first_of(keys)} stays, since {pins[keys[0]]}"
