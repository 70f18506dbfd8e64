"""What a snapshot allows a plan to do: which pods wait, and which may move."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

from stowplan.groups import Catalog
from stowplan.groups.forecast.lifetimes import Lifetimes
from stowplan.groups.pod_group import lone_key
from stowplan.groups.prices import check_prices, move_cost
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.planning.autoscalers import competing_pools
from stowplan.planning.postponing import postponed
from stowplan.planning.settings import PlanSettings
from stowplan.planning.trial import TrialState
from stowplan.planning.unreached import UnreachedLayouts
from stowplan.state.cluster_state import ClusterState
from stowplan.state.gathering import has_topology
from stowplan.state.movability import Movability
from stowplan.state.pins import Ban, Pin
from stowplan.translation.task import OptionalGroup, optional_groups_of

_KEY = attrgetter("key")
_AGAINST_MOVES = (Ban.ONE_SHOT, Ban.GANG, Ban.ENDING, Ban.AT_RISK)
_HELD = Pin(Ban.MARKED, "it is held in place for now")


class PlanningContext:
    """A snapshot read for planning: its TrialState, its waiting pods as optional groups, and why pods must stay."""

    def __init__(self, snapshot: Snapshot, settings: PlanSettings, now: float, catalog: Catalog | None = None) -> None:
        self._settings = settings
        self.catalog = catalog or Catalog.of(snapshot, scheduler_name=settings.scheduler_name)
        self.lifetimes, self.now = Lifetimes.of(snapshot), now
        self.notes = [*competing_pools(snapshot).values(), *snapshot.notes]
        self.groups = list(self.catalog.groups())
        if (
            settings.scheduler_name
        ):  # The operator keeps room for a started gang's future pods, but moves none for them.
            self.groups = [
                replace(each, future=()) if each.future and not each.required else each for each in self.groups
            ]
        futures = (pod for each in self.groups for pod in each.future)
        self.placeholders = {pod.key: pod for pod in futures if pod.key not in snapshot.pods}
        state = ClusterState(snapshot, self.catalog)
        for pod in self.placeholders.values():
            state.add(pod)
        if settings.scheduler_name is None:
            check_prices(snapshot.nodes.values())
        self.trial = TrialState(state, self.groups)
        usual_cost = move_cost(self.catalog.policy, self.trial.price[self.trial.paid].tolist())
        self.move_cost = usual_cost if settings.move_cost is None else settings.move_cost
        self.unreached = UnreachedLayouts(self.trial, self.move_cost)
        self.held = {key: hold.message for each in self.groups for key, hold in each.held.items()}
        self._optional = [group for each in self.groups for group in optional_groups_of(each, state.value)]
        self._optional += self._lone_pods(snapshot)
        self.movability = self.new_movability()
        self._victims: set[str] = set()
        self.pins: dict[str, Pin] = {}
        self.ever_movable: list[Pod] = []
        running = [pod for pod in snapshot.pods.values() if pod.node_name in snapshot.nodes and not pod.finished]
        later = dict(postponed(running, self.lifetimes, self.catalog, now))
        for pod, ban in self.movability.why_each_stays(sorted(running, key=_KEY)):
            if pin := ban or later.get(pod.key) or (_HELD if pod.key in settings.pinned else None):
                self.pins[pod.key] = pin
            else:
                self.ever_movable.append(pod)
        self.kept_nodes = {name for name, node in snapshot.nodes.items() if self.movability.keeps_arrivals(node)}

    def new_movability(self) -> Movability:
        return Movability(
            self.trial.state, self.now, start_first=self._settings.start_first, lifted=self._settings.lifted
        )

    def _lone_pods(self, snapshot: Snapshot) -> Iterator[OptionalGroup]:
        for key, pod in snapshot.pods.items():
            if not (pod.pending and self.catalog.is_ours(pod)) or key in self.held or key in self.trial.group_of:
                continue
            if nowhere := self.trial.state.why_nowhere(pod):
                self.held[key] = nowhere.text
            elif self.catalog.key_of(pod) == lone_key(pod):
                yield OptionalGroup((pod,), (), {key: self.trial.state.value(pod)})
            else:
                self.held[key] = f"{self.catalog.key_of(pod).replace('/', ' ', 1)} does not place it"

    def waiting_groups(self) -> list[OptionalGroup]:
        """What waited when the trial was last settled: by priority, then the most worth, then the oldest."""
        homes, found = self.trial.homes, []
        for group in self._optional:
            if group.core[0].key not in homes:
                found.append(group)
            else:
                found += [OptionalGroup((pod,), (), group.values) for pod in group.extras if pod.key not in homes]
        return sorted(found, key=lambda one: (-one.priority, -one.worth, one.core[0].created or 0, one.core[0].key))

    def cost_of_moving(self, pods: Iterable[Pod]) -> float:
        return self.move_cost * sum(pod.move_weight for pod in pods)

    def why_stay(self, pod: Pod) -> Pin | None:
        return self.pins.get(pod.key) or (_HELD if pod.key in self._settings.pinned else self.movability.why_stay(pod))

    def movable(self) -> dict[str, Pod]:
        """The pods that the next pass may move, those that wait included."""
        pods, homes = self.ever_movable, self.trial.homes
        if self._victims:
            pods = [pod for pod in pods if pod.key not in self._victims and not self.why_stay(pod)]
        elif self.kept_nodes:
            pods = [pod for pod in pods if homes.get(pod.key) not in self.kept_nodes]
        free = (group for group in self._optional if not has_topology(self.trial.state, group.pods))
        if waiting := [pod for group in free for pod in group.pods if not self.why_stay(pod)]:
            pods = sorted(pods + waiting, key=_KEY)
        return {pod.key: pod for pod in pods}

    def only_evictable(self) -> list[Pod]:
        """The running pods that may be victims of preemption, although they may not move."""
        pods = (self.trial.state.pods[key] for key, pin in self.pins.items() if pin.ban in _AGAINST_MOVES)
        free = (pod for pod in pods if pod.key in self.trial.homes and pod.key not in self._settings.pinned)
        return [pod for pod in free if not self.movability.why_stay(pod, evicting=True)]

    def note_evictions(self, victims: Sequence[Pod]) -> None:
        for pod in victims:
            self._victims.add(pod.key)
            self.movability.note_eviction(pod)
        hit = {each.key for pod in victims if (each := self.trial.group_of.get(pod.key))}
        for group in list(self._optional) if hit else ():
            if (pod_group := self.trial.group_of.get(group.core[0].key)) and pod_group.key in hit:
                self._optional.remove(group)
                why = f"{pod_group.title} gives up room to a more urgent or valuable set"
                self.held |= {pod.key: why for pod in group.pods}
