"""Each service's day curves: as it declares them, or as its status says they were learned."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from msgspec.structs import replace

from stowplan.api import ElasticService
from stowplan.api.demand import Demand, DemandPolicy
from stowplan.api.service import Component
from stowplan.groups.definitions import of_service
from stowplan.model.frozen import share
from stowplan.model.indexes import SelectorIndex
from stowplan.model.objects import HOURS, DayCurves, Pod
from stowplan.model.quantity import parse_amount
from stowplan.model.replicas import replicas
from stowplan.model.snapshot import Snapshot

_DEFAULT_POLICY = DemandPolicy()
_MOST_REMEMBERED = 4096


def declared(demand: Demand) -> tuple[int, ...] | None:
    """The highest demand within each hour, in millicores."""
    if demand.curve is not None:
        points = [parse_amount("cpu", each) for each in demand.curve]
        spans = [(hour * len(points) // HOURS, -(-(hour + 1) * len(points) // HOURS)) for hour in range(HOURS)]
        return tuple(max(points[first:last]) for first, last in spans)
    if demand.mean is None:
        return None
    mean, amplitude = parse_amount("cpu", demand.mean), parse_amount("cpu", demand.amplitude or 0)
    from_middle = [abs((hour + 0.5 - (demand.peak_hour or 0) + 12) % HOURS - 12) for hour in range(HOURS)]
    waves = [amplitude * math.cos(2 * math.pi * max(0, hours - 0.5) / HOURS) for hours in from_middle]
    return tuple(max(0, math.ceil(round(mean + wave, 6))) for wave in waves)


def _curve(service: ElasticService, component: Component) -> tuple[int, ...] | None:
    if component.demand is None or not component.demand.learned:
        return declared(component.demand) if component.demand else None
    entries = (each for each in service.status.demand if each.name == component.name and each.source != "Declared")
    return next((tuple(each.millicores) for each in entries if each.millicores), None)


def day_curves(service: ElasticService, policy: DemandPolicy = _DEFAULT_POLICY) -> DayCurves | None:
    """The record for ClusterState, keyed `namespace/name`; None if all of the service's pods count their requests."""
    curves = [_curve(service, component) for component in service.spec.components]
    if not any(curves):
        return None
    selectors = [part.selector for part in of_service(service).parts]
    caps = (
        None if each.demand and each.demand.learned else policy.max_times_request for each in service.spec.components
    )
    return DayCurves(
        service.key, service.key.partition("/")[0], tuple(zip(selectors, curves, strict=True)), tuple(caps)
    )


class ServiceCurves:
    """Finds a pod's curve among those of all services. It is false while there are none."""

    def __init__(self) -> None:
        self._services: dict[str, DayCurves] = {}
        self._selectors: SelectorIndex[tuple[str, int]] = SelectorIndex()
        self._remembered: dict[object, tuple[int, ...] | None] = {}

    def __bool__(self) -> bool:
        return bool(self._services)

    def put(self, key: str, curves: DayCurves | None) -> None:
        self._remembered.clear()
        for position in range(len(self._services.pop(key).parts) if key in self._services else 0):
            self._selectors.discard((key, position))
        if curves:
            self._services[key] = curves
            for position, (selector, _) in enumerate(curves.parts):
                self._selectors.add((key, position), selector, [curves.namespace])

    def of(self, pod: Pod) -> tuple[int, ...] | None:
        """The pod's millicores in each hour, if it has a curve. Where several services select it, the highest."""
        if not self._services:
            return None
        kind = pod.namespace, pod.labels, pod.requests.get("cpu", 0)
        if kind not in self._remembered:
            if len(self._remembered) > _MOST_REMEMBERED:
                self._remembered.clear()
            self._remembered[kind] = self._find(pod)
        return self._remembered[kind]

    def _find(self, pod: Pod) -> tuple[int, ...] | None:
        found: dict[str, tuple[int, ...] | None] = {}
        for key, position in sorted(self._selectors.candidates(pod)):
            selector, curve = self._services[key].parts[position]
            if key not in found and selector.matches(pod.labels):
                cap = self._services[key].caps[position]
                found[key] = _capped(curve, int(cap * (pod.requests.get("cpu") or 1))) if curve and cap else curve
        curves = {curve for curve in found.values() if curve}
        return tuple(map(max, *curves)) if len(curves) > 1 else next(iter(curves), None)


