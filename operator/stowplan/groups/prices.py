"""What a node costs an hour."""

from collections.abc import Iterable

from stowplan.api import PlacementPolicySpec
from stowplan.model.objects import Node
from stowplan_optimizer.errors import InputError

PRICE_ANNOTATION = "stowplan.dev/hourly-price"
_HIGHEST_PRICE = 1e9


def node_price(node: Node, policy: PlacementPolicySpec) -> float:
    """Its annotation if that is a price, else its instance type's price, else the policy's rates for its room."""
    if PRICE_ANNOTATION in node.annotations and (price := _parse(node.annotations[PRICE_ANNOTATION])) is not None:
        return price
    listed = policy.prices.instance_types.get(node.instance_type)
    return min(policy.prices.at_rates(node.allocatable), _HIGHEST_PRICE) if listed is None else listed


def check_prices(nodes: Iterable[Node]) -> None:
    """In a dump, an annotation that is no price is an error. The operator ignores it."""
    for node in nodes:
        if (text := node.annotations.get(PRICE_ANNOTATION)) is not None and _parse(text) is None:
            field = f"metadata.annotations.{PRICE_ANNOTATION}"
            raise InputError(f"Node {node.name}: {field}: expected a number from 0 to 1e9, not {text!r:.40}")


def _parse(text: str) -> float | None:
    try:
        price = float(text)
    except ValueError:
        return None
    return price if 0 <= price <= _HIGHEST_PRICE else None
