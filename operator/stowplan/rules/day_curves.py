"""A second limit on CPU: in no hour of the day may a node's pods use more than it has."""

from collections.abc import Iterable, Mapping
from functools import lru_cache

from stowplan.model.frozen import EMPTY, Resources, share
from stowplan.model.indexes import SelectorIndex
from stowplan.model.objects import HOURS, DayCurves, Node, Pod, Record
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule

_MOST_REMEMBERED = 4096
_NO_EXCESS = (0,) * HOURS
_RESOURCES = [f"cpu at {hour}:00" for hour in range(HOURS)]


@lru_cache(maxsize=1024)
def _by_hour(curve: tuple[int, ...]) -> Resources:
    return share(dict(zip(_RESOURCES, curve, strict=True)))


@lru_cache(maxsize=1024)
def _capped(curve: tuple[int, ...], most: int) -> tuple[int, ...]:
    return tuple(min(demand, most) for demand in curve)


class DayCurvesRule(PlacementRule):
    """Keeps only how far each node's curves are above its requests, so that pods with no curve cost nothing."""

    def start(self) -> None:
        self._services: dict[str, DayCurves] = {}
        self._selectors: SelectorIndex[tuple[str, int]] = SelectorIndex()
        self._remembered: dict[object, tuple[int, ...] | None] = {}
        self._excess: dict[str, tuple[int, ...]] = {}

    def curve_of(self, pod: Pod) -> tuple[int, ...] | None:
        """The pod's millicores in each hour, if it has a curve. Where several services select it, the highest."""
        kind = pod.namespace, pod.labels, pod.requests.get("cpu", 0)
        if kind not in self._remembered:
            if len(self._remembered) > _MOST_REMEMBERED:
                self._remembered.clear()
            self._remembered[kind] = self._find_curve(pod)
        return self._remembered[kind]

    def _find_curve(self, pod: Pod) -> tuple[int, ...] | None:
        found: dict[str, tuple[int, ...] | None] = {}
        for key, position in sorted(self._selectors.candidates(pod)):
            selector, curve = self._services[key].parts[position]
            if key not in found and selector.matches(pod.labels):
                cap = self._services[key].caps[position]
                found[key] = _capped(curve, int(cap * (pod.requests.get("cpu") or 1))) if curve and cap else curve
        curves = {curve for curve in found.values() if curve}
        return tuple(map(max, *curves)) if len(curves) > 1 else next(iter(curves), None)

    def hourly(self, pod: Pod) -> tuple[int, ...]:
        """Its curve, or else its request in every hour."""
        return self.curve_of(pod) or (pod.requests.get("cpu", 0),) * HOURS

    def tracks(self, pod: Pod) -> bool:
        return bool(self._services and self.curve_of(pod))

    def observe(self, old: Record | None, new: Record | None) -> Iterable[str] | None:
        if not isinstance(old or new, DayCurves) or old == new:
            return None
        index, had_curves = self.index, bool(self._services)
        versions = [each for each in (old, new) if isinstance(each, DayCurves)]
        pods = (pod for each in versions for part, _ in each.parts for pod in index.pods_selected(each.namespace, part))
        placed = {pod.key: (pod, node) for pod in pods if (node := index.node_of(pod))}.values()
        for pod, node in placed:
            self.record(pod, node, -1)
        self._remembered.clear()
        for position in range(len(self._services.pop(old.key).parts) if old else 0):
            self._selectors.discard((versions[0].key, position))
        if isinstance(new, DayCurves):
            self._services[new.key] = new
            for position, (selector, _) in enumerate(new.parts):
                self._selectors.add((new.key, position), selector, [new.namespace])
        for pod, node in placed:
            self.record(pod, node, 1)
        return [node for _, node in placed] if had_curves == bool(self._services) else index.nodes

    def record(self, pod: Pod, node: str, change: int) -> None:
        if self._services and (curve := self.curve_of(pod)):
            request = pod.requests.get("cpu", 0)
            hours = zip(self._excess.pop(node, _NO_EXCESS), curve, strict=True)
            if any(excess := tuple(before + change * (demand - request) for before, demand in hours)):
                self._excess[node] = excess

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        """As with requests, a demand of nothing always fits."""
        if not self._services:
            return None
        room = node.allocatable.get("cpu", 0) - self.index.used(node.key).get("cpu", 0)
        hours = zip(self.hourly(pod), self._excess.get(node.key, _NO_EXCESS), strict=True)
        if all(demand == 0 or demand + excess <= room for demand, excess in hours):
            return None
        return Refusal("day-curve", "not enough cpu at the busiest hour of the day", "cpu")

    def demand(self, pod: Pod) -> Resources:
        return _by_hour(self.hourly(pod)) if self._services else EMPTY

    def capacity(self, node: Node) -> Mapping[str, int]:
        return _by_hour((node.allocatable.get("cpu", 0),) * HOURS) if self._services else EMPTY

    def used(self, node: str) -> Mapping[str, int]:
        if not self._services:
            return EMPTY
        requested, excess = self.index.used(node).get("cpu", 0), self._excess.get(node, _NO_EXCESS)
        return {name: requested + more for name, more in zip(_RESOURCES, excess, strict=True)}

    def smallest_node(self, pod: Pod) -> Mapping[str, int]:
        return {"cpu": max(self.hourly(pod))}
