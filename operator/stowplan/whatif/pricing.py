"""Prices a cluster by a list of instance types, and tells a plan's reader what its sums rest on."""

from collections.abc import Iterator, Sequence

from stowplan.api import POLICY_NAME
from stowplan.groups import Catalog
from stowplan.groups.prices import FILE, sourced_price
from stowplan.model.machines import ON_DEMAND, SPOT
from stowplan.model.money import DOLLARS
from stowplan.model.objects import PriceList
from stowplan.model.snapshot import Snapshot
from stowplan.plan.pricing import Pricing
from stowplan.plan.step import Step, nodes_of
from stowplan.provisioning.instance_types import InstanceType
from stowplan.whatif.changes import with_policy
from stowplan_optimizer.errors import InputError

_CONTROL_PLANE = {"node-role.kubernetes.io/control-plane", "node-role.kubernetes.io/master"}


def catalog_of(snapshot: Snapshot) -> Catalog:
    """The policy and the services alone, without the work of sorting pods into them."""
    return Catalog.of(Snapshot(resources=snapshot.resources, price_lists=snapshot.price_lists))


def with_prices_of(snapshot: Snapshot, types: Sequence[InstanceType]) -> Snapshot:
    """A copy in which these types' prices apply to present nodes too, so that old and new nodes compare."""
    currency, prices = max((each.currency for each in types), default=""), catalog_of(snapshot).policy.prices
    snapshot = snapshot.copy()
    if prices.currency == DOLLARS and currency not in ("", DOLLARS):
        snapshot = with_policy(snapshot, {"prices.currency": currency})
        snapshot.notes.append(f"The instance types are priced in {currency}, so every other price is read as that too.")
    elif prices.rate_of(currency) is None or (not all(each.price for each in types) and not prices.rate_of(DOLLARS)):
        raise InputError(
            f"the instance types are priced in {currency or DOLLARS} and the policy in {prices.currency}; "
            "use one currency, or for a list in USD set the policy's prices.exchangeRate"
        )
    listed = {(each.name, ON_DEMAND, ""): each.price for each in types if each.price}
    listed |= {(each.name, SPOT, ""): each.spot_price for each in types if each.spot_price}
    if listed:
        snapshot.add(PriceList(FILE, listed, currency))
    return snapshot


def pricing_of(today: Snapshot, planned: Snapshot, steps: Sequence[Step]) -> Pricing:
    """A control plane node, and one that is being deleted, are not named as empty: there is nothing to be done."""
    prices = catalog_of(planned).policy.prices
    nodes = {name: sourced_price(node, prices) for name, node in (today.nodes | planned.nodes).items()}
    used = {
        pod.node_name for each in (today, planned) for pod in each.pods.values() if pod.keeps_node and not pod.finished
    }
    used.update(node for step in steps for node in nodes_of(step))
    empty = [
        name
        for name, node in planned.nodes.items()
        if name not in used and nodes[name].hourly and node.deleted is None and _CONTROL_PLANE.isdisjoint(node.labels)
    ]
    empty.sort(key=lambda name: (-nodes[name].hourly, name))
    return Pricing(nodes, prices.spot_percent, {name: round(nodes[name].hourly, 9) for name in empty})


def doubts(snapshot: Snapshot) -> Iterator[str]:
    """Notes on input that makes the sums wrong with no other sign."""
    namespaces = {pod.namespace for pod in snapshot.pods.values()}
    if len(namespaces) == 1 and len(snapshot.nodes) > 1:
        yield (
            f"Every pod is in the namespace {min(namespaces)}. If the dump was made without -A, the nodes hold more "
            "than it shows, and the saving is too high."
        )
    for policy in snapshot.resources_of("PlacementPolicy"):
        if (name := policy.key.rpartition("/")[2]) != POLICY_NAME:
            yield f"The PlacementPolicy {name} is ignored: only the one named {POLICY_NAME} counts."
    prices = catalog_of(snapshot).policy.prices
    if prices.rate_of(DOLLARS) is None and any(
        node.instance_type and sourced_price(node, prices).source == "rates" for node in snapshot.nodes.values()
    ):
        yield f"List prices are in {DOLLARS}. To use them in {prices.currency}, set the policy's prices.exchangeRate."
