"""The page's nodes: the pods of each before and after the plan, and why it is kept."""

import functools
from collections.abc import Mapping
from typing import Any

from stowplan.groups.prices import node_price
from stowplan.model.objects import Node, Pod
from stowplan.model.quantity import format_amount
from stowplan.model.snapshot import Snapshot
from stowplan.planning.context import PlanningContext
from stowplan.planning.reasons import PlanReasons
from stowplan.whatif.allocation import pods_on_nodes_in_use


def fleet(
    before: Snapshot, after: Snapshot, planned: PlanningContext, kept: Mapping[str, str], reasons: PlanReasons
) -> dict[str, Any]:
    """`planned` has taken the plan's steps. To keep the page small, a pod gives its description as an index."""
    old, new = pods_on_nodes_in_use(before), pods_on_nodes_in_use(after)
    descriptions: dict[str, int] = {}
    requests_in_words = functools.cache(_in_words)

    def described(pod: Pod) -> tuple[str, int]:
        text = requests_in_words(pod.requests)
        if pin := planned.pins.get(pod.key):
            text += f"; may not move: {pin.text}"
        return pod.key, descriptions.setdefault(text, len(descriptions))

    def why_kept(node: Node) -> str:
        if pin := planned.movability.why_keep(node):
            return str(pin)
        return kept.get(node.name) or (reasons.why_kept(node.name) if node.name in new else "")

    nodes = [
        {
            "name": name,
            "type": node.instance_type,
            "price": node_price(node, planned.catalog.policy),
            "before": _load(node, old.get(name, [])),
            "after": _load(node, new.get(name, [])),
            "pods": sorted({pod.key: described(pod) for pod in old.get(name, []) + new.get(name, [])}.values()),
            "kept": why_kept(node) if name in after.nodes else "",
            "lost": name not in after.nodes,
        }
        for name, node in (before.nodes | after.nodes).items()
    ]
    return {"fleet": nodes, "podDescriptions": list(descriptions)}


def _in_words(requests: Mapping[str, int]) -> str:
    amounts = [(name, amount) for name, amount in sorted(requests.items()) if amount and name != "pods"]
    return ", ".join(f"{name} {format_amount(name, amount)}" for name, amount in amounts) or "no requests"


def _load(node: Node, pods: list[Pod]) -> dict[str, int]:
    """The number of pods, and the percentages of the node's CPU and memory that they request."""

    def percent(resource: str) -> int:
        room = node.allocatable.get(resource, 0)
        return round(100 * sum(pod.requests.get(resource, 0) for pod in pods) / room) if room else 0

    return {"pods": len(pods), "cpu": percent("cpu"), "memory": percent("memory")}
