"""Groups pods into gangs, which start together: ElasticServices, other schedulers' pod groups, and lone pods."""

from stowplan.groups.catalog import Catalog
from stowplan.groups.pod_group import Hold, PodGroup

__all__ = ["Catalog", "Hold", "PodGroup"]
