"""Groups pods into the sets that start together: ElasticServices, other schedulers' pod groups, and sets of one."""

from stowplan.groups.catalog import Catalog
from stowplan.groups.pod_group import Hold, PodGroup

__all__ = ["Catalog", "Hold", "PodGroup"]
