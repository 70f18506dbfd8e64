"""The custom resources of `stowplan.dev`. Their CRDs are generated from these models, descriptions included."""

from stowplan.api.base import API_VERSION, GROUP, VERSION, seconds
from stowplan.api.plan import MigrationPlan
from stowplan.api.policy import POLICY_NAME, PlacementPolicy, PlacementPolicySpec, Tier
from stowplan.api.service import AntiCollocation, ElasticService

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
