"""Splits the possible saving into packing, requests and node types, in all and by namespace."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from stowplan.model.money import monthly
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.step import targets_of
from stowplan.planning.settings import PlanSettings
from stowplan.whatif.resizing import freed, resized
from stowplan.whatif.rightsizing import Recommendation

_SHARE_FOR_REQUESTS = 0.25  # of the plan's own time limit
_NEEDS_HISTORY = "--rightsize needs --prometheus-url, or vpa in the dump"
_NEEDS_TYPES = "--instance-types needs a price list"


def saving_by_requests(
    plan: Plan,
    snapshot: Snapshot,
    recommendations: Sequence[Recommendation],
    replan: Callable[[Snapshot, PlanSettings], Plan],
    settings: PlanSettings,
    seconds: float,
) -> float | None:
    """By a short plan with the recommended requests. It is negative if they take more nodes."""
    if not any(each.requests for each in recommendations):
        return 0.0 if any(use.long_history for use in snapshot.uses.values()) else None
    layout = targets_of(plan.steps)
    settings = settings.for_cost_only(_SHARE_FOR_REQUESTS * seconds, layout)
    return plan.cost_after - replan(resized(snapshot, recommendations), settings).cost_after


def with_split(
    plan: Plan, requests: float | None, types: float | None, recommendations: Sequence[Recommendation], *, bought: bool
) -> Plan:
    """The plan has its `costByNamespace`. `bought` says that it has chosen among instance types already."""
    packing = max(0.0, plan.cost_before - plan.cost_after)
    costs, given_up = plan.details["costByNamespace"]["namespaces"], Counter[str]()
    for each in recommendations:
        given_up[each.workload.split("/")[1]] += freed(each)  # type: ignore[assignment]
    sign = -1 if (requests or 0) < 0 else 1
    parts = {
        "packing": (packing, None, {name: each["before"] for name, each in costs.items()}),
        "requests": (requests, "--rightsize", {name: max(0, sign * amount) for name, amount in given_up.items()}),
        "nodeTypes": (types, "--instance-types builtin", {name: each["after"] for name, each in costs.items()}),
    }
    document = {
        name: {"hourlySaving": saving and round(saving, 9), "flag": flag, "namespaces": _shares(saving, weights)}
        for name, (saving, flag, weights) in parts.items()
    }

    def further(saving: float | None, about: str, flag: str, needs: str) -> str:
        if saving is None:
            return f"not known, since {needs}"
        amount = monthly(abs(saving), plan.currency)
        if saving < 0:
            return f"none, since the pods need higher ones, which cost about {amount} a month with {flag}"
        return f"{about} {amount} a month more with {flag}" if saving > 1e-9 else f"none found with {flag}"

    lines = [
        f"Packing{' and node types' * bought}: {monthly(packing, plan.currency)} a month with this plan.",
        f"Requests: {further(requests, 'about', '--rightsize', _NEEDS_HISTORY)}.",
    ]
    if not bought:
        lines.append(f"Node types: {further(types, 'up to about', '--instance-types builtin', _NEEDS_TYPES)}.")
    return replace(plan, headlines=plan.headlines | {"Saving": lines}, details=plan.details | {"savings": document})


def _shares(saving: float | None, weights: Mapping[str, float]) -> dict[str, float]:
    total = sum(weights.values())
    return {name: round(saving * part / total, 9) for name, part in weights.items() if part} if saving else {}
