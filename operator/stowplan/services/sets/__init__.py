"""Groups pods into the sets that start together: ElasticServices, other schedulers' pod groups, and sets of one."""

from stowplan.services.sets.catalog import Catalog
from stowplan.services.sets.pod_set import Hold, PodSet

__all__ = ["Catalog", "Hold", "PodSet"]
