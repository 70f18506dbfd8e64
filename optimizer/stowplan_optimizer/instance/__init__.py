"""A problem as flat arrays, which is the form that every solver works on.

Comments give shapes in these letters: H single hosts, T host entries ("types"), S services, I items, C copies, R
resources, D dimensions (one for each time slot of each resource), V sizes, N rules, K scopes (ways to group hosts into
domains).

A *placement* is an `int32[C]` array with the host of each copy, or `NOWHERE`. Copies of an item are interchangeable, so
only their number on each host matters. A copy's *home* is the host that it runs on now.
"""

from stowplan_optimizer.instance.arrays import NOWHERE, Bools, Floats, Instance, Ints, Lists, RuleArrays, RuleKind
from stowplan_optimizer.instance.build import build_instance

__all__ = ["NOWHERE", "Bools", "Floats", "Instance", "Ints", "Lists", "RuleArrays", "RuleKind", "build_instance"]
