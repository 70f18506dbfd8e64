"""Frees devices for a waiting pod, on the node where that takes the fewest moves."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from stowplan.model.objects import Pod
from stowplan.plan.step import Move, PodStep
from stowplan.planning.planning_pass import PlanningPass
from stowplan.state.fragmentation import Fragmentation
from stowplan.translation import OptionalGroup

_MOST_NODES = 24  # that are looked at closely for one pod
_MOST_FAILURES = 8


class Clearing:
    """The local search seldom empties several devices of one node at once, so this comes before it."""

    def __init__(self, pass_: PlanningPass) -> None:
        self._pass, self._trial, self._state = pass_, pass_.trial, pass_.trial.state
        self._fragmentation = Fragmentation(self._state)

    def start(self, groups: Sequence[OptionalGroup], moves: int) -> list[PodStep]:
        """The steps, taken on the trial, that start lone pods of these groups. `moves` have been made already."""
        steps: list[PodStep] = []
        failed: set[object] = set()
        for pod in (group.core[0] for group in groups if len(group.pods) == 1):
            if self._trial.where(pod) or pod.shape in failed or not self._state.devices.requests(pod):
                continue
            if len(failed) >= _MOST_FAILURES or self._pass.effort.is_overdue():
                break
            steps += (found := self._clear(pod, self._pass.move_limit - moves))
            moves += sum(isinstance(step, Move) for step in found)
            if not found:
                failed.add(pod.shape)
        self._fragmentation.close()
        return steps

    def _clear(self, pod: Pod, most_moves: float) -> list[PodStep]:
        trial = self._trial
        nodes = [trial.nodes[at] for at in np.flatnonzero(self._pass.within_reach(pod))]
        nodes = [node for node in nodes if self._state.devices.bare(node).devices]
        nodes = sorted(nodes, key=lambda node: self._estimate(pod, node))[:_MOST_NODES]
        choices = [(node, leaving) for node in nodes if (leaving := self._in_the_way(pod, node)) is not None]
        for node, leaving in sorted(choices, key=lambda choice: sum(each.move_weight for each in choice[1])):
            if len(leaving) <= most_moves and (steps := self._empty(pod, node, leaving)):
                return steps
        return []

    def _neighbours(self, node: str) -> tuple[Counter[str], dict[str, list[str]]]:
        """How many pods are on each of the node's devices, and the devices of each pod."""
        given = {
            each.key: [one.device for one in self._state.devices.given(each)] for each in self._state.pods_on(node)
        }
        return Counter(device for own in given.values() for device in own), given

    def _estimate(self, pod: Pod, node: str) -> tuple[float, float]:
        """The pods on as many devices as the pod asks for, the emptiest ones, and how much they hold."""
        state, (crowd, given) = self._state.devices.on(node), self._neighbours(node)
        count = sum(each.count or len(state.devices) for each in state.applying(self._state.devices.requests(pod)))
        loads = sorted(
            (crowd[each.name], part, each.name) for each, part in zip(state.devices, state.parts, strict=True)
        )
        if len(loads) < count:
            return np.inf, np.inf
        wanted = {name for *_, name in loads[:count]}
        holders = [own for own in given.values() if not wanted.isdisjoint(own)]
        return len(holders) + sum(len(own) - 1 for own in holders), sum(part for _, part, _ in loads[:count])

    def _in_the_way(self, pod: Pod, node: str) -> list[Pod] | None:
        """Pods after whose leaving the node accepts this one, none of them needless."""
        state, (crowd, given) = self._state, self._neighbours(node)
        leaving = [each for each in state.workload_pods_on(node) if self._may_move(each)]
        with state.without(*leaving):
            if state.why_not(pod, node):
                return None

        def to_keep_first(each: Pod) -> tuple[float, ...]:
            own = given[each.key]
            return -max((crowd[device] for device in own), default=np.inf), -len(own), -self._trial.bulk(each)

        for each in sorted(leaving, key=to_keep_first):
            with state.without(*(rest := [other for other in leaving if other is not each])):
                leaving = leaving if state.why_not(pod, node) else rest
        return leaving

    def _may_move(self, pod: Pod) -> bool:
        return pod.key in self._pass.movable and pod.key not in self._trial.away

    def _empty(self, pod: Pod, node: str, leaving: list[Pod]) -> list[PodStep]:
        trial, steps = self._trial, list[PodStep]()
        rank = np.zeros(len(trial.nodes))
        for each in sorted(leaving, key=lambda each: (-len(self._state.devices.given(each)), -trial.bulk(each))):
            roomy = np.flatnonzero(trial.roomy(each) & trial.open)
            rank[roomy] = self._fragmentation.growth(each, roomy) + ~trial.paid[roomy]
            if (target := next(trial.fitting(each, trial.open, rank), None)) is None:
                break
            steps.append(trial.put(each, target))
        else:
            if not self._state.why_not(pod, node):
                steps.append(trial.put(pod, node))
                if not trial.stranded(step.pod for step in steps):
                    return steps
        trial.undo(steps)
        return []
