"""Packs the copies onto hosts that a relaxation has chosen.

The local search changes a few hosts at a time, judged by total capacity. It does not see that a zone is short of room,
or that quite another mix of types is cheaper. The class program sees both.
"""

import math

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Instance, Ints
from stowplan_optimizer.relaxation.classes import ClassProgram, applies, can_state, constant_of
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.host_classes import Classes
from stowplan_optimizer.search.model import build_model
from stowplan_optimizer.search.start import ServiceTotals
from stowplan_optimizer.search.worker import SearchResult, SearchWorker
from stowplan_optimizer.solution import CLASS_PROGRAM
from stowplan_optimizer.stop_criterion import StopCriterion

_FEWEST_COPIES = 30  # The search alone does as well on fewer.
_FIRST_RESERVE, _LEAST_RESERVE, _MOST_RESERVE = 0.25, 0.02, 1.0  # free room on each host, in mean copies
_MOST_ROUNDS = 5
_MOST_CLASSES, _MOST_PAIRS = 24, 12_000  # Pairs are of a kind and a class.
_WORK_AN_ITERATION = 200_000
_WORK_A_COPY, _LEAST_WORK = 100_000, 30_000_000  # for a repair to go on without progress


class Repacker:
    """Makes valid placements of what a relaxation suggests, and offers them to the incumbent."""

    def __init__(self, instance: Instance, criterion: StopCriterion, seed: int) -> None:
        self._instance, self._criterion = instance, criterion
        model = build_model(instance)
        self._worker = SearchWorker(model, ServiceTotals.of(model), (seed, 2**16))
        self._work = max(_LEAST_WORK, _WORK_A_COPY * len(instance.home))
        if criterion.iterations is not None:
            self._work = min(self._work, criterion.iterations * _WORK_AN_ITERATION)

    def pack(self, hosts: Bools, method: str, start: Ints | None = None) -> bool:
        """Whether the copies fit on these hosts. If not, those that are left over get others.

        They start from where they run now, so that few move.
        """
        instance, criterion = self._instance, self._criterion
        placement, fits = self._worker.repack(instance.home if start is None else start, hosts, self._work, criterion)
        if fits:
            self._offer(self._worker.outcome(), method)
        elif not criterion.is_met():
            self.complete(placement, method)
        return fits

    def complete(self, placement: Ints, method: str) -> None:
        """Mend the placement, and add what else fits or can be made to."""
        worker = self._worker
        found = worker.construct(placement, roomy=False, criterion=self._criterion)
        if not found.faults and can_repair(self._instance):
            found = worker.overload_and_repair(found, self._work, self._criterion, worker.everywhere)
        self._offer(worker.ruin_and_recreate(found, self._work, self._criterion), method)

    def _offer(self, found: SearchResult, method: str) -> None:
        if not found.faults:
            self._criterion.incumbent.offer(
                found.placement, self._instance.objective(found.placement), found.moves, method
            )


def can_repair(instance: Instance) -> bool:
    return not (instance.has_lifetimes or instance.devices)


def can_repack(instance: Instance) -> bool:
    is_free = instance.max_moves is None and can_repair(instance)
    return len(instance.home) >= _FEWEST_COPIES and is_free and can_state(instance)


def pack_by_class_program(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    """Hosts that are full to the last unit seldom take whole copies, so the program first leaves some room free."""
    if not (can_repack(instance) and applies(instance)) or (classes := Classes.of(facts := Facts(instance))) is None:
        return
    useful: Bools = np.logical_or.reduce(classes.most_copies > 0)
    if np.count_nonzero(classes.most_copies) > _MOST_PAIRS:
        return
    if np.count_nonzero(useful) > _MOST_CLASSES:
        fewer = ClassProgram(classes, useful, criterion, reserve=_FIRST_RESERVE).promising(_MOST_CLASSES)
        useful = useful if fewer is None else fewer
    repacker, packs = Repacker(instance, criterion, seed), dict[bytes, bool]()
    always = np.isin(np.arange(facts.hosts), facts.pin[facts.pin != NOWHERE]) | (facts.host_cost == 0)
    constant = constant_of(facts) - classes.move_costs[~useful[classes.of_host]].sum()
    reserve, too_little, enough = _FIRST_RESERVE, 0.0, math.inf
    for _ in range(_MOST_ROUNDS):
        if criterion.is_met() or not _LEAST_RESERVE <= reserve <= _MOST_RESERVE:
            return
        program = ClassProgram(classes, useful, criterion, reserve=reserve)
        counts = program.whole_hosts(criterion.incumbent.objective - constant)
        if counts is not None and (key := (hosts := always | program.open_hosts(counts)).tobytes()) not in packs:
            packs[key] = repacker.pack(hosts, CLASS_PROGRAM)
        too_little, enough = (too_little, reserve) if counts is None or packs[key] else (reserve, enough)
        reserve = 2 * reserve if enough == math.inf else (too_little + enough) / 2
