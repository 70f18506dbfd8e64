"""The scheduling cycle: see which gangs wait, place them by priority and value, and say why the rest must wait.

`Arrivals.cycle` is a generator. It yields None where its driver may let other work run, and a `Solve` where it needs
the optimizer. The cache may change at any yield, so each pod is checked against the state when it is assumed.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from itertools import groupby

from msgspec.structs import replace

from stowplan.groups import PodGroup
from stowplan.groups.pod_group import AFTER_REPLACEMENTS
from stowplan.model.objects import Pod
from stowplan.scheduling.admitting import Admitter, future_key
from stowplan.scheduling.assumed import AssumedPod, GangBinding, Reservation
from stowplan.scheduling.backoff import Backoff
from stowplan.scheduling.cache import Changes, SchedulerCache
from stowplan.scheduling.fitting import Fitter, NodeLimits
from stowplan.scheduling.optimise import Solve
from stowplan.scheduling.placing import GangChangedError, Placing
from stowplan.scheduling.reasons import WaitReasons
from stowplan.scheduling.redirecting import redirect
from stowplan.scheduling.reservations import ReservationLimits
from stowplan.scheduling.settling import Settling
from stowplan.scheduling.starvation import StarvationGuard
from stowplan.scheduling.waiting import SET_INCOMPLETE, UNSCHEDULABLE, Waiting, WaitReason
from stowplan.translation.task import optional_groups_of
from stowplan_optimizer.solution import Solution

Steps = Generator[Solve | None, Solution | None, None]
MatchReservations = Callable[[Sequence[Pod]], Mapping[str, Reservation]]

_MOVING = WaitReason("Moving", "it waits for a pod that is in its way to end")
_MOST_RESTARTS = 3  # in a row, so that a gang that keeps changing does not hold up the others


class Arrivals:
    """The scheduling queue and its cycle. `match_reservations` finds, by pod UID, the room that a plan reserved."""

    def __init__(
        self,
        cache: SchedulerCache,
        clock: Callable[[], float],
        *,
        on_admitted: Callable[[GangBinding], None],
        on_reason: Callable[[str], None] = lambda pod_key: None,
        match_reservations: MatchReservations = lambda pods: {},
    ) -> None:
        self.cache = cache
        self.backoff = Backoff(cache)
        self.parked: dict[str, Waiting] = {}
        """The gangs with pods that found no room."""
        self.reasons: dict[str, dict[str, WaitReason]] = {}
        """By gang, then by pod."""
        self._clock = clock
        self._on_reason = on_reason
        self._match_reservations = match_reservations
        self._admitter = Admitter(cache, on_admitted)
        self._limits = ReservationLimits(cache, self._admitter)
        self._starvation = StarvationGuard(cache)
        self._settling = Settling(cache)
        self._restarts = 0
        self._blocked: set[str] = set()  # Gangs that wait for a volume claim to be bound, or for a ResourceClaim.
        cache.changes.groups |= {*map(cache.catalog.key_of, cache.pending.values()), *cache.catalog.service_keys()}

    @property
    def due(self) -> bool:
        changes = self.cache.changes
        return bool(changes.groups or ((changes.room or changes.neighbours) and (self.parked or self._blocked)))

    def why_waiting(self, pod: Pod) -> WaitReason | None:
        if pod.key in self.cache.assumed_pods:
            return None
        return self.reasons.get(self.cache.catalog.key_of(pod), {}).get(pod.key)

    def redirect(self, assumed: AssumedPod, offered: Collection[str]) -> None:
        """kube-scheduler rejects the assumed node, and accepts these. If none will do, the gang is placed again."""
        if not redirect(self.cache, assumed, offered, self._starvation.nodes):
            self.backoff.restrict(assumed.pod, offered, self._clock())
            self.cache.revoke(assumed.gang)

    def reserve_futures(self, key: str, placed: Sequence[tuple[Pod, str]]) -> None:
        """Keep this room, which a plan has cleared, for the pods that a gang's workloads have yet to create."""
        self._admitter.reserve_futures(key, [(replace(pod, key=future_key(pod)), node) for pod, node in placed])

    def tick(self) -> None:
        """Let time pass. Call it a few times a second."""
        self.backoff.tick(self._clock())
        self._starvation.tick(self._clock())
        self._settling.tick(self._clock())
        self._limits.tick(self._clock())
        self._admitter.tidy()

    def run(self, solve: Callable[[Solve], Solution | None] = Solve.run) -> None:
        """Cycle until nothing is due, for a driver that has nothing else to do meanwhile."""
        while self.due:
            steps, answer = self.cycle(), None
            with contextlib.suppress(StopIteration):
                while True:
                    request = steps.send(answer)
                    answer = solve(request) if request else None

    def cycle(self, postponed: Collection[str] = ()) -> Steps:
        """The gangs with the `postponed` keys are left for the next cycle."""
        changes, now = self.cache.take_changes(), self._clock()
        changes.groups.difference_update(postponed)
        self.cache.changes.groups.update(postponed)
        self._starvation.note_endings(changes.endings, now)
        parked = self.parked.items() if changes.room or changes.neighbours else ()
        batch = {key: each for key, each in parked if changes.room or each.looks_at_neighbours}
        for key in changes.groups | (self._blocked if changes.room else set()):
            batch.pop(key, None)
            with self.cache.isolating(key):
                if waiting := self._triage(key, now):
                    batch[key] = waiting
            yield None
        by_urgency = sorted(batch.values(), key=lambda each: each.rank)
        try:
            for _, level in groupby(by_urgency, lambda each: each.priority):
                yield from self._place_level(list(level), changes)
        except GangChangedError:
            self._restart(batch, changes)
        else:
            self._restarts = 0

    def _restart(self, batch: Mapping[str, Waiting], changes: Changes) -> None:
        """Leave the rest to the next cycle, in which the gang that changed takes its turn."""
        self._restarts += 1
        assumed, following = self.cache.assumed_pods, self.cache.changes
        admitted = {key for key, each in batch.items() if any(pod.key in assumed for pod in each.pods)}
        following.groups |= admitted | (batch.keys() - self.parked.keys())
        following.room = True
        following.objects |= changes.objects

    def _triage(self, key: str, now: float) -> Waiting | None:
        """Read the gang afresh. Returns it if it has pods to place."""
        pod_group, moving = self._take_reservations(self._read(key), now)
        pod_group = self._settling.hold(pod_group, now)
        others = {pod: WaitReason(hold.reason, hold.message) for pod, hold in pod_group.held.items()}
        pod_group = self._without_backoff(pod_group, moving, others)
        earlier, waiting = self.parked.pop(key, None), None
        if pod_group.required or pod_group.future or pod_group.extras:
            if pod_group.required and pod_group.started:  # What runs is worth little until the gang is whole again.
                running = sum(self.cache.state.value(pod, pod_group) for pod in pod_group.bound)
                pod_group = dataclasses.replace(pod_group, penalty=pod_group.penalty + running)
            optional = optional_groups_of(pod_group, self.cache.state.value)
            waiting = Waiting(pod_group, optional[0].worth, earlier.since if earlier else now, others)
            if earlier:
                self.parked[key] = waiting
        else:
            self._tell(key, others)
        self._starvation.follow(key, waiting)
        return waiting

    def _read(self, key: str) -> PodGroup:
        reserved = self._admitter.futures.get(key, set())
        pod_group = self.cache.pod_group(key)
        self._limits.follow(pod_group, self._clock())
        if not (pod_group.future or reserved):
            return pod_group
        with_priority = self.cache.state.objects.with_priority  # A template only names its PriorityClass.
        future = tuple(replace(with_priority(pod), key=future_key(pod)) for pod in pod_group.future)
        if not pod_group.required and (key in self._admitter.expired or not (future and pod_group.started)):
            self._admitter.drop_futures(key)
            future = ()
        settled = not pod_group.required and reserved == {pod.key for pod in future}
        return dataclasses.replace(pod_group, future=() if settled else future)

    def _take_reservations(self, pod_group: PodGroup, now: float) -> tuple[PodGroup, dict[str, WaitReason]]:
        """Assume pods on their reserved nodes. Returns the group then, and the pods that must wait for theirs."""
        cache, pending = self.cache, self.cache.pending
        pods = [*pod_group.required, *pod_group.extras, *(pending[key] for key in pod_group.held if key in pending)]
        found = {**self._match_reservations(pods), **cache.match_daemons(pods)} if pods else {}
        if not found:
            return pod_group, {}
        matched = [(pod, *found[pod.uid][:2]) for pod in pods if pod.uid in found]
        going = [(pod, key, node) for pod, key, node in matched if node and not self.backoff.against(pod, pod_group)]
        for _, key, _ in going:
            cache.unreserve(key)
        fitter = Fitter(cache, NodeLimits(offered={pod.key: [node] for pod, _, node in going}))
        shared = {key for pod, _, _ in going for key in Reservation(*found[pod.uid]).shares} & cache.reserved.keys()
        with cache.state.without(*(cache.reserved[key] for key in shared)):
            placed = fitter.place_all([pod for pod, _, _ in going], {pod.key: node for pod, _, node in going})
        if placed:
            self._admitter.assume(pod_group.key, placed, now, shares=tuple(shared))
        return self._read(pod_group.key), {pod.key: _MOVING for pod, _, node in matched if not node}

    def _without_backoff(
        self, pod_group: PodGroup, moving: dict[str, WaitReason], others: dict[str, WaitReason]
    ) -> PodGroup:
        """The gang without the pods that may not be planned now, whose reasons go into `others`."""
        self._blocked.discard(pod_group.key)
        pods = pod_group.required + pod_group.extras
        found = {pod.key: why for pod in pods if (why := self.backoff.against(pod, pod_group))} | moving
        if not found:
            return pod_group
        volumes = not self.cache.scheduler_checks and any(pod.claims for pod in pods)
        if volumes or any(map(self.cache.state.dra.concerns, pods)):
            self._blocked.add(pod_group.key)
        if shared := next((found[pod.key] for pod in pod_group.required if pod.key in found), None):
            shared = shared._replace(reason=SET_INCOMPLETE) if shared.reason == UNSCHEDULABLE else shared
            found = {pod.key: shared for pod in (pod_group.required if pod_group.started else pods)} | found
            pod_group = dataclasses.replace(pod_group, required=(), future=())
        others |= found
        return dataclasses.replace(pod_group, extras=tuple(pod for pod in pod_group.extras if pod.key not in found))

    def _place_level(self, level: list[Waiting], changes: Changes) -> Steps:
        starvation = self._starvation
        with self.cache.isolating("the longest waiting"):
            starvation.choose(self.parked.values(), level, self._clock())
        barred = {each.key: each for each in level if starvation.bars(each)} if starvation.starved else {}
        yield from self._place([each for each in level if each.key not in barred], (), changes)
        yield from self._place(list(barred.values()), starvation.nodes, changes)

    def _place(self, batch: list[Waiting], barred: Collection[str], changes: Changes) -> Steps:
        # Room that comes free during a cycle is left for the next, in which the parked gangs take their turn.
        limits = NodeLimits(barred, self.backoff.offered, self.cache.changes.freed if self.parked else ())
        limits.barred_for = self._starvation.starved.pod_group.title if self._starvation.starved else ""
        fitter = Fitter(self.cache, limits)
        awaited = self.parked if self._restarts < _MOST_RESTARTS else ()  # Room is short for a gang that has waited.
        placing, reasons = Placing(self.cache, self._admitter, fitter, self._clock, awaited), WaitReasons(fitter)
        yield from placing.run(batch)
        left = [each for each in batch if each.key not in self.cache.changes.groups] if self.cache.reserved else []
        assumed, reserved = len(self.cache.assumed_pods), self._limits.make_way(left, limits, self._clock())
        everyone = changes.objects or len(self.cache.assumed_pods) > assumed
        for each in batch:
            obstacles = bool(barred), reserved.get(each.key, "")
            if everyone or (each.barred, each.reserved) != obstacles or each.key in placing.tried or not each.told:
                each.barred, each.reserved = obstacles
                with self.cache.isolating(each.key):
                    self._conclude(each, reasons)
                yield None

    def _conclude(self, waiting: Waiting, reasons: WaitReasons) -> None:
        """Park what is left of the gang, and tell its pods why."""
        key, cache = waiting.key, self.cache
        real = [pod for pod in waiting.pods if not pod.placeholder]
        left = [pod for pod in real if pod.key in cache.pending and pod.key not in cache.assumed_pods]
        if not left:
            if real and AFTER_REPLACEMENTS in waiting.pod_group.held.values():
                cache.changes.groups.add(key)
            self.parked.pop(key, None)
            self._starvation.follow(key, None)
            self._tell(key, waiting.others)
            return
        self.parked[key] = waiting
        if len(left) < len(real):
            cache.changes.groups.add(key)
        if key not in cache.changes.groups:
            self._tell(key, waiting.others | reasons.of(waiting))
            waiting.told = True

    def _tell(self, key: str, reasons: dict[str, WaitReason]) -> None:
        before = self.reasons.pop(key, {})
        if reasons:
            self.reasons[key] = reasons
        for pod_key, why in reasons.items():
            if before.get(pod_key) != why:
                self._on_reason(pod_key)
