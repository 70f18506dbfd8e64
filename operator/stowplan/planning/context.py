"""What a snapshot allows a plan to do: the pods that wait, those that may move, and what their budgets leave."""

from collections import Counter
from collections.abc import Iterator, Sequence
from operator import attrgetter

from msgspec.structs import replace

from stowplan.groups import Catalog
from stowplan.groups.forecast.lifetimes import Lifetimes
from stowplan.groups.prices import node_price
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.planning.settings import PlanSettings
from stowplan.planning.trial import TrialState
from stowplan.state.budgets import spends_budget
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Ban, Movability, Pin
from stowplan.translation import OptionalGroup, by_member, optional_groups_of

_KEY = attrgetter("key")
_HELD = Pin(Ban.MARKED, "it is held in place for now")


class PlanningContext:
    def __init__(self, snapshot: Snapshot, settings: PlanSettings, now: float, catalog: Catalog | None = None) -> None:
        self._settings = settings
        self.catalog = catalog or Catalog.of(snapshot, scheduler_name=settings.scheduler_name)
        policy = self.catalog.policy
        self.move_cost = policy.move_cost if settings.move_cost is None else settings.move_cost
        self.may_preempt = policy.preemption == "Allowed"
        self.lifetimes, self.now = Lifetimes.of(snapshot), now
        self.notes = list(snapshot.notes)
        self.groups = list(self.catalog.groups())
        self.placeholders = {
            pod.key: pod for each in self.groups for pod in each.future if pod.key not in snapshot.pods
        }
        state = ClusterState(snapshot)
        for pod in self.placeholders.values():
            state.add(pod)
        strict = settings.scheduler_name is None
        prices = {name: node_price(node, policy, strict=strict) for name, node in snapshot.nodes.items()}
        self.trial = TrialState(state, prices, self.groups)
        self.held = {key: hold.message for each in self.groups for key, hold in each.held.items()}
        self._optional_groups = [group for each in self.groups for group in optional_groups_of(each, self.catalog)]
        self._optional_groups += self._lone_pods(snapshot)
        self._never_moved = by_member(each for each in self.groups if not each.movable)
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

    def _lone_pods(self, snapshot: Snapshot) -> Iterator[OptionalGroup]:
        for key, pod in snapshot.pods.items():
            if not (pod.pending and self._is_ours(pod)) or key in self.held or key in self.trial.group_of:
                continue
            if nowhere := self.trial.state.why_nowhere(pod):
                self.held[key] = nowhere.text
            elif self.catalog.key_of(pod) == f"Pod/{key}":
                yield OptionalGroup((pod,), (), {key: self.catalog.value(pod)})
            else:
                self.held[key] = f"{self.catalog.key_of(pod).replace('/', ' ', 1)} does not place it"

    def waiting_groups(self) -> list[OptionalGroup]:
        """What waited when the board was last settled: by priority, then the most worth, then the oldest."""
        homes, optional_groups = self.trial.homes, []
        for group in self._optional_groups:
            if group.core[0].key not in homes:
                optional_groups.append(group)
            else:
                optional_groups += [
                    OptionalGroup((pod,), (), group.values) for pod in group.extras if pod.key not in homes
                ]
        return sorted(
            optional_groups, key=lambda each: (-each.priority, -each.worth, each.core[0].created or 0, each.core[0].key)
        )

    def _pin(self, pod: Pod) -> Pin | None:
        return self._hold(pod) or self._movability.why_stay(pod)

    def _hold(self, pod: Pod) -> Pin | None:
        """What keeps a pod that Kubernetes would let move."""
        if not self._is_ours(pod):
            return Pin(Ban.MARKED, f"it belongs to the scheduler {pod.scheduler_name}", subject=pod.scheduler_name)
        if pod.key in self._settings.pinned:
            return _HELD
        if pod_group := self._never_moved.get(pod.key):
            return Pin(Ban.MARKED, f"{pod_group.title} has migration: Never", "allow migration", pod_group.key)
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
        if waiting := [pod for group in self._optional_groups for pod in group.pods if not self.why_stay(pod)]:
            pods = sorted(pods + waiting, key=_KEY)
        return {pod.key: pod for pod in pods}

    def budget_spent_by(self, pod: Pod) -> str | None:
        budgets = self.trial.state.budgets_of(pod)
        return next((each.key for each in budgets if spends_budget(pod, each, self._movability.allowance(each))), None)

    def disruptions_left(self, budget: str) -> int:
        """A move gives its disruption back when the replacement is Ready. An eviction does not."""
        return self._movability.allowance(self.trial.state.objects.budgets[budget]).disruptions - self._evicted[budget]

    def note_evictions(self, victims: Sequence[Pod]) -> None:
        self._victims.update(pod.key for pod in victims)
        self._evicted.update(budget for pod in victims if (budget := self.budget_spent_by(pod)))
        hit = {each.key: each for pod in victims if (each := self.trial.group_of.get(pod.key))}
        for group in list(self._optional_groups) if hit else ():
            if (pod_group := self.trial.group_of.get(group.core[0].key)) and pod_group.key in hit:
                self._optional_groups.remove(group)
                why = f"{pod_group.title} gives up room to a more urgent or valuable set"
                self.held |= {pod.key: why for pod in group.pods}
