"""Generates each paper's random instances. The same arguments and seed always give the same problem."""

from stowplan_optimizer.generators.elastic_services import elastic
from stowplan_optimizer.generators.packing import partition, periodic, temporal, vector

__all__ = ["elastic", "partition", "periodic", "temporal", "vector"]
