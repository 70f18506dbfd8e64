"""Local search for temporal bin packing: problems whose items have a start and an end.

It handles several resources, curves, host costs, lists of hosts, sizes and values by host, move costs, and limits for
each host.
"""

from stowplan_optimizer.lifetimes.layout import applies
from stowplan_optimizer.lifetimes.rounds import improve

__all__ = ["applies", "improve"]
