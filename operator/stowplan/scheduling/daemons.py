"""Finds the DaemonSet pods that are yet to come to each node, so that other pods do not take their room first."""

from collections.abc import Iterator

from msgspec.structs import replace

from stowplan.model.objects import Pod, Workload
from stowplan.state.cluster_state import ClusterState


def daemon_key(daemon_set_key: str, node: str) -> str:
    return f"{daemon_set_key}@{node}"


class Daemons:
    def __init__(self, state: ClusterState) -> None:
        self._state = state
        self._daemon_sets: dict[str, Workload] = {}
        self._gone: set[str] = set()
        self._unsettled: set[str] = set()

    def touch(self, node: str) -> None:
        """The node has changed, or its DaemonSet pods have."""
        self._unsettled.add(node)

    def follow(self, daemon_set: Workload, *, gone: bool) -> None:
        old = self._daemon_sets.pop(daemon_set.key, None)
        if gone or daemon_set.deleted is not None:
            self._gone.add(daemon_set.key)
        else:
            self._daemon_sets[daemon_set.key] = daemon_set
        if old is None or daemon_set.key in self._gone or old.template.constraints != daemon_set.template.constraints:
            self._unsettled.update(self._state.nodes)

    def settle(self) -> Iterator[tuple[str, Pod | None, str]]:
        """For each reservation that may have changed: its key, the expected pod if there is one, and the node."""
        nodes, keys = self._unsettled, self._gone | self._daemon_sets.keys() if self._unsettled else set()
        self._unsettled, self._gone = set(), set()
        for node in nodes if keys else ():
            daemons = (pod for pod in self._state.pods_on(node) if pod.daemon and pod.node_name)
            present = {owner.key for owner in map(self._state.objects.owner_of, daemons) if owner}
            for key in keys:
                daemon_set = None if key in present else self._daemon_sets.get(key)
                yield daemon_key(key, node), self._due(daemon_set.template, node) if daemon_set else None, node

    def _due(self, template: Pod, node_name: str) -> Pod | None:
        node, wanted = self._state.nodes.get(node_name), template.constraints.nodes
        if node is None or not wanted.selects(node_name, node.labels) or wanted.barring(node.taints):
            return None
        if any(amount > self._state.allocatable(node).get(name, 0) for name, amount in template.requests.items()):
            return None
        return replace(self._state.objects.with_priority(template), claims=())
