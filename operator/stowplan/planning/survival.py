"""Compares the losses that the trial's layout survives with those that a baseline survived."""

from collections.abc import Callable

import numpy as np

from stowplan.model.objects import Pod
from stowplan.planning.trial import TrialState
from stowplan.state.losses import Loss, LossSimulator
from stowplan.state.node_table import Floats

_FEW_PODS = 5000
_MOST_REMEMBERED = 4


class Survival:
    """The baseline is the layout that the trial shows when this is made."""

    def __init__(self, trial: TrialState, clock: Callable[[], float]) -> None:
        self._trial, self.simulator, began = trial, LossSimulator(trial.state), clock()
        self.is_quick = len(trial.state.pods) < _FEW_PODS  # whether every loss can be simulated many times over
        self._failed: list[Loss] = []  # lately. These are tried first, since they mostly fail again.
        self._last: tuple[dict[str, str], dict[Loss, list[Pod]]] = {}, {}  # a layout, and what its losses strand
        self.before = self.all_stranded()
        self.seconds = clock() - began  # that it takes to simulate every loss

    def all_stranded(self) -> dict[Loss, list[Pod]]:
        """The promised losses that would strand any pod in the trial's layout."""
        if (places := self._trial.state.places()) != self._last[0]:
            losses = self.simulator.promised()
            self._last = places, {loss: pods for loss in losses if (pods := self.simulator.stranded(loss))}
        return self._last[1]

    def newly_stranded(self, loss: Loss) -> list[Pod]:
        """The pods that the loss would strand, if they are more than in the baseline."""
        pods = self.simulator.stranded(loss)
        return pods if self._is_worse(loss, pods) else []

    def holds(self) -> bool:
        """Whether no loss would strand more pods than in the baseline."""
        if any(map(self.newly_stranded, list(self._failed))):
            return False
        if (places := self._trial.state.places()) == self._last[0]:
            return not any(self._is_worse(loss, pods) for loss, pods in self._last[1].items())
        found = {}
        for loss in self.simulator.promised():
            if pods := self.simulator.stranded(loss):
                found[loss] = pods
                if self._is_worse(loss, pods):
                    return False
        self._last = places, found
        return True

    def has_room_without(self, position: int) -> bool:
        """A quick test before `holds`: whether the summed room would still suffice if this node were emptied too."""
        trial = self._trial
        staying = trial.paid & (np.arange(len(trial.nodes)) != position)
        room = trial.free.clip(0)
        load = self._load(position)
        safe = staying & ~trial.state.table.mask(loss.name for loss in self.before if loss.kind == "node")
        if not safe.any():
            return True
        fullest = int(np.where(safe, trial.price, -1).argmax())
        needed = load + self._load(fullest)
        return bool((needed <= room[:, staying].sum(axis=1) - room[:, fullest]).all())

    def _load(self, position: int) -> Floats | int:
        trial = self._trial
        return sum(map(trial.size, trial.state.workload_pods_on(trial.nodes[position])))

    def _is_worse(self, loss: Loss, pods: list[Pod]) -> bool:
        if len(pods) <= len(self.before.get(loss, ())):
            return False
        if loss not in self._failed:
            self._failed = [loss, *self._failed][:_MOST_REMEMBERED]
        return True
