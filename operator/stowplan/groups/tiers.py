"""Which tier a service gets, and what its pods are worth."""

from stowplan.api import ElasticService, PlacementPolicySpec, Tier
from stowplan.model.objects import Pod

# A pod that asks for nothing still takes a slot, and is worth placing.
_SMALLEST_SIZE = 1e-4


def tier_of(policy: PlacementPolicySpec, service: ElasticService) -> Tier | None:
    """The tier that it names if its namespace may use it, or else the cheapest that it may, if any."""
    granted = [tier for tier in policy.tiers if tier.is_granted_to(service.metadata.namespace)]
    named = next((tier for tier in granted if tier.name == service.spec.tier), None)
    return named or min(granted, key=lambda tier: tier.price, default=None)


def refusal(policy: PlacementPolicySpec, service: ElasticService) -> str | None:
    """Why the service does not get the tier that it names."""
    claimed, given = service.spec.tier, tier_of(policy, service)
    if claimed is None or (given and given.name == claimed):
        return None
    known = any(tier.name == claimed for tier in policy.tiers)
    cause = f"is not granted to namespace {service.metadata.namespace}" if known else "is not in the PlacementPolicy"
    return f"tier {claimed} {cause}, so the service has {f'tier {given.name}' if given else 'no tier'}"


def base_price(policy: PlacementPolicySpec) -> float:
    """The price of pods that have no tier."""
    return min(tier.price for tier in policy.tiers)


def size(policy: PlacementPolicySpec, pod: Pod) -> float:
    """The hourly cost of the pod's requests, at the policy's rates."""
    return max(_SMALLEST_SIZE, policy.prices.at_rates(pod.requests))
