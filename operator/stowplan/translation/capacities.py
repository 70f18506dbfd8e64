"""The size of each kind of pod, and the room that the staying pods leave on each node."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from itertools import chain

from stowplan.model.objects import Pod
from stowplan.translation.builder import NODE, PodClass, ProblemBuilder

_ATTACHED = "attached to "  # with a driver's name, the resource that stands for its attach limit
_HOURS = [f"cpu at {hour}:00" for hour in range(24)]  # the resources that stand for day curves
_LARGEST = 10**18
_Loads = dict[str, dict[str, int]]  # by resource and node


class Capacities:
    def __init__(self, builder: ProblemBuilder) -> None:
        self._builder = builder
        self._shared = self._shared_volumes() if builder.task.relaxed else set()
        self.sizes = {pod_class: self._size(pod_class.sample) for pod_class in builder.pod_classes}
        self._users: dict[str, list[PodClass]] = defaultdict(list)
        for pod_class, size in self.sizes.items():
            for resource, amount in size.items():
                if amount:
                    self._users[resource].append(pod_class)
        self._drivers = [name.removeprefix(_ATTACHED) for name in self._users if name.startswith(_ATTACHED)]
        self._totals: dict[str, int] = {}
        self._attached = self._attached_volumes() if self._drivers else {}
        taken = self._loads((self._demand(pod), [node]) for pod, node in builder.fixed)
        loads = self._loads((size, pod_class.places) for pod_class, size in self.sizes.items())
        self.capacities = {name: self._capacity(name, taken, loads) for name in builder.nodes}

    def _shared_volumes(self) -> set[tuple[str, str]]:
        """A volume is attached once for all its pods on a node. A plan may count it for each pod; a bound may not."""
        builder = self._builder
        pods = chain(
            (pod for pod_class in builder.pod_classes for pod in pod_class.pods), (pod for pod, _ in builder.fixed)
        )
        uses = Counter(volume for pod in pods if pod.claims for volume in builder.state.volumes.attachments(pod))
        return {volume for volume, count in uses.items() if count > 1}

    def _demand(self, pod: Pod) -> Mapping[str, int]:
        state = self._builder.state
        if not state.objects.day_curves:
            return pod.requests
        return {**pod.requests, **dict(zip(_HOURS, state.curves.demand(pod), strict=True))}

    def _size(self, pod: Pod) -> Mapping[str, int]:
        size = self._demand(pod)
        if max(size.values(), default=0) > _LARGEST:
            size = {resource: min(amount, _LARGEST) for resource, amount in size.items()}
        if not pod.claims:
            return size
        volumes = self._builder.state.volumes.attachments(pod) - self._shared
        return {**size, **Counter(_ATTACHED + driver for driver, _ in sorted(volumes))}

    def _loads(self, placed: Iterable[tuple[Mapping[str, int], list[str]]]) -> _Loads:
        """Sums sizes, each given with the nodes that hold it."""
        loads: _Loads = {resource: defaultdict(int) for resource in self._users}
        for size, nodes in placed if loads else ():
            for resource, load in loads.items():
                for node in nodes if (amount := size.get(resource, 0)) else ():
                    load[node] += amount
        return loads

    def _capacity(self, name: str, taken: _Loads, loads: _Loads) -> dict[str, int]:
        """An overfull node may keep what it has, and is closed to pods that ask for what it lacks."""
        builder, node = self._builder, self._builder.nodes[name]
        room = {resource: node.allocatable.get(resource, 0) for resource in self._users}
        if builder.state.objects.day_curves:
            room |= dict.fromkeys(room.keys() & _HOURS, node.allocatable.get("cpu", 0))
        room = {resource: amount - taken[resource][name] for resource, amount in room.items()}
        if self._drivers:
            room |= self._attachable(name)
        load = {resource: loads[resource][name] for resource in room}
        for resource, amount in load.items():
            if amount > max(room[resource], 0) and not builder.task.relaxed:
                builder.close(self._users[resource], NODE, [name])
        return {resource: min(max(room[resource], amount), _LARGEST) for resource, amount in load.items()}

    def _attached_volumes(self) -> dict[str, set[tuple[str, str]]]:
        attached = defaultdict(set)
        for pod, node in self._builder.fixed:
            if pod.claims:
                attached[node].update(self._builder.state.volumes.attachments(pod))
        return attached

    def _attachable(self, name: str) -> dict[str, int]:
        builder, volumes = self._builder, self._builder.state.volumes
        taken = Counter(driver for driver, _ in self._attached.get(name, ()))
        limits = {driver: volumes.attach_limit(builder.nodes[name], driver) for driver in self._drivers}
        return {
            _ATTACHED + driver: self._most_attached(driver) if limit is None else limit - taken[driver]
            for driver, limit in limits.items()
        }

    def _most_attached(self, driver: str) -> int:
        if driver not in self._totals:
            resource = _ATTACHED + driver
            self._totals[driver] = sum(
                self.sizes[pod_class][resource] * len(pod_class.pods) for pod_class in self._users[resource]
            )
        return self._totals[driver]
