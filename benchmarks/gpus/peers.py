"""BestFit and Fragmentation Gradient Descent, written from the description of the FGD authors' simulator."""

from collections import Counter
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from benchmarks.gpus.audit import Audit, Place
from benchmarks.gpus.trace import CARD, Job


class Scheduler(Protocol):
    moves: int

    def arrive(self, number: int, job: Job) -> None:
        """Start the job in the audit, if it can be placed."""

    def leave(self, number: int) -> None: ...


class BestFit:
    """The node with least CPU and GPU left, in whole points out of 100, and there the fullest cards."""

    moves = 0

    def __init__(self, audit: Audit, listed: list[Job]) -> None:
        self.audit = audit

    def arrive(self, number: int, job: Job) -> None:
        if len(nodes := np.flatnonzero(self.audit.fitting(job))):
            self.audit.start(number, job, self.choose(job, nodes))

    def leave(self, number: int) -> None:
        self.audit.end(number)

    def choose(self, job: Job, nodes: NDArray[np.intp]) -> Place:
        audit = self.audit
        left = 0.5 * (audit.cpu[nodes] - job.cpu) / 128_000 + 0.5 * (audit.free[nodes].sum(axis=1) - job.gpu) / 8_000
        return self.fullest(job, int(nodes[(100 * (1 - left)).astype(int).argmax()]))

    def fullest(self, job: Job, node: int) -> Place:
        roomy = sorted((free, card) for card, free in enumerate(self.audit.free[node].tolist()) if free >= job.part)
        return Place(node, tuple(card for _, card in roomy[: job.cards]))


class Fgd(BestFit):
    """It knows the whole list beforehand. The typical pods are the commonest kinds that make up 95% of it."""

    def __init__(self, audit: Audit, listed: list[Job]) -> None:
        super().__init__(audit, listed)
        kinds, counts = zip(*Counter(job._replace(memory=0) for job in listed).most_common(), strict=True)
        typical = int(np.searchsorted(np.cumsum(counts), 0.95 * len(listed))) + 1
        self._weight = np.array(counts[:typical]) / sum(counts[:typical])
        self._cpu, self._cards, self._part = np.array([(kind.cpu, kind.cards, kind.part) for kind in kinds[:typical]]).T
        self._suitable = np.array([audit.suitable(kind.models) for kind in kinds[:typical]]).T
        self._scored: dict[Job, NDArray[np.int64]] = {}  # for each node: its version, its score and the card

    def choose(self, job: Job, nodes: NDArray[np.intp]) -> Place:
        audit = self.audit
        version, score, card = self._scored.setdefault(job._replace(memory=0), np.full((3, len(audit.cpu)), -1))
        stale = nodes[version[nodes] != audit.version[nodes]]
        free, is_share = audit.free[stale], 0 < job.part < CARD
        if is_share:  # Of cards that are equally full, one is enough.
            rows, cards = np.nonzero((free >= job.part) & ~np.tril(free[:, :, None] == free[:, None], -1).any(axis=2))
            taken = np.arange(free.shape[1]) == cards[:, None]
        else:
            rows, cards = np.arange(len(stale)), np.zeros(len(stale), np.intp)
            taken = (free == CARD) & (np.cumsum(free == CARD, axis=1) <= job.cards)
        before = self._fragment(stale, audit.cpu[stale], free)[rows]
        after = self._fragment(stale[rows], audit.cpu[stale[rows]] - job.cpu, free[rows] - taken * job.part)
        points = (100 / (1 + np.exp((after - before) / CARD))).astype(int)
        order = np.lexsort((-points, rows))
        best = order[np.unique(rows[order], return_index=True)[1]]
        version[stale], score[stale], card[stale] = audit.version[stale], points[best], cards[best]
        node = int(nodes[score[nodes].argmax()])
        return Place(node, (int(card[node]),)) if is_share else self.fullest(job, node)

    def _fragment(
        self, nodes: NDArray[np.intp], cpu: NDArray[np.int64], free: NDArray[np.int64]
    ) -> NDArray[np.float64]:
        roomy = free[:, None] >= self._part[:, None]
        fits = (self._cards > 0) & (roomy.sum(axis=2) >= self._cards) & (cpu[:, None] >= self._cpu)
        usable = (roomy @ free[:, :, None])[:, :, 0] * (fits & self._suitable[nodes])
        return free.sum(axis=1) - usable @ self._weight
