"""Splits the possible saving into packing, requests and node types, in all and by namespace."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from stowplan.model.money import monthly
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.step import Bind, Move
from stowplan.planning.settings import PlanSettings
from stowplan.whatif.resizing import freed, resized
from stowplan.whatif.rightsizing import Recommendation

_SHARE_FOR_REQUESTS = 0.25  # of the plan's own time limit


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
    if settings.iterations is None or settings.time_limit is not None:  # A repeatable one must equal the flag's.
        layout = {step.pod: step.target for step in plan.steps if isinstance(step, Bind | Move)}
        settings = replace(settings, time_limit=_SHARE_FOR_REQUESTS * seconds, start=layout)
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

    def further(saving: float | None, flag: str, if_unknown: str) -> str:
        if saving is None:
            return f"not known: {if_unknown}"
        amount = monthly(abs(saving), plan.currency)
        if saving < 0:
            return f"none, since the pods need higher ones, at about {amount} a month: {flag}"
        return f"about {amount} a month more: {flag}" if saving > 1e-9 else f"none found: {flag}"

    lines = [
        f"by packing{' and node types' * bought}: {monthly(packing, plan.currency)} a month: this plan",
        "by requests: " + further(requests, "--rightsize", "--rightsize needs --prometheus-url, or vpa in the dump"),
        "by node types: " + further(types, "--instance-types builtin", "give --instance-types a price list"),
    ]
    lines = [line.replace(":", ",", 1) for line in lines[: 2 if bought else 3]]
    return replace(plan, headlines=plan.headlines | {"Saving": lines}, details=plan.details | {"savings": document})


def _shares(saving: float | None, weights: Mapping[str, float]) -> dict[str, float]:
    total = sum(weights.values())
    return {name: round(saving * part / total, 9) for name, part in weights.items() if part} if saving else {}
