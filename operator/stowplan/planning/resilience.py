"""Measures the resilience of the layout that a state shows."""

from collections import Counter
from collections.abc import Mapping

from stowplan.model.machines import zone_of
from stowplan.model.objects import Pod
from stowplan.plan.resilience import Figures, FullestNode, WorstLoss
from stowplan.rules.replica_spread import is_replica
from stowplan.state.cluster_state import ClusterState
from stowplan.state.losses import Loss, LossSimulator

_MOST_LOSSES_EXAMINED = 50


def measure(state: ClusterState, known: Mapping[Loss, list[Pod]]) -> Figures:
    """`known` holds the pods that some losses would strand, which have been simulated already."""
    simulator, zones = LossSimulator(state), {name: zone_of(node) for name, node in state.nodes.items()}
    has_zones = len(set(zones.values()) - {""}) > 1
    losses = simulator.losses("node", "zone" if has_zones else "")
    outcomes = {**known, **{loss: simulator.stranded(loss) for loss in simulator.sample(losses) if loss not in known}}
    stranded = {loss: outcomes[loss] for loss in losses if outcomes.get(loss)}
    on_one_node = in_one_zone = 0
    for workload in state.workloads.names():
        pods = [pod for pod in state.workloads.pods(workload) if pod.keeps_node and not pod.placeholder]
        nodes = [node for pod in pods if (node := state.node_of(pod) or "") in zones]
        if len(nodes) > 1 and is_replica(pods[0]):
            on_one_node += len(set(nodes)) == 1
            in_one_zone += len({zones[node] for node in nodes}) == 1
    return Figures(
        fullest_node=_fullest(state),
        node_loss=_worst(simulator, stranded, "node"),
        is_sampled=any(loss not in outcomes for loss in losses),
        zone_loss=_worst(simulator, stranded, "zone") if has_zones else None,
        workloads_on_one_node=on_one_node,
        workloads_in_one_zone=in_one_zone if has_zones else None,
        nodes_with_memory_limits_over_allocatable=_overcommitted(state),
    )


def _fullest(state: ClusterState) -> FullestNode:
    fills = (
        (state.used(name).get(resource, 0) / whole, name)
        for name, node in state.nodes.items()
        for resource in ("cpu", "memory")
        if state.pod_count(name) and (whole := node.allocatable.get(resource))
    )
    fill, name = max(fills, default=(0.0, ""))
    return FullestNode(name, round(fill, 4))


def _worst(simulator: LossSimulator, stranded: Mapping[Loss, list[Pod]], kind: str) -> WorstLoss:
    """A lack of room counts before pods that have nowhere else to go."""
    losses = sorted((loss for loss in stranded if loss.kind == kind), key=lambda loss: -len(stranded[loss]))
    found = []
    for loss in losses[:_MOST_LOSSES_EXAMINED]:
        samples, copies = {pod.shape: pod for pod in stranded[loss]}, Counter(pod.shape for pod in stranded[loss])
        tied = sum(copies[shape] for shape, pod in samples.items() if not simulator.could_run_elsewhere(pod, loss))
        found.append(WorstLoss(loss.name, len(stranded[loss]), tied))
    return max(found, key=lambda each: (each.lacks_room, each.stranded_pods), default=WorstLoss())


def _overcommitted(state: ClusterState) -> int:
    return sum(
        sum(pod.constraints.memory_limit for pod in state.pods_on(name)) > node.allocatable.get("memory", 0)
        for name, node in state.nodes.items()
        if state.pod_count(name)
    )
