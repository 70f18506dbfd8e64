"""What a node costs an hour, and where that price comes from."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from stowplan.api import PlacementPolicySpec, seconds
from stowplan.api.policy import Prices
from stowplan.groups.list_prices import listing
from stowplan.model.machines import ON_DEMAND, SPOT, capacity_type, physical_gpus, region_of, zone_of
from stowplan.model.money import DOLLARS
from stowplan.model.objects import Node
from stowplan_optimizer.errors import InputError

PRICE_ANNOTATION = "stowplan.dev/hourly-price"
FILE, KARPENTER = "file", "karpenter"  # the keys of the PriceLists
_HIGHEST_PRICE = 1e9


class NodePrice(NamedTuple):
    hourly: float
    source: Literal["annotation", "policy", "file", "karpenter", "catalogue", "rates", "virtual"]
    basis: str  # the source in words, to follow "3 nodes"
    guessed: bool = False
    spot_share: bool = False  # whether it is the policy's percentage of an on-demand price


def node_price(node: Node, policy: PlacementPolicySpec) -> float:
    return sourced_price(node, policy.prices).hourly


def sourced_price(node: Node, prices: Prices) -> NodePrice:
    """The annotation, else a price for the node's capacity type, else for a spot node a share of the on-demand one."""
    if PRICE_ANNOTATION in node.annotations and (price := _parse(node.annotations[PRICE_ANNOTATION])) is not None:
        return NodePrice(price, "annotation", "by annotation")
    if node.virtual:
        return NodePrice(0.0, "virtual", "left out as virtual, since each pod there is billed wherever it runs")
    capacity = capacity_type(node)
    if capacity == SPOT and (quoted := _quoted(node, prices, SPOT)):
        return quoted
    found = _quoted(node, prices, ON_DEMAND) or _from_catalogue(node, prices) or _at_rates(node, prices)
    if capacity == SPOT:
        return found._replace(hourly=found.hourly * (prices.spot_percent / 100), spot_share=True)
    if prices.discount and found.source not in ("policy", "rates"):
        basis = f"{found.basis}, less {prices.discount:g}%"
        return found._replace(hourly=found.hourly * (1 - prices.discount / 100), basis=basis)
    return found


def _quoted(node: Node, prices: Prices, capacity: str) -> NodePrice | None:
    name, own = node.instance_type, prices.spot_instance_types if capacity == SPOT else prices.instance_types
    if name in own:
        return NodePrice(own[name], "policy", "at the policy's prices")
    if (price := _in_list(node, prices, FILE, capacity)) is not None:
        return NodePrice(price, "file", "at the prices in --instance-types")
    if (price := _in_list(node, prices, KARPENTER, capacity)) is not None:
        return NodePrice(price, "karpenter", "at Karpenter's prices")
    return None


def _in_list(node: Node, prices: Prices, key: str, capacity: str) -> float | None:
    if (listed := prices.lists.get(key)) is None or (rate := prices.rate_of(listed.currency)) is None:
        return None
    name = node.instance_type
    price = listed.prices.get((name, capacity, zone_of(node)), listed.prices.get((name, capacity, "")))
    return None if price is None else price * rate


def _from_catalogue(node: Node, prices: Prices) -> NodePrice | None:
    if (rate := prices.rate_of(DOLLARS)) is None or (listed := listing(node.instance_type)) is None:
        return None
    price, region = listed.price_in(region_of(node))
    basis = f"at {listed.cloud.name}'s list prices of {listed.cloud.date} for {region}"
    if elsewhere := region != region_of(node):
        basis += f", in place of {region_of(node) or 'an unknown region'}"
    # GCP attaches GPUs to general-purpose types, and bills them apart.
    if attached := _cards(node, prices) if listed.cloud.name == "GCP" and listed.name.startswith("n1-") else 0:
        basis += ", plus the policy's rate for attached GPUs"
    return NodePrice(price * rate + attached * prices.per_gpu, "catalogue", basis, elsewhere or bool(attached))


def _at_rates(node: Node, prices: Prices) -> NodePrice:
    amounts = {name: node.allocatable.get(name, 0) for name in ("cpu", "memory")} | {"/gpu": _cards(node, prices)}
    return NodePrice(
        min(prices.at_rates(amounts), _HIGHEST_PRICE),
        "rates",
        "by size, at the policy's rates for cores, memory and GPUs",
        True,
    )


def _cards(node: Node, prices: Prices) -> int:
    return prices.published_cards(node.key) or physical_gpus(node)


def move_cost(policy: PlacementPolicySpec, prices: Iterable[float]) -> float:
    """The hourly saving that makes one move worth while, given the prices of the nodes in use.

    Unless the policy sets it, a move costs one hour of the cheapest node, once, and must pay that back in `payback`.
    """
    if policy.move_cost is not None:
        return policy.move_cost
    return float(f"{min(filter(None, prices), default=0) * 3600 / seconds(policy.payback):.3g}")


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
