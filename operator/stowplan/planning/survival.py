"""Compares the losses that the trial's layout survives with those that a baseline survived."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property

import numpy as np

from stowplan.model.objects import Pod
from stowplan.planning.trial import TrialState
from stowplan.state.cluster_state import ClusterState
from stowplan.state.losses import Loss, LossSimulator
from stowplan.state.node_table import Floats

_MOST_REMEMBERED = 4
Outcomes = dict[Loss, list[Pod]]  # the pods that each simulated loss strands


class Survival:
    """The baseline is the layout that the trial shows when this is made.

    In a large cluster, a loss is simulated on the baseline only if it strands pods in another layout.
    """

    def __init__(self, trial: TrialState, clock: Callable[[], float]) -> None:
        self._trial, self.simulator, began = trial, LossSimulator(trial.state), clock()
        self.is_quick = self.simulator.is_quick
        self._failed: list[Loss] = []  # lately. These are tried first, since they mostly fail again.
        self._baseline = self._layout = trial.state.places()
        promised = self.simulator.promised()
        self._before: Outcomes = {loss: self.simulator.stranded(loss) for loss in self.simulator.sample(promised)}
        self._now = dict(self._before)
        self._unsure = [loss.name for loss in promised if loss.kind == "node" and self._before.get(loss, True)]
        self.seconds = (clock() - began) * len(promised) / max(len(self._before), 1)  # to simulate every loss

    def outcomes(self) -> Outcomes:
        """Of the losses that have been simulated in the trial's present layout."""
        if (places := self._trial.state.places()) != self._layout:
            self._layout, self._now = places, {}
        return self._now

    def failures(self, but: Collection[Loss] = (), *, sampled: bool = False) -> Iterator[tuple[Loss, list[Pod]]]:
        """Each loss that strands more pods than in the baseline. Start again after changing the layout."""
        known = self.outcomes()
        for loss in self._by_likelihood(sampled):
            if loss not in but:
                pods = known[loss] = known[loss] if loss in known else self.simulator.stranded(loss)
                if pods and len(pods) > self._allowed(loss):
                    self._failed = [loss, *(each for each in self._failed if each != loss)][:_MOST_REMEMBERED]
                    yield loss, pods

    def holds(self) -> bool:
        return next(self.failures(), None) is None

    def unsure_nodes(self) -> list[str]:
        """The nodes whose loss is not known to strand no pod in the baseline."""
        return self._unsure

    def has_room_without(self, position: int) -> bool:
        """A quick test before `holds`: whether the summed room would still suffice if this node were emptied too."""
        trial, room = self._trial, self._trial.free.clip(0)
        staying = trial.paid & (np.arange(len(trial.nodes)) != position)
        safe = staying & ~trial.state.table.mask(loss.name for loss, pods in self._before.items() if pods)
        if not safe.any():
            return True
        dearest = int(np.where(safe, trial.price, -1).argmax())
        needed = self._load(position) + self._load(dearest)
        return bool((needed <= room[:, staying].sum(axis=1) - room[:, dearest]).all())

    def _load(self, position: int) -> Floats | int:
        trial = self._trial
        return sum(map(trial.size, trial.state.workload_pods_on(trial.nodes[position])))

    def _by_likelihood(self, sampled: bool) -> Iterator[Loss]:
        """The recent failures, then on from the last of them, since those before it have just passed."""
        yield from (loss for loss in list(self._failed) if self.simulator.takes_pods(loss))
        losses = self.simulator.promised()
        losses = self.simulator.sample(losses) if sampled else losses
        first = losses.index(self._failed[0]) if self._failed and self._failed[0] in losses else 0
        yield from losses[first:] + losses[:first]

    def _allowed(self, loss: Loss) -> int:
        if loss not in self._before:
            self._before[loss] = [] if self.is_quick else self._on_baseline.stranded(loss)
        return len(self._before[loss])

    @cached_property
    def _on_baseline(self) -> LossSimulator:
        state = ClusterState(self._trial.state.snapshot(), self._trial.state.catalog)
        for key, pod in state.pods.items():
            if (node := self._baseline.get(key)) != state.node_of(pod):
                state.place(pod, node) if node else state.unplace(pod)
        return LossSimulator(state)
