"""Places one batch: gangs of one priority that may use the same nodes."""

from collections.abc import Callable, Container, Generator, Mapping
from math import inf

from stowplan.scheduling import optimise
from stowplan.scheduling.admitting import Admitter
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.fitting import Fitter
from stowplan.scheduling.waiting import Waiting
from stowplan_optimizer.solution import Solution


class GangChangedError(Exception):
    """A gang changed before its turn."""


class Placing:
    """Asks for a proposal for the batch, and then admits its gangs one by one.

    A gang that changes meanwhile is left for the next cycle. If it is one of `awaited`, the others would take its
    room, so `GangChangedError` is raised instead.
    """

    def __init__(
        self,
        cache: SchedulerCache,
        admitter: Admitter,
        fitter: Fitter,
        clock: Callable[[], float],
        awaited: Container[str],
    ) -> None:
        self._cache, self._admitter, self._fitter, self._clock = cache, admitter, fitter, clock
        self._awaited = awaited
        self.tried: set[str] = set()
        """The gangs for which there seemed to be room."""

    def run(self, batch: list[Waiting]) -> Generator[optimise.Solve | None, Solution | None, None]:
        """Of a long queue of equal gangs, only as many as there is room for are looked at."""
        cache, hopeful, surplus = self._cache, [], []
        room_for: dict[object, float] = {}
        for each in batch:
            kind = self._kind(each)
            if kind not in room_for:
                room_for[kind] = self._room_for(each, len(batch))
                yield None
            if room_for[kind] >= 1:
                room_for[kind] -= 1
                hopeful.append(each)
            else:
                surplus.append(each)
        hopeful = [each for each in hopeful if self._is_current(each)]
        targets: Mapping[str, str] = {}
        with cache.isolating("the batch"):
            plain = [each for each in hopeful if each.key not in self._admitter.futures]
            targets = yield from optimise.propose(cache, plain, self._fitter.limits)
        hopeful = [each for each in hopeful if self._is_current(each)]
        self._fitter.demand = optimise.size_of(cache, hopeful)
        self._fitter.respreads = optimise.is_yet_to_be_spread(hopeful, targets)
        yield from self._admit(optimise.in_order(hopeful, targets), targets)
        self._fitter.respreads = False
        # Gangs of one size may differ in their labels, and so in which pods they may join.
        open_kinds = {self._kind(each) for each in hopeful if each.pods[0].key not in cache.assumed_pods}
        for each in surplus if open_kinds else ():
            if (kind := self._kind(each)) in open_kinds:
                if self._room_for(each, 1) < 1:
                    open_kinds.remove(kind)
                yield from self._admit([each], {})

    def _is_current(self, waiting: Waiting) -> bool:
        changed = waiting.key in self._cache.changes.groups
        if changed and waiting.key in self._awaited:
            raise GangChangedError
        return not changed

    def _kind(self, waiting: Waiting) -> object:
        apart = waiting.key in self._admitter.futures or self._fitter.limits.offered
        if apart or waiting.size is None:
            return waiting
        return waiting.size, frozenset(map(self._cache.state.demand, waiting.pods))  # Equal requests may differ in use.

    def _room_for(self, waiting: Waiting, enough: int) -> float:
        """At most how many gangs like this one fit."""
        fitter = self._fitter
        with self._cache.isolating(waiting.key):
            if waiting.key in self._admitter.futures:
                return inf
            if waiting.core and (copies := fitter.room_for(waiting.core, enough)):
                return copies
            may_grow = waiting.pod_group.started or not waiting.core
            extras = {(pod.constraints, pod.claims, fitter.state.demand(pod)): pod for pod in waiting.pod_group.extras}
            return may_grow and any(fitter.room_for([pod], 1) for pod in extras.values())
        return 0

    def _admit(self, batch: list[Waiting], targets: Mapping[str, str]) -> Generator[None, object, None]:
        """First all that the proposal placed, then whatever else still fits."""
        cache, admitter, admitted = self._cache, self._admitter, set()
        self.tried.update(each.key for each in batch)
        for proposed in (True, False):
            for each in batch:
                if each.core and (each.core[0].key in targets) == proposed and self._is_current(each):
                    with cache.isolating(each.key):
                        if admitter.admit_core(each, self._fitter, targets, self._clock()):
                            admitted.add(each.key)
                    yield
            for each in batch:
                extras = [pod for pod in each.pod_group.extras if (pod.key in targets) == proposed]
                if extras and (each.key in admitted or each.pod_group.started or not each.core):
                    with cache.isolating(each.key):
                        yield from admitter.admit_extras(each.key, extras, self._fitter, targets, self._clock())
