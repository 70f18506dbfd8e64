"""The cycle for arrivals: see which sets wait, place them by priority and value, and say why the rest must wait.

`Arrivals.cycle` is a generator. It yields None where its driver may let other work run, and a `Solve` where it needs
the optimizer. The ledger may change at any yield, so every promise is checked against the state as it is made.
"""

import dataclasses
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from itertools import groupby

from msgspec.structs import replace

from stowplan.cluster.objects import Pod
from stowplan.planner.arrivals.admitting import FUTURE, Admitter
from stowplan.planner.arrivals.fitting import Fitter, Limits
from stowplan.planner.arrivals.guard import Guard
from stowplan.planner.arrivals.ledger import Changes, Ledger
from stowplan.planner.arrivals.optimise import Solve
from stowplan.planner.arrivals.placing import Placing
from stowplan.planner.arrivals.promises import Admission, Promise
from stowplan.planner.arrivals.reasons import Reasons
from stowplan.planner.arrivals.redirecting import redirect
from stowplan.planner.arrivals.saving import Savings
from stowplan.planner.arrivals.setbacks import Setbacks
from stowplan.planner.arrivals.waiting import UNSCHEDULABLE, Verdict, Waiting
from stowplan.services.sets import PodSet
from stowplan.services.translation import offers_of
from stowplan_optimizer.solution import Solution

Steps = Generator[Solve | None, Solution | None, None]
Claim = Callable[[Sequence[Pod]], Mapping[str, tuple[str, str]]]

_MOVING = Verdict("Moving", "it waits for a pod that is in its way to end")


