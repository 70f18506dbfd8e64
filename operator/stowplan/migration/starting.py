"""Decides which steps of a plan may start now, beside those under way."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from stowplan.api.plan import StepSpec
from stowplan.migration import eligibility
from stowplan.migration.checks import Checks
from stowplan.migration.move import Move
from stowplan.migration.progress import PlanProgress
from stowplan.model.objects import Pod
from stowplan.state import budgets

# Bounds the work of a round, however long the plan.
_LOOK_AHEAD = 100


@dataclass(frozen=True, slots=True)
class Readiness:
    """The step may start unless there is an obstacle. `pod` is None if it has gone, and the step is moot."""

    index: int
    pod: Pod | None
    surge: bool = False
    obstacle: str | None = None
    slow: bool = False
    """Whether the obstacle is one that passes by itself, but may take minutes."""


def verdicts(checks: Checks, progress: PlanProgress, moves: Collection[Move]) -> Iterator[Readiness]:
    """On the moves and evictions that wait for no other step. `moves` may grow between two verdicts."""
    earlier = [move.model for move in moves if move.model]
    for index, step, independent in progress.independent():
        if step.source is None or any(move.record.step == index for move in moves):
            continue
        pod = checks.live(progress.pod_key(step))
        if independent and not (pod and any(checks.are_entangled(pod, other) for other in earlier)):
            yield _verdict(checks, index, step, pod, moves) if pod else Readiness(index, None)
        earlier += [pod] if pod else []
        if len(earlier) > _LOOK_AHEAD + len(moves):
            return


def _verdict(checks: Checks, index: int, step: StepSpec, pod: Pod, moves: Collection[Move]) -> Readiness:
    if step.to is None:
        return Readiness(index, pod, obstacle=_spent_budget(checks, pod, moves))
    objects = checks.state.objects
    own = eligibility.workload_id(objects, pod)
    alongside = [move for move in moves if move.model and eligibility.workload_id(objects, move.model) == own]
    # Without a budget to say how many may be down, one at a time. Two on one target could not be told apart.
    if alongside and (not checks.state.budgets_of(pod) or any(move.step.to == step.to for move in alongside)):
        return Readiness(index, pod, obstacle="another pod of its workload is moving")
    surge = eligibility.can_surge(objects, pod, checks.group_of(pod), checks.catalog.policy.migration)
    if not surge and (obstacle := _spent_budget(checks, pod, moves)):
        return Readiness(index, pod, obstacle=obstacle)
    if not eligibility.is_settled(checks.siblings(pod)):
        return Readiness(index, pod, obstacle="its workload is being updated, or has pods that wait")
    with checks.state.without(*checks.bystanders):
        reason = checks.why_no_room(pod, step.to)
    if reason is None:
        return Readiness(index, pod, surge)
    slow = any(other.terminating for other in checks.state.pods_on(step.to))
    return Readiness(index, pod, obstacle=f"{step.to} cannot take it: {reason}", slow=slow)


def _spent_budget(checks: Checks, pod: Pod, moves: Collection[Move]) -> str | None:
    for budget in checks.state.budgets_of(pod):
        allowed = checks.movability.allowance(budget)
        assumed = sum(
            1 for move in moves if move.model and not move.begun and budget in checks.state.budgets_of(move.model)
        )
        if allowed.disruptions <= assumed and budgets.spends_budget(pod, budget, allowed):
            return f"the PodDisruptionBudget {budget.key} allows no disruption"
    return None
