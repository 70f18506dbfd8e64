"""A cluster as it would be with the recommended requests, and how a plan lists them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace as changed
from functools import cache
from typing import Any

from msgspec.structs import replace

from stowplan.api.policy import Prices
from stowplan.groups.forecast.sources import use_key
from stowplan.model.constraints import PodConstraints
from stowplan.model.frozen import EMPTY, Resources, share
from stowplan.model.objects import Pod
from stowplan.model.quantity import format_amount
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.whatif.rightsizing import RESOURCES, Recommendation

_NO_SOURCE = "no pod's use is known; add vpa or podmetrics to the dump, or give --prometheus-url"


def resized(snapshot: Snapshot, recommendations: Iterable[Recommendation]) -> Snapshot:
    """A copy in which the pods have been resized where they are, and their templates too."""
    wanted: dict[str, dict[str, Mapping[str, int]]] = defaultdict(dict)
    for each in recommendations:
        if each.requests:
            wanted[each.workload][each.container] = each.requests
    constraints = cache(lambda key, old: _with_requests(old, wanted[key]))

    def resize(pod: Pod) -> Pod:
        key = use_key(snapshot, pod)
        return replace(pod, constraints=constraints(key, pod.constraints)) if key in wanted else pod

    copy = snapshot.copy()
    copy.pods = {key: resize(pod) for key, pod in snapshot.pods.items()}
    copy.workloads = {key: replace(each, template=resize(each.template)) for key, each in snapshot.workloads.items()}
    return copy


def _with_requests(old: PodConstraints, wanted: Mapping[str, Mapping[str, int]]) -> PodConstraints:
    def effective(containers: Iterable[tuple[str, Resources]], resource: str) -> int:
        asked = {name: requests.get(resource, 0) for name, requests in containers}
        sidecars = sum(asked[name] for name in old.sizing.sidecars)
        return max([sum(asked.values()), *(sidecars + init.get(resource, 0) for init, _ in old.sizing.init)])

    new = tuple((name, share({**asked, **wanted.get(name, EMPTY)})) for name, asked in old.containers)
    total = dict(old.requests)
    for name in RESOURCES:
        overhead = max(0, total.get(name, 0) - effective(old.containers, name))
        total[name] = effective(new, name) + overhead
    return replace(old, containers=new, requests=share({name: amount for name, amount in total.items() if amount}))


def freed(each: Recommendation) -> float:
    """What the requests that it gives up cost an hour at the usual rates. It is negative for higher requests."""
    return each.pods * Prices().at_rates({name: each.current.get(name, 0) - new for name, new in each.requests.items()})


def with_recommendations(plan: Plan, snapshot: Snapshot, recommendations: Sequence[Recommendation]) -> Plan:
    """Higher requests come first, and then those that free the most."""
    ranked = sorted(recommendations, key=lambda each: (freed(each) >= 0, -abs(freed(each))))
    changes, sections = [each for each in ranked if each.requests], {}
    left = [(each, name, why) for each in ranked for name, why in each.remarks.items() if name not in each.requests]
    title = f"Recommended requests, which the steps depend on: {len(changes):,}" if changes else "Recommended requests"
    sections[title] = list(map(_line, changes)) or ["None." if snapshot.uses else f"None: {_NO_SOURCE}."]
    if left:
        sections[f"Requests left alone: {len(left):,}"] = [
            f"{_name(each)}: {name}, since {why}" for each, name, why in left
        ]
    details = {
        "requests": list(map(_entry, changes)),
        "requestsLeftAlone": [
            {"workload": each.workload, "container": each.container, "resource": name, "reason": why}
            for each, name, why in left
        ],
    }
    unseen = {"HorizontalPodAutoscaler": snapshot.horizontal_autoscalers, "LimitRange": snapshot.limit_ranges}
    notes = list(plan.notes)
    if changes and (kinds := [kind for kind, found in unseen.items() if not found]):
        notes.insert(0, f"The requests assume that there is no {' or '.join(kinds)}. A dump needs hpa and limitranges.")
    return changed(plan, sections=sections | plan.sections, details=plan.details | details, notes=notes)


def _name(each: Recommendation) -> str:
    return f"{each.workload} {each.container}"


def _line(each: Recommendation) -> str:
    parts = [
        f"{name} {format_amount(name, each.current[name]) if name in each.current else 'none'} -> "
        + format_amount(name, amount)
        + (f" ({each.remarks[name]})" if name in each.remarks else "")
        for name, amount in each.requests.items()
    ]
    return f"{_name(each)}: {', '.join(parts)}{'; its VerticalPodAutoscaler sets them' * each.by_autoscaler}"


def _entry(each: Recommendation) -> dict[str, Any]:
    return {
        "workload": each.workload,
        "container": each.container,
        **quantities(each.requests),
        "current": quantities(each.current),
        "pods": each.pods,
        "source": each.source,
        "remarks": {name: remark for name, remark in each.remarks.items() if name in each.requests},
    }


def quantities(amounts: Mapping[str, int]) -> dict[str, str]:
    return {name: format_amount(name, amounts[name]) for name in RESOURCES if name in amounts}
