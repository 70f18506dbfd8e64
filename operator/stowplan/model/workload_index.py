"""The pods of each workload. A Deployment's ReplicaSets are one workload."""

from stowplan.model.indexes import Buckets
from stowplan.model.objects import Owner, Pod, Workload, workload_key
from stowplan.model.snapshot import Snapshot


def key_of_owner(pod: Pod, owner: Owner | Workload) -> str:
    """As `kind/namespace/name`. A dump of pods alone still shows their Deployment, in their ReplicaSet's name."""
    if owner.kind == "ReplicaSet" and owner.name.endswith(suffix := f"-{pod.labels.get('pod-template-hash')}"):
        return workload_key("Deployment", pod.namespace, owner.name.removesuffix(suffix))
    return workload_key(owner.kind, pod.namespace, owner.name)


def workload_name(objects: Snapshot, pod: Pod) -> str | None:
    if pod.owner is None:
        return None
    controller = objects.owner_of(pod)
    return key_of_owner(pod, (controller and controller.owner) or pod.owner)


class WorkloadIndex:
    """Holds the pods that have a controller, other than daemons and finished pods."""

    def __init__(self, objects: Snapshot) -> None:
        self._objects = objects
        self._pods: Buckets[str, str] = Buckets()  # by the key of their controller
        self._controllers: Buckets[str, str] = Buckets()  # by workload
        self._workload_of: dict[str, str] = {}  # by controller

    def add(self, *pods: Pod) -> None:
        """Add one pod, or several replicas."""
        if controller := _controller(pods[0]):
            if controller not in self._pods:
                self._link(controller, pods[0])
            self._pods.setdefault(controller, {}).update(dict.fromkeys(pod.key for pod in pods))

    def discard(self, pod: Pod) -> None:
        if controller := _controller(pod):
            self._pods.discard(controller, pod.key)
            if controller not in self._pods:
                self._unlink(controller)

    def controller_changed(self, controller: Workload) -> None:
        """A ReplicaSet that is seen after its pods may show that they belong to another workload."""
        if keys := self._pods.at(controller.key):
            self._unlink(controller.key)
            self._link(controller.key, self._objects.pods[next(iter(keys))])

    def of(self, pod: Pod) -> str | None:
        """The pod's workload. It need not be in the index."""
        controller = _controller(pod)
        return controller and (self._workload_of.get(controller) or workload_name(self._objects, pod))

    def pods(self, workload: str) -> list[Pod]:
        return [self._objects.pods[key] for each in self._controllers.at(workload) for key in self._pods[each]]

    def names(self) -> list[str]:
        return list(self._controllers)

    def _link(self, controller: str, pod: Pod) -> None:
        workload = self._workload_of[controller] = workload_name(self._objects, pod) or controller
        self._controllers.add(workload, controller)

    def _unlink(self, controller: str) -> None:
        self._controllers.discard(self._workload_of.pop(controller, ""), controller)


def _controller(pod: Pod) -> str | None:
    if pod.owner is None or pod.daemon or pod.finished:
        return None
    return workload_key(pod.owner.kind, pod.namespace, pod.owner.name)
