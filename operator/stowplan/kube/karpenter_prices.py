"""The prices that Karpenter's cloud provider exports as metrics."""

from stowplan.groups.forecast.queries import BY_CLUSTER
from stowplan.groups.prices import KARPENTER
from stowplan.kube.prometheus import Prometheus
from stowplan.model.machines import ON_DEMAND, SPOT
from stowplan.model.money import DOLLARS
from stowplan.model.objects import PriceList

_METRIC = "karpenter_cloudprovider_instance_type_offering_price_estimate"
_LABELS = ("instance_type", "capacity_type", "zone")
_HIGHEST_PRICE = 1e6


async def karpenter_prices(prometheus: Prometheus, now: float) -> PriceList:
    """Empty if Prometheus has none. A zone that has no price of its own gets the highest of the others'."""
    matchers = ",".join([f'capacity_type=~"{SPOT}|{ON_DEMAND}"', *prometheus.matchers])
    # An offering that is not sold has the price 0. The hour's range bridges a restart of Karpenter.
    query = f"max by ({BY_CLUSTER}, {', '.join(_LABELS)}) (last_over_time({_METRIC}{{{matchers}}}[1h]))"
    prices: dict[tuple[str, str, str], float] = {}
    for labels, price in await prometheus.query(query, round(now)):
        name, capacity, zone = (labels.get(each, "") for each in _LABELS)
        if name and 0 < price < _HIGHEST_PRICE:
            prices[name, capacity, ""] = max(price, prices.get((name, capacity, ""), 0))
            prices.setdefault((name, capacity, zone), price)
    return PriceList(KARPENTER, prices, DOLLARS)
