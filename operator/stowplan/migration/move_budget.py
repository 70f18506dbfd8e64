"""Plans within the policy's limit on moves. The first moves of a long plan save far less than the best few moves do."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from itertools import takewhile

from stowplan.api.policy import MigrationPolicy, Window
from stowplan.migration.limits import within_hours
from stowplan.plan.plan import Plan
from stowplan.plan.step import Move, Release


def move_budget(policy: MigrationPolicy, now: float) -> int | None:
    """The moves that the policy lets start in an hour if it has no window, and else in its shortest window.

    A plan that starts at once has only what is left of the window that is open, if that is less.
    """
    if policy.max_moves_per_hour is None:
        return None
    hours = min(map(_hours, policy.hours), default=1)
    if policy.mode == "Automatic" and within_hours(policy, now):
        hours = next((hour for hour in range(1, hours) if not within_hours(policy, now + 3600 * hour)), hours)
    return policy.max_moves_per_hour * hours


def _hours(window: Window) -> int:
    """The hourly limit can be used up in any part of an hour, so that counts as a whole one."""
    start, end = (datetime.strptime(each, "%H:%M") for each in (window.start, window.end))
    return math.ceil((end - start).seconds / 3600) or 24


def within_budget(whole: Plan, policy: MigrationPolicy, now: float, plan_with: Callable[[int], Plan]) -> Plan:
    """The plan that saves most within the budget, with the outlook and the bound of the `whole` one.

    If the budget is too small to empty any node, the plan gets the moves that the whole one needs for its first.
    """
    if (budget := move_budget(policy, now)) is None:
        return whole
    first_steps = takewhile(lambda step: not isinstance(step, Release), whole.steps)
    for limit in sorted({budget, max(budget, sum(isinstance(step, Move) for step in first_steps))}):
        if limit < whole.count(Move) and (plan := plan_with(limit)).count(Release):
            return replace(plan, lower_bound=whole.lower_bound, max_moves=None, sequel=whole.outlook)
    return whole
