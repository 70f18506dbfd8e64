"""The search over time, for problems whose items start and end.

It takes vectors and curves, priced hosts, lists of hosts, sizes and values by host, move costs, and per-host limits.
"""

from stowplan_optimizer.lifetimes.layout import applies
from stowplan_optimizer.lifetimes.rounds import improve

__all__ = ["applies", "improve"]
