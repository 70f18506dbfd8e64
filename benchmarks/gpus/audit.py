"""Keeps its own count of every card, and raises at any placement or refusal that is wrong. It uses none of Stowplan."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.gpus.trace import CARD, Job, Machine


class Place(NamedTuple):
    node: int
    cards: tuple[int, ...]


class Audit:
    def __init__(self, machines: list[Machine]) -> None:
        self.machines = machines
        self.cpu, self.memory = np.array([(each.cpu, each.memory) for each in machines]).T.copy()
        widest = max(each.cards for each in machines)
        self.free = np.array([[CARD * (card < each.cards) for card in range(widest)] for each in machines])
        self.capacity, self.allocated = int(self.free.sum()), 0
        self.running: dict[int, tuple[Job, Place]] = {}
        self.version = np.zeros(len(machines), np.int64)  # rises whenever a node changes
        self.suitable = cache(lambda models: np.array([not models or each.model in models for each in machines]))

    def fitting(self, job: Job) -> NDArray[np.bool_]:
        has_cards = (self.free >= job.part).sum(axis=1) >= job.cards
        return (self.cpu >= job.cpu) & (self.memory >= job.memory) & self.suitable(job.models) & has_cards

    def start(self, number: int, job: Job, place: Place) -> None:
        if number in self.running or len(set(place.cards)) != job.cards or not self.suitable(job.models)[place.node]:
            raise AssertionError(f"{job} may not run at {place}")
        self.running[number] = job, place
        self._count(job, place, 1)
        if min(self.cpu[place.node], self.memory[place.node], self.free[place.node].min()) < 0:
            raise AssertionError(f"{job} overfills {place}")

    def refuse(self, job: Job) -> None:
        if self.fitting(job).any():
            raise AssertionError(f"{job} was refused, although it fits")

    def end(self, number: int) -> None:
        self._count(*self.running.pop(number), -1)

    def _count(self, job: Job, place: Place, sign: int) -> None:
        self.cpu[place.node] -= sign * job.cpu
        self.memory[place.node] -= sign * job.memory
        self.free[place.node, list(place.cards)] -= sign * job.part
        self.allocated += sign * job.gpu
        self.version[place.node] += 1
