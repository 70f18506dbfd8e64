"""Adds to a plan what the operator can save in a cluster where only some namespaces are adopted."""

import time
from collections.abc import Callable
from dataclasses import replace

import msgspec

from stowplan.api.plan import NamespaceSaving
from stowplan.groups.adoption import AdoptionScope
from stowplan.model.money import monthly
from stowplan.model.snapshot import Snapshot
from stowplan.model.words import counted
from stowplan.plan.plan import Plan
from stowplan.planning.pilot import adoption_savings
from stowplan.planning.settings import PlanSettings


def with_adoption(
    plan: Plan,
    snapshot: Snapshot,
    planner: Callable[[Snapshot, PlanSettings], Plan],
    settings: PlanSettings,
    stopped: Callable[[], bool],
) -> Plan:
    """A dump does not show the chart's values, so only labels count, and the scheduler has its usual name."""
    scope = AdoptionScope("labelled")
    adopted = [
        msgspec.structs.replace(each, adopted=level)
        for each in snapshot.namespaces.values()
        if (level := scope.level(each))
    ]
    if not adopted or stopped():
        return plan
    snapshot = snapshot.copy()
    snapshot.namespaces |= {each.key: each for each in adopted}
    found = adoption_savings(snapshot, replace(settings, scheduler_name="stowplan"), planner, time.monotonic, stopped)
    if found is None or stopped():
        return plan
    now, more = (monthly(each, plan.currency) for each in (found.hourly_saving, found.all_namespaces))
    lines = [
        f"With {counted(len(adopted), 'namespace')} adopted, the operator can save about {now} a month.",
        f"Adopting all the others adds about {more}. Each one alone adds:",
        *(_line(each, plan.currency) for each in found.namespaces),
    ]
    sections, details = plan.sections | {"Adoption": lines}, plan.details | {"adoption": found.to_json()}
    return replace(plan, sections=sections, details=details)


def _line(namespace: NamespaceSaving, currency: str) -> str:
    saving = namespace.hourly_saving
    words = "not worked out in the time" if saving is None else monthly(saving, currency) if saving else "nothing"
    return f"  {namespace.name} ({counted(namespace.pods, 'pod')}): {words}"
