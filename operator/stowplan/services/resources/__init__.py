"""The custom resources of `stowplan.dev`. Their CRDs are generated from these models, descriptions included."""

from stowplan.services.resources.base import API_VERSION, GROUP, VERSION, seconds
from stowplan.services.resources.plan import MigrationPlan
from stowplan.services.resources.policy import POLICY_NAME, PlacementPolicy, PlacementPolicySpec, Tier
from stowplan.services.resources.service import AntiCollocation, ElasticService

__all__ = [
    "API_VERSION",
    "GROUP",
    "POLICY_NAME",
    "VERSION",
    "AntiCollocation",
    "ElasticService",
    "MigrationPlan",
    "PlacementPolicy",
    "PlacementPolicySpec",
    "Tier",
    "seconds",
]
