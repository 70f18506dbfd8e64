"""The heuristics and the bound that Belaid and Eyraud-Dubois compare with, for demand that follows a sinusoid.

Waves add up like vectors in the plane, so a host's peak is its summed means plus the length of its summed waves.
"""

import math

import numpy as np

from stowplan_optimizer.instance import Floats, Instance, Ints
from stowplan_optimizer.jit import kernel
from stowplan_optimizer.methods.equal_hosts import EqualHosts
from stowplan_optimizer.stop_criterion import StopCriterion

_FIRST, _HIGHEST, _LOWEST = range(3)  # which host with room gets a task
_MOST_TASKS = 100_000


@kernel
def _place(tasks: Floats, room: float, hosts: int, rule: int, bins: Ints) -> bool:
    """Place tasks (mean, and two parts of a wave) in order. Only `_LOWEST` has all its hosts open from the start."""
    means, sines, cosines, peaks = np.zeros(hosts), np.zeros(hosts), np.zeros(hosts), np.zeros(hosts)
    opened = hosts if rule == _LOWEST else 0
    for task in range(len(tasks)):
        mean, sine, cosine = tasks[task, 0], tasks[task, 1], tasks[task, 2]
        for host in range(opened):
            peaks[host] = means[host] + mean + math.sqrt((sines[host] + sine) ** 2 + (cosines[host] + cosine) ** 2)
        best, least = opened, np.inf
        for host in range(opened):
            rank = peaks[host] if rule == _LOWEST else -peaks[host] if rule == _HIGHEST else 0.0
            if rank < least and peaks[host] <= room:
                best, least = host, rank
        if best == hosts:
            return False
        bins[task], opened = best, max(opened, best + 1)
        means[best] += mean
        sines[best] += sine
        cosines[best] += cosine
    return True


class _Tasks:
    """The tasks of a periodic problem, each as its mean and its wave, with the greedy ways to pack them."""

    def __init__(self, name: str, instance: Instance, criterion: StopCriterion) -> None:
        self.hosts = EqualHosts(instance, criterion)
        self.hosts.refuse_beyond(name, _MOST_TASKS)
        self.room = float(self.hosts.room.sum())  # there is at most one resource
        self.demand = np.column_stack([self.hosts.size.sum(axis=1), instance.wave.sum(axis=1)[instance.copy_item]])
        self.hosts.prove(self.fewest())

    def fewest(self) -> int:
        """The peak bound: hosts for the highest moment of all demand together."""
        mean, *wave = self.demand.sum(axis=0)
        return max(1, math.ceil((mean + math.hypot(*wave)) / self.room * (1 - 1e-9))) if self.room else 1

    def pack(self, rule: int, hosts: int) -> Ints | None:
        """By decreasing mean."""
        order = np.argsort(-self.demand[:, 0], kind="stable")
        placed, bins = np.empty((2, len(order)), np.int32)
        if not _place(self.demand[order], self.room, hosts, rule, placed):
            return None
        bins[order] = placed
        return bins

    def pack_greedily(self, rule: int) -> Ints:
        bins = self.pack(rule, len(self.demand))
        assert bins is not None
        return bins

    def balance(self) -> None:
        """Bisect for the fewest hosts on which min-max succeeds."""
        failed, step = self.fewest() - 1, 1 + self.fewest() // 8
        while (bins := self.pack(_LOWEST, failed + step)) is None:
            failed, step = failed + step, 2 * step
        enough = failed + step
        while True:
            if bins is not None:
                self.hosts.offer(bins)
            if enough - failed == 1 or self.hosts.criterion.is_met():
                return
            middle = (failed + enough) // 2
            bins = self.pack(_LOWEST, middle)
            failed, enough = (middle, enough) if bins is None else (failed, middle)


def best_fit_decreasing(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    tasks = _Tasks("best-fit-decreasing", instance, criterion)
    tasks.hosts.offer(tasks.pack_greedily(_HIGHEST))


def min_max(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    _Tasks("min-max", instance, criterion).balance()


def min_max_module(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    tasks = _Tasks("min-max-module", instance, criterion)
    tasks.demand[:, 0] += np.hypot(tasks.demand[:, 1], tasks.demand[:, 2])
    tasks.demand[:, 1:] = 0
    tasks.balance()


def peak_bound(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    tasks = _Tasks("peak-bound", instance, criterion)
    tasks.hosts.offer(tasks.pack_greedily(_FIRST))
