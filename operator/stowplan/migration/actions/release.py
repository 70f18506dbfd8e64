"""Completes `release` steps. Stowplan removes no node: the NodeKeeper keeps it empty for an autoscaler."""

from stowplan.groups.prices import node_price
from stowplan.migration.progress import PlanProgress
from stowplan.state.cluster_state import ClusterState


def is_empty(state: ClusterState, node: str) -> bool:
    return not state.pod_count(node)


def release_emptied(state: ClusterState, progress: PlanProgress) -> float:
    """Returns the hourly cost of the nodes that it released."""
    saved = 0.0
    for index, name in progress.due_releases():
        if is_empty(state, name):
            progress.finish(index)
            saved += node_price(state.nodes[name], state.catalog.policy) if name in state.nodes else 0.0
    return saved
