"""Cost allocation: each namespace pays for the share of a node that its pods request, and the rest is idle cost."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from msgspec.structs import replace

from stowplan.api import PlacementPolicySpec
from stowplan.api.policy import Prices
from stowplan.groups.prices import node_price
from stowplan.model.objects import Node, Pod
from stowplan.model.snapshot import Snapshot
from stowplan.plan.step import PodStep, Step

_IDLE = ""  # no namespace has this name


def after_steps(snapshot: Snapshot, steps: Iterable[Step]) -> Snapshot:
    """The cluster with its pods where the steps put them. Released nodes are still in it, empty."""
    after = snapshot.copy()
    for step in steps:
        if isinstance(step, PodStep):
            pod = after.pods.pop(step.pod)
            if step.target:
                after.add(replace(pod, node_name=step.target))
    return after


def pods_on_nodes_in_use(snapshot: Snapshot) -> dict[str, list[Pod]]:
    """The pods, daemons included, of each node that counts in a plan's cost."""
    found: dict[str, list[Pod]] = defaultdict(list)
    for pod in snapshot.pods.values():
        if pod.node_name and pod.node_name in snapshot.nodes and not pod.finished:
            found[pod.node_name].append(pod)
    return {node: pods for node, pods in found.items() if any(pod.keeps_node for pod in pods)}


def cost_by_namespace(before: Snapshot, after: Snapshot, policy: PlacementPolicySpec) -> dict[str, Any]:
    """As in a plan's JSON, the dearest namespace first. Each side adds up to the plan's hourly cost."""
    old, new = _allocate(before, policy), _allocate(after, policy)
    names = sorted({*old, *new, _IDLE}, key=lambda name: (-old[name], -new[name], name))
    costs = {name: {"before": round(old[name], 9), "after": round(new[name], 9)} for name in names}
    return {"idle": costs.pop(_IDLE), "namespaces": costs}


def _allocate(snapshot: Snapshot, policy: PlacementPolicySpec) -> dict[str, float]:
    costs: dict[str, float] = defaultdict(float)
    for name, pods in pods_on_nodes_in_use(snapshot).items():
        idle = price = node_price(snapshot.nodes[name], policy)
        for resource, share in _shares_of_price(snapshot.nodes[name], policy.prices).items():
            requested: Counter[str] = Counter()
            for pod in pods:
                requested[pod.namespace] += pod.requests.get(resource, 0)
            whole = max(snapshot.nodes[name].allocatable[resource], requested.total())
            for namespace, amount in requested.items():
                costs[namespace] += (cost := price * share * amount / whole)
                idle -= cost
        costs[_IDLE] += max(idle, 0)
    return costs


def _shares_of_price(node: Node, prices: Prices) -> dict[str, float]:
    """How a node's price divides among its CPU, memory and GPUs: in the ratio of what they cost at the rates."""
    rates = prices if prices.at_rates(node.allocatable) else Prices()
    parts = {name: cost for name, amount in node.allocatable.items() if (cost := rates.at_rates({name: amount}))}
    return {name: cost / sum(parts.values()) for name, cost in parts.items()}