@lru_cache(maxsize=1024)
def _capped(curve: tuple[int, ...], most: int) -> tuple[int, ...]:
    return tuple(min(demand, most) for demand in curve)


def why_capped(service: ElasticService, pods: Iterable[Pod], policy: DemandPolicy) -> str | None:
    """Names a component whose declared demand does not count in full for one of these pods."""
    peaks = {
        each.name: max(curve) for each in service.spec.components if each.demand and (curve := declared(each.demand))
    }
    definition, most = of_service(service), policy.max_times_request
    for pod in pods if peaks else ():
        if (part := definition.part_of(pod)) and peaks.get(part.name, 0) > most * (pod.requests.get("cpu") or 1):
            return (
                f"the demand of component {part.name} counts for only {most:g} times its pods' CPU request; "
                "raise the request, or the PlacementPolicy's demand.maxTimesRequest"
            )
    return None


def capped_demands(snapshot: Snapshot, services: Iterable[ElasticService], policy: DemandPolicy) -> list[str]:
    """A note for each service whose declared demand does not count in full."""
    pods: dict[str, list[Pod]] = {}
    for alike in replicas(snapshot.pods.values()) if snapshot.day_curves else ():
        pods.setdefault(alike[0].namespace, []).append(alike[0])
    found = ((each.key, why_capped(each, pods.get(each.key.partition("/")[0], ()), policy)) for each in services)
    return [f"In ElasticService {key}, {why}." for key, why in found if why]


def add_day_curves(
    snapshot: Snapshot, services: Iterable[ElasticService], policy: DemandPolicy = _DEFAULT_POLICY
) -> None:
    snapshot.day_curves = {curves.key: curves for service in services if (curves := day_curves(service, policy))}


@dataclass(frozen=True, slots=True)
class LowerRequest:
    """A CPU request, in millicores, that stands in the way of packing a component by its curve."""

    service: str
    component: str
    pods: int
    now: int
    suggested: int


def with_lower_requests(snapshot: Snapshot, services: Iterable[ElasticService]) -> tuple[Snapshot, list[LowerRequest]]:
    """The cluster as it would be if no pod asked for more CPU than the mean of its curve.

    Means that are summed never exceed the busiest hour, so with these requests only the curves limit the packing.
    No request is so low that its curve would be capped.
    """
    lowered, changes = snapshot.copy(), []
    in_namespace: dict[str, list[str]] = {}
    for pod in snapshot.pods.values():
        if not pod.finished:
            in_namespace.setdefault(pod.namespace, []).append(pod.key)
    for service in services:
        curves = snapshot.day_curves.get(service.key)
        unclaimed = [snapshot.pods[key] for key in in_namespace.get(curves.namespace, ())] if curves else []
        parts = zip(service.spec.components, curves.parts, curves.caps, strict=True) if curves else ()
        for component, (selector, curve), cap in parts:
            pods = [pod for pod in unclaimed if selector.matches(pod.labels)]
            unclaimed = [pod for pod in unclaimed if not selector.matches(pod.labels)]
            mean = max(1, sum(curve or ()) // HOURS, math.ceil(max(curve) / cap) if curve and cap else 0)
            if curve and (pods := [pod for pod in pods if pod.requests.get("cpu", 0) > mean]):
                highest = max(pod.requests["cpu"] for pod in pods)
                changes.append(LowerRequest(service.key, component.name, len(pods), highest, mean))
                for pod in pods:
                    lowered.add(
                        replace(pod, constraints=replace(pod.constraints, requests=share(pod.requests | {"cpu": mean})))
                    )
    return lowered, changes
