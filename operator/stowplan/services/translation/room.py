"""The size of each kind of pod, and the room that the staying pods leave on each node."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from stowplan.cluster.objects import Pod
from stowplan.services.translation.scene import NODE, Kind, Scene

_ATTACHED = "attached to "  # with a driver's name, the resource that stands for its attach limit
_HOURS = [f"cpu at {hour}:00" for hour in range(24)]  # the resources that stand for day curves
_LARGEST = 10**18


class Room:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._shared = self._shared_volumes() if scene.task.relaxed else set()
        self.sizes = {kind: self._size(kind.sample) for kind in scene.kinds}
        self._users: dict[str, list[Kind]] = defaultdict(list)
        for kind, size in self.sizes.items():
            for resource, amount in size.items():
                if amount:
                    self._users[resource].append(kind)
        self._drivers = [name.removeprefix(_ATTACHED) for name in self._users if name.startswith(_ATTACHED)]
        self._totals: dict[str, int] = {}
        self.capacities = {name: self._capacity(name) for name in scene.nodes}

    def _shared_volumes(self) -> set[tuple[str, str]]:
        """A volume is attached once for all its pods on a node. A plan may count it for each pod; a bound may not."""
        scene = self._scene
        groups: Iterable[list[Pod]] = (*(kind.pods for kind in scene.kinds), *scene.fixed.values())
        uses = Counter(
            volume for pods in groups for pod in pods if pod.claims for volume in scene.state.volumes.attachments(pod)
        )
        return {volume for volume, count in uses.items() if count > 1}

    def _demand(self, pod: Pod) -> Mapping[str, int]:
        state = self._scene.state
        if not state.objects.day_curves:
            return pod.requests
        return {**pod.requests, **dict(zip(_HOURS, state.curves.demand(pod), strict=True))}

    def _size(self, pod: Pod) -> Mapping[str, int]:
        size = self._demand(pod)
        if max(size.values(), default=0) > _LARGEST:
            size = {resource: min(amount, _LARGEST) for resource, amount in size.items()}
        if not pod.claims:
            return size
        volumes = self._scene.state.volumes.attachments(pod) - self._shared
        return {**size, **Counter(_ATTACHED + driver for driver, _ in sorted(volumes))}

    def _capacity(self, name: str) -> dict[str, int]:
        """An overfull node may keep what it has, and is closed to pods that ask for what it lacks."""
        scene, node = self._scene, self._scene.nodes[name]
        room = {resource: node.allocatable.get(resource, 0) for resource in self._users}
        if scene.state.objects.day_curves:
            room |= dict.fromkeys(room.keys() & _HOURS, node.allocatable.get("cpu", 0))
        for pod in scene.fixed[name]:
            for resource, amount in self._demand(pod).items():
                if resource in room:
                    room[resource] -= amount
        if self._drivers:
            room |= self._attachable(name)
        load = dict.fromkeys(room, 0)
        for pod in scene.state.pods_on(name):
            if kind := scene.kind_of.get(pod.key):
                for resource, amount in self.sizes[kind].items():
                    if amount:
                        load[resource] += amount
        for resource, amount in load.items():
            if amount > max(room[resource], 0) and not scene.task.relaxed:
                scene.close(self._users[resource], NODE, [name])
        return {resource: min(max(room[resource], amount), _LARGEST) for resource, amount in load.items()}

    def _attachable(self, name: str) -> dict[str, int]:
        scene, volumes = self._scene, self._scene.state.volumes
        attached = {volume for pod in scene.fixed[name] if pod.claims for volume in volumes.attachments(pod)}
        taken = Counter(driver for driver, _ in attached)
        limits = {driver: volumes.attach_limit(scene.nodes[name], driver) for driver in self._drivers}
        return {
            _ATTACHED + driver: self._most_attached(driver) if limit is None else limit - taken[driver]
            for driver, limit in limits.items()
        }

    def _most_attached(self, driver: str) -> int:
        if driver not in self._totals:
            resource = _ATTACHED + driver
            self._totals[driver] = sum(self.sizes[kind][resource] * len(kind.pods) for kind in self._users[resource])
        return self._totals[driver]
