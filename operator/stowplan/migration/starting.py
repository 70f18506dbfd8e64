"""Decides which steps of a plan may start now, beside those under way."""

from collections.abc import Iterator, Set
from typing import NamedTuple

from stowplan.migration.actions.bind import PlanReservations
from stowplan.migration.actions.evict import EvictAction
from stowplan.migration.progress import PlanProgress
from stowplan.migration.workloads import is_settled, live_pod, siblings, why_not_spare, workload_id
from stowplan.model.objects import Pod
from stowplan.plan.step import Bind, Evict, Move
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from stowplan.state.surge import can_surge

# Only so many steps are considered at a time, however long the plan.
_LOOK_AHEAD = 100


class Obstacle(NamedTuple):
    text: str
    slow: bool = False  # it passes by itself, but may take minutes


class Starter:
    """Picks the steps to start. It remembers what budgets allow, so make one for each look at the cluster.

    `actions` are the steps under way, and may grow meanwhile. `proven` are the workloads with a finished move.
    """

    def __init__(
        self, state: ClusterState, actions: list[EvictAction], binds: PlanReservations, proven: Set[str], now: float
    ) -> None:
        self._state, self._actions, self._binds, self._movability = state, actions, binds, Movability(state, now)
        self._proven = proven

    def due(self, progress: PlanProgress) -> Iterator[tuple[int, Move | Evict, Pod | None]]:
        """The moves and evictions that wait for no other step, each with its pod unless that has gone."""
        state, looked_at = self._state, 0
        earlier = {tie for action in self._actions if action.model for tie in state.ties(action.model)}
        for index, step, independent in progress.independent():
            if isinstance(step, Bind) or any(action.record.step == index for action in self._actions):
                continue
            pod = live_pod(state, progress.pod_key(step))
            ties = state.ties(pod) if pod else []
            if independent and earlier.isdisjoint(ties):
                yield index, step, pod
            earlier.update(ties)
            if (looked_at := looked_at + 1) > _LOOK_AHEAD:
                return

    def obstacle(self, step: Move | Evict, pod: Pod) -> Obstacle | None:
        if isinstance(step, Evict):
            return self._spent_budget(pod)
        state, own = self._state, workload_id(self._state.objects, pod)
        moving = [each for each in self._actions if each.workload == own]
        # Several at a time need a budget to say how many, and a first replacement that has become Ready.
        # Two replacements on one node could not be told apart.
        in_parallel = own in self._proven and state.budgets_of(pod)
        if moving and (not in_parallel or any(each.step.target == step.target for each in moving)):
            return Obstacle("another pod of its workload is moving")
        if not can_surge(state, pod) and (spent := self._spent_budget(pod)):
            return spent
        if not is_settled(siblings(state, pod)):
            return Obstacle("its workload is being updated, or has pods that wait")
        down, leaving = sum(each.is_down for each in moving), sum(not each.begun for each in moving)
        if reason := why_not_spare(state, pod, down=down, leaving=leaving):
            return Obstacle(reason)
        with state.without(*self._binds.placeholders):
            refusal = state.why_not(pod, step.target)
        slow = any(other.terminating for other in state.pods_on(step.target))
        return Obstacle(f"{step.target} cannot take it: {refusal.text}", slow) if refusal else None

    def _spent_budget(self, pod: Pod) -> Obstacle | None:
        if (budget := self._movability.budget_spent_by(pod)) is None:
            return None
        about_to_go = (each.model for each in self._actions if each.model and not each.begun)
        if self._movability.disruptions_left(budget) > sum(budget in self._state.budgets_of(p) for p in about_to_go):
            return None
        return Obstacle(f"the PodDisruptionBudget {budget.key} allows no disruption")
