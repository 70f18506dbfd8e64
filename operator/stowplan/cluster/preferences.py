"""Soft constraints as one score, which only breaks ties."""

from stowplan.cluster.census import Question
from stowplan.cluster.neighbours import Neighbours
from stowplan.cluster.objects import Node, Pod

# On the scale of affinity weights, which run from 1 to 100.
_AVOIDED_TAINT = 150.0
_SPREAD_NEIGHBOUR = 50.0


def node_score(pod: Pod, node: Node) -> float:
    """The part that depends on the node alone: preferred node affinity, and PreferNoSchedule taints."""
    avoided = sum(taint.effect == "PreferNoSchedule" and not pod.needs.nodes.tolerates(taint) for taint in node.taints)
    preferred = pod.needs.preferences.nodes if pod.needs.preferences else ()
    return sum(weight for weight, term in preferred if term.matches(node.key, node.labels)) - avoided * _AVOIDED_TAINT


def score(pod: Pod, node: Node, neighbours: Neighbours) -> float:
    total, needs = node_score(pod, node), pod.needs
    if needs.preferences is None:
        return total
    for weight, term in needs.preferences.pods:
        if (domain := node.labels.get(term.topology_key)) is not None:
            count = neighbours.census.count(Question((term,), term.topology_key), needs)
            total += weight * count.in_domain.get(domain, 0)
    for spread in needs.preferences.spread:
        counts = neighbours.spread_count(spread, needs)
        domain = node.labels.get(spread.term.topology_key)
        # A node outside every domain is worse than the fullest domain.
        crowd = max(counts.domains_with, default=0) + 1 if domain is None else counts.in_domain.get(domain, 0)
        total -= _SPREAD_NEIGHBOUR * crowd / spread.max_skew
    return total
