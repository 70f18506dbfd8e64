"""Soft constraints as one score, which only breaks ties."""

from stowplan.model.objects import Node, Pod
from stowplan.model.topology_counts import CountQuery, TopologyCounts

# On the scale of affinity weights, which run from 1 to 100.
_AVOIDED_TAINT = 150.0
_SPREAD_NEIGHBOUR = 50.0


def node_score(pod: Pod, node: Node) -> float:
    """The part that depends on the node alone: preferred node affinity, and PreferNoSchedule taints."""
    avoided = sum(
        taint.effect == "PreferNoSchedule" and not pod.constraints.nodes.tolerates(taint) for taint in node.taints
    )
    preferred = pod.constraints.preferences.nodes if pod.constraints.preferences else ()
    return sum(weight for weight, term in preferred if term.matches(node.key, node.labels)) - avoided * _AVOIDED_TAINT


def score(pod: Pod, node: Node, topology: TopologyCounts) -> float:
    total, constraints = node_score(pod, node), pod.constraints
    if constraints.preferences is None:
        return total
    for weight, term in constraints.preferences.pods:
        if (domain := node.labels.get(term.topology_key)) is not None:
            count = topology.count(CountQuery((term,), term.topology_key), constraints)
            total += weight * count.in_domain.get(domain, 0)
    for spread in constraints.preferences.spread:
        counts = topology.of_spread(spread, constraints)
        domain = node.labels.get(spread.term.topology_key)
        # A node outside every domain is worse than the fullest domain.
        crowd = max(counts.domains_with, default=0) + 1 if domain is None else counts.in_domain.get(domain, 0)
        total -= _SPREAD_NEIGHBOUR * crowd / spread.max_skew
    return total
