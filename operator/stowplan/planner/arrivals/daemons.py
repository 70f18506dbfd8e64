"""Which DaemonSet pods a node is still owed, so that other pods do not take their room first."""

from msgspec.structs import replace

from stowplan.cluster.objects import Pod, Workload
from stowplan.cluster.state import ClusterState


def owed(state: ClusterState, daemon_set: Workload, node_name: str) -> Pod | None:
    """A stand-in for the DaemonSet's pod, if one is due on the node and has not come."""
    node, template = state.nodes.get(node_name), daemon_set.template
    if node is None or daemon_set.deleted is not None:
        return None
    if not template.needs.nodes.selects(node_name, node.labels) or template.needs.nodes.barring(node.taints):
        return None
    if any(amount > node.allocatable.get(name, 0) for name, amount in template.requests.items()):
        return None
    for pod in state.pods_on(node_name):
        if pod.daemon and pod.node_name and (owner := state.objects.owner_of(pod)) and owner.key == daemon_set.key:
            return None
    return replace(template, claims=())
