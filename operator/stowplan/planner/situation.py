"""What a snapshot allows a plan to do: the pods that wait, those that may move, and what their budgets leave."""

from collections import Counter
from collections.abc import Iterator, Sequence
from operator import attrgetter

from msgspec.structs import replace

from stowplan.cluster.budgets import spends_budget
from stowplan.cluster.movability import Ban, Movability, Pin
from stowplan.cluster.objects import Pod
from stowplan.cluster.snapshot import Snapshot
from stowplan.cluster.state import ClusterState
from stowplan.planner.board import Board
from stowplan.planner.settings import Settings
from stowplan.services.forecast.lifetimes import Lifetimes
from stowplan.services.prices import node_price
from stowplan.services.sets import Catalog
from stowplan.services.translation import Offer, by_member, offers_of

_KEY = attrgetter("key")
_HELD = Pin(Ban.MARKED, "it is held in place for now")


class Situation:
    def __init__(self, snapshot: Snapshot, settings: Settings, now: float, catalog: Catalog | None = None) -> None:
        self._settings = settings
        self.catalog = catalog or Catalog.of(snapshot, scheduler_name=settings.scheduler_name)
        policy = self.catalog.policy
        self.move_cost = policy.move_cost if settings.move_cost is None else settings.move_cost
        self.may_preempt = policy.preemption == "Allowed"
        self.lifetimes, self.now = Lifetimes.of(snapshot), now
        self.notes = list(snapshot.notes)
        self.sets = list(self.catalog.groups())
        self.stand_ins = {pod.key: pod for each in self.sets for pod in each.future if pod.key not in snapshot.pods}
        state = ClusterState(snapshot)
        for pod in self.stand_ins.values():
            state.add(pod)
        strict = settings.scheduler_name is None
        prices = {name: node_price(node, policy, strict=strict) for name, node in snapshot.nodes.items()}
        self.board = Board(state, prices, self.sets)
        self.held = {key: hold.message for each in self.sets for key, hold in each.held.items()}
        self._offers = [offer for each in self.sets for offer in offers_of(each, self.catalog)]
        self._offers += self._lone_offers(snapshot)
        self._never_moved = by_member(each for each in self.sets if not each.movable)
        self._movability = Movability(state, now)
        self._victims: set[str] = set()
        self._evicted: Counter[str] = Counter()  # by budget
        self.pins: dict[str, Pin] = {}
        self.ever_movable: list[Pod] = []
        running = [pod for pod in snapshot.pods.values() if pod.node_name in snapshot.nodes and not pod.finished]
        for pod, ban in self._movability.why_each_stays(sorted(running, key=_KEY)):
            if pin := self._hold(pod) or ban:
                self.pins[pod.key] = pin
            else:
                self.ever_movable.append(pod)

    def _is_ours(self, pod: Pod) -> bool:
        return self._settings.scheduler_name in (None, pod.scheduler_name)

    def _lone_offers(self, snapshot: Snapshot) -> Iterator[Offer]:
        for key, pod in snapshot.pods.items():
            if not (pod.pending and self._is_ours(pod)) or key in self.held or key in self.board.set_of:
                continue
            if nowhere := self.board.state.why_nowhere(pod):
                self.held[key] = nowhere.text
            elif self.catalog.key_of(pod) == f"Pod/{key}":
                yield Offer((pod,), (), {key: self.catalog.value(pod)})
            else:
                self.held[key] = f"{self.catalog.key_of(pod).replace('/', ' ', 1)} does not place it"

    def open_offers(self) -> list[Offer]:
        """What waited when the board was last settled: by priority, then the most worth, then the oldest."""
        homes, offers = self.board.homes, []
        for offer in self._offers:
            if offer.core[0].key not in homes:
                offers.append(offer)
            else:
                offers += [Offer((pod,), (), offer.values) for pod in offer.extras if pod.key not in homes]
        return sorted(
            offers, key=lambda each: (-each.priority, -each.worth, each.core[0].created or 0, each.core[0].key)
        )

    def _pin(self, pod: Pod) -> Pin | None:
        return self._hold(pod) or self._movability.why_stay(pod)

    def _hold(self, pod: Pod) -> Pin | None:
        """What keeps a pod that Kubernetes would let move."""
        if not self._is_ours(pod):
            return Pin(Ban.MARKED, f"it belongs to the scheduler {pod.scheduler_name}", subject=pod.scheduler_name)
        if pod.key in self._settings.pinned:
            return _HELD
        if pod_set := self._never_moved.get(pod.key):
            return Pin(Ban.MARKED, f"{pod_set.title} has migration: Never", "allow migration", pod_set.key)
        return None

    def why_stay(self, pod: Pod) -> Pin | None:
        """A waiting pod is judged as it will be once it runs."""
        pin = self.pins.get(pod.key) if pod.node_name else self._pin(replace(pod, phase="Running", ready=True))
        if (
            pin is None
            and self._evicted
            and (budget := self.budget_spent_by(pod))
            and self.disruptions_left(budget) <= 0
        ):
            return Pin(Ban.BUDGET, f"this plan's evictions use up the PodDisruptionBudget {budget}", subject=budget)
        return pin

    def all_pins(self, pod: Pod) -> list[Pin]:
        first = self._pin(pod)
        return list(dict.fromkeys([first, *self._movability.pins(pod)])) if first else []

    def movable(self) -> dict[str, Pod]:
        pods = self.ever_movable
        if self._victims:
            pods = [pod for pod in pods if pod.key not in self._victims and not self.why_stay(pod)]
        if waiting := [pod for offer in self._offers for pod in offer.pods if not self.why_stay(pod)]:
            pods = sorted(pods + waiting, key=_KEY)
        return {pod.key: pod for pod in pods}

    def budget_spent_by(self, pod: Pod) -> str | None:
        budgets = self.board.state.budgets_of(pod)
        return next((each.key for each in budgets if spends_budget(pod, each, self._movability.allowance(each))), None)

    def disruptions_left(self, budget: str) -> int:
        """A move gives its disruption back when the replacement is Ready. An eviction does not."""
        return self._movability.allowance(self.board.state.objects.budgets[budget]).disruptions - self._evicted[budget]

    def note_evictions(self, victims: Sequence[Pod]) -> None:
        self._victims.update(pod.key for pod in victims)
        self._evicted.update(budget for pod in victims if (budget := self.budget_spent_by(pod)))
        hit = {each.key: each for pod in victims if (each := self.board.set_of.get(pod.key))}
        for offer in list(self._offers) if hit else ():
            if (pod_set := self.board.set_of.get(offer.core[0].key)) and pod_set.key in hit:
                self._offers.remove(offer)
                why = f"{pod_set.title} gives up room to a more urgent or valuable set"
                self.held |= {pod.key: why for pod in offer.pods}
