"""Finds what lifting each cause of pinned pods would save, by planning again as if it were lifted."""

import time
from collections.abc import Callable
from dataclasses import replace

from stowplan.plan.pinned import CAUSES, PinnedPods
from stowplan.plan.plan import Plan
from stowplan.plan.step import targets_of
from stowplan.planning.settings import PlanSettings

_SHARE_FOR_A_FLAG, _SHARE_FOR_ANOTHER_CAUSE, _SHARE_IN_ALL = 0.25, 0.1, 0.5  # of the plan's own time limit


def with_savings(
    plan: Plan,
    replan: Callable[[PlanSettings], Plan],
    settings: PlanSettings,
    seconds: float,
    stopped: Callable[[], bool],
) -> Plan:
    """Flags come first. Causes that are left when the time is up get no figure."""
    deadline = time.monotonic() + _SHARE_IN_ALL * seconds
    repeatable = settings.is_repeatable
    # A short search gets further from the plan's own result.
    layout = targets_of(plan.steps)
    found: list[PinnedPods] = []
    for group in sorted(plan.pinned, key=lambda each: (not each.is_flag, len(each.bans), -each.nodes)):
        in_time = not stopped() and (repeatable or group.is_flag or time.monotonic() < deadline)
        if in_time and all(CAUSES[ban].liftable for ban in group.bans):
            share = _SHARE_FOR_A_FLAG if group.is_flag else _SHARE_FOR_ANOTHER_CAUSE
            effort = settings.for_cost_only(share * seconds, layout)
            other = replan(replace(effort, lifted=group.bans)) if group.nodes else plan
            group = group if stopped() else replace(group, hourly_saving=_saving(plan, other))
        apart = sum(each.hourly_saving or 0 for each in found if each.bans[0] in group.bans)
        if len(group.bans) == 1 or (group.hourly_saving or 0) > apart + 1e-9:
            found.append(group)
    return replace(plan, pinned=sorted(found, key=lambda each: (-(each.hourly_saving or 0), -each.pods)))


def _saving(plan: Plan, other: Plan) -> float:
    return round(max(0.0, plan.cost_after - other.cost_after), 9) if len(other.unplaced) <= len(plan.unplaced) else 0.0
