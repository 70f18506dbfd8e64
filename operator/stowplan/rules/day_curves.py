"""The second limit on CPU: in no hour of the day may a node's pods use more than it has."""

from stowplan.model.constraints import PodTerm
from stowplan.model.indexes import SelectorIndex
from stowplan.model.objects import DayCurves, Node, Pod
from stowplan.model.placement_index import PlacementIndex

HOURS = 24
_NO_EXCESS = (0,) * HOURS


class Curves:
    """Keeps only how far each node's curves are above its requests, so that pods with no curve cost nothing."""

    def __init__(self, index: PlacementIndex) -> None:
        self._index = index
        self._services = index.objects.day_curves
        self._selectors: SelectorIndex[tuple[str, int]] = SelectorIndex()
        self._excess: dict[str, tuple[int, ...]] = {}

    def of(self, pod: Pod) -> tuple[int, ...] | None:
        """The pod's millicores in each hour, if it has a curve. Where several services select it, the highest."""
        found: dict[str, tuple[int, ...] | None] = {}
        for key, position in sorted(self._selectors.candidates(pod)):
            selector, curve = self._services[key].parts[position]
            if key not in found and selector.matches(pod.labels):
                found[key] = curve
        curves = [curve for curve in found.values() if curve]
        return tuple(map(max, *curves)) if len(curves) > 1 else next(iter(curves), None)

    def demand(self, pod: Pod) -> tuple[int, ...]:
        """Its curve, or else its request in every hour."""
        return self.of(pod) or (pod.requests.get("cpu", 0),) * HOURS

    def fits(self, pod: Pod, node: Node, requested: int) -> bool:
        """`requested` is the CPU that the node's pods ask for. As with requests, a demand of nothing always fits."""
        room = node.allocatable.get("cpu", 0) - requested
        hours = zip(self.demand(pod), self._excess.get(node.key, _NO_EXCESS), strict=True)
        return all(demand == 0 or demand + excess <= room for demand, excess in hours)

    def record(self, pod: Pod, node: str, change: int) -> None:
        if curve := self.of(pod):
            request = pod.requests.get("cpu", 0)
            hours = zip(self._excess.pop(node, _NO_EXCESS), curve, strict=True)
            if any(excess := tuple(before + change * (demand - request) for before, demand in hours)):
                self._excess[node] = excess

    def replace(self, key: str, new: DayCurves | None) -> None:
        old = self._services.get(key)
        if old == new:
            return
        placed = self._placed(old) | self._placed(new)
        for pod, node in placed.values():
            self.record(pod, node, -1)
        for position in range(len(self._services.pop(key).parts) if old else 0):
            self._selectors.discard((key, position))
        if new:
            self._services[key] = new
            for position, (selector, _) in enumerate(new.parts):
                self._selectors.add((key, position), selector, [new.namespace])
        for pod, node in placed.values():
            self.record(pod, node, 1)

    def _placed(self, service: DayCurves | None) -> dict[str, tuple[Pod, str]]:
        index = self._index
        terms = [PodTerm(each, "", frozenset([service.namespace])) for each, _ in service.parts] if service else []
        pods = (pod for term in terms for pod in index.pods(term, False))
        return {pod.key: (pod, index.node_of[pod.key]) for pod in pods if pod.key in index.node_of}