class Arrivals:
    """`claim` recognises the pods for which room is kept: it maps their UIDs to the ledger's key and the node."""

    def __init__(
        self,
        ledger: Ledger,
        clock: Callable[[], float],
        *,
        on_admitted: Callable[[Admission], None],
        on_verdict: Callable[[str], None] = lambda pod_key: None,
        claim: Claim = lambda pods: {},
    ) -> None:
        self.ledger = ledger
        self.setbacks = Setbacks(ledger)
        self.parked: dict[str, Waiting] = {}
        """The sets with pods that found no room."""
        self.verdicts: dict[str, dict[str, Verdict]] = {}
        """By set, then by pod."""
        self._clock = clock
        self._on_verdict = on_verdict
        self._claim = claim
        self._admitter = Admitter(ledger, on_admitted)
        self._savings = Savings(ledger)
        self._blocked: set[str] = set()  # Sets that a claim, which may yet be bound, keeps from being planned.
        self.look_at_everything()

    @property
    def due(self) -> bool:
        changes = self.ledger.changes
        return bool(changes.sets or ((changes.room or changes.neighbours) and (self.parked or self._blocked)))

    def look_at_everything(self) -> None:
        ledger = self.ledger
        ledger.changes.sets |= {*map(ledger.catalog.key_of, ledger.pending.values()), *ledger.catalog.service_keys()}

    def verdict(self, pod: Pod) -> Verdict | None:
        if pod.key in self.ledger.promises:
            return None
        return self.verdicts.get(self.ledger.catalog.key_of(pod), {}).get(pod.key)

    def redirect(self, promise: Promise, offered: Collection[str]) -> None:
        """kube-scheduler refuses the promised node, and offers these. If none will do, the set is planned again."""
        if not redirect(self.ledger, promise, offered, self._savings.nodes):
            self.setbacks.restrict(promise.pod, offered, self._clock())
            self.ledger.revoke(promise.admission)

    def tick(self) -> None:
        """Let time pass. Call it a few times a second."""
        self.setbacks.tick(self._clock())
        self._savings.tick(self._clock())
        self._admitter.tidy()

    def run(self, solve: Callable[[Solve], Solution | None] = Solve.run) -> None:
        """Cycle until nothing is due, for a driver that has nothing else to do meanwhile."""
        while self.due:
            steps, answer = self.cycle(), None
            try:
                while True:
                    request = steps.send(answer)
                    answer = solve(request) if request else None
            except StopIteration:
                pass

    def cycle(self, postponed: Collection[str] = ()) -> Steps:
        """The sets with the `postponed` keys are left for the next cycle."""
        changes, now = self.ledger.take_changes(), self._clock()
        changes.sets.difference_update(postponed)
        self.ledger.changes.sets.update(postponed)
        self._savings.note_endings(changes.endings, now)
        batch = self._worth_another_try(changes)
        for key in changes.sets | (self._blocked if changes.room else set()):
            batch.pop(key, None)
            with Guard(self.ledger, key):
                if waiting := self._triage(key, now):
                    batch[key] = waiting
            yield None
        by_urgency = sorted(batch.values(), key=lambda each: each.rank)
        for _, level in groupby(by_urgency, lambda each: each.priority):
            yield from self._place_level(list(level), changes)

    def _worth_another_try(self, changes: Changes) -> dict[str, Waiting]:
        if changes.room:
            return dict(self.parked)
        return {key: each for key, each in self.parked.items() if changes.neighbours and each.looks_at_neighbours}

    def _triage(self, key: str, now: float) -> Waiting | None:
        """Read the set afresh. Returns it if it has pods to place."""
        pod_set, moving = self._honour_claims(self._read(key), now)
        others = {
            pod: Verdict(UNSCHEDULABLE if hold.reason == "SetIncomplete" else hold.reason, hold.message)
            for pod, hold in pod_set.held.items()
        }
        pod_set = self._without_setbacks(pod_set, moving, others)
        earlier, waiting = self.parked.pop(key, None), None
        if pod_set.required or pod_set.future or pod_set.extras:
            if pod_set.required and pod_set.started:  # What runs is worth little until the set is whole again.
                running = sum(self.ledger.catalog.value(pod, pod_set) for pod in pod_set.bound)
                pod_set = dataclasses.replace(pod_set, penalty=pod_set.penalty + running)
            waiting = Waiting(
                pod_set, offers_of(pod_set, self.ledger.catalog), earlier.since if earlier else now, others
            )
            if earlier:
                self.parked[key] = waiting
        else:
            self._tell(key, others)
        self._savings.follow(key, waiting)
        return waiting

    def _read(self, key: str) -> PodSet:
        kept = self._admitter.futures.get(key, set())
        pod_set = self.ledger.pod_set(key, ignoring=kept)
        if not (pod_set.future or kept):
            return pod_set
        future = tuple(replace(pod, key=FUTURE + pod.key) for pod in pod_set.future)
        if not pod_set.required and not (future and pod_set.started):
            self._admitter.drop_futures(key)
            future = ()
        settled = not pod_set.required and kept == {pod.key for pod in future}
        return dataclasses.replace(pod_set, future=() if settled else future)

    def _honour_claims(self, pod_set: PodSet, now: float) -> tuple[PodSet, dict[str, Verdict]]:
        """Promise kept room to the pods it was kept for. Returns the set then, and the pods that must wait for it."""
        ledger, pending = self.ledger, self.ledger.pending
        pods = [*pod_set.required, *pod_set.extras, *(pending[key] for key in pod_set.held if key in pending)]
        claims = {**self._claim(pods), **ledger.daemon_claims(pods)} if pods else {}
        if not claims:
            return pod_set, {}
        claimed = [(pod, *claims[pod.uid]) for pod in pods if pod.uid in claims]
        going = [(pod, key, node) for pod, key, node in claimed if node and not self.setbacks.against(pod, pod_set)]
        for _, key, _ in going:
            ledger.drop(key)
        fitter = Fitter(ledger, Limits())
        targets = {pod.key: node for pod, _, node in going}
        # Only real pods crowd these out. Whoever claims the set's other room is checked in its turn.
        real = ledger.pod_set(pod_set.key, ignoring=ledger.kept)
        if placed := fitter.place_exactly([pod for pod, _, _ in going], real, targets):
            self._admitter.promise(pod_set.key, placed, now)
        return self._read(pod_set.key), {pod.key: _MOVING for pod, _, node in claimed if not node}

    def _without_setbacks(self, pod_set: PodSet, moving: dict[str, Verdict], others: dict[str, Verdict]) -> PodSet:
        """The set without the pods that may not be planned now, whose verdicts go into `others`."""
        self._blocked.discard(pod_set.key)
        pods = pod_set.required + pod_set.extras
        found = {pod.key: verdict for pod in pods if (verdict := self.setbacks.against(pod, pod_set))} | moving
        if not found:
            return pod_set
        if not self.ledger.scheduler_checks and any(pod.claims for pod in pods):
            self._blocked.add(pod_set.key)
        if shared := next((found[pod.key] for pod in pod_set.required if pod.key in found), None):
            found = {pod.key: shared for pod in (pod_set.required if pod_set.started else pods)} | found
            pod_set = dataclasses.replace(pod_set, required=(), future=())
        others |= found
        return dataclasses.replace(pod_set, extras=tuple(pod for pod in pod_set.extras if pod.key not in found))

    def _place_level(self, level: list[Waiting], changes: Changes) -> Steps:
        savings = self._savings
        savings.choose(self.parked.values(), level, self._clock())
        barred = {each.key: each for each in level if savings.bars(each)} if savings.saver else {}
        yield from self._place([each for each in level if each.key not in barred], (), changes)
        yield from self._place(list(barred.values()), savings.nodes, changes)

    def _place(self, batch: list[Waiting], barred: Collection[str], changes: Changes) -> Steps:
        # Room that comes free during a cycle is left for the next, in which the parked sets take their turn.
        limits = Limits(barred, self.setbacks.offered, self.ledger.changes.freed if self.parked else ())
        fitter = Fitter(self.ledger, limits)
        placing, reasons = Placing(self.ledger, self._admitter, fitter, self._clock), Reasons(fitter)
        yield from placing.run(batch)
        for each in batch:
            if changes.objects or each.barred != bool(barred) or each.key in placing.tried or not each.told:
                each.barred = bool(barred)
                with Guard(self.ledger, each.key):
                    self._conclude(each, reasons)
                yield None

    def _conclude(self, waiting: Waiting, reasons: Reasons) -> None:
        """Park what is left of the set, and tell its pods why."""
        key, ledger = waiting.key, self.ledger
        real = [pod for pod in waiting.pods if not pod.key.startswith(FUTURE)]
        left = [pod for pod in real if pod.key in ledger.pending and pod.key not in ledger.promises]
        if not left:
            self.parked.pop(key, None)
            self._savings.follow(key, None)
            self._tell(key, waiting.others)
            return
        self.parked[key] = waiting
        if len(left) < len(real):
            ledger.changes.sets.add(key)
        if key not in ledger.changes.sets:
            self._tell(key, waiting.others | reasons.of(waiting))
            waiting.told = True

    def _tell(self, key: str, verdicts: dict[str, Verdict]) -> None:
        before = self.verdicts.pop(key, {})
        if verdicts:
            self.verdicts[key] = verdicts
        for pod_key, verdict in verdicts.items():
            if before.get(pod_key) != verdict:
                self._on_verdict(pod_key)
