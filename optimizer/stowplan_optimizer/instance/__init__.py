"""A problem as flat arrays, which is how every solver sees it.

Shapes are written with these letters: H single hosts, T host entries ("types"), S services, I items, C copies,
R resources, D dimensions (one for each time slot of each resource), V sizes, N rules, K scopes.

A *placement* is an `int32[C]` array with the host of each copy, or `NOWHERE`. Copies of an item are equal, so only
how many are on each host matters.
"""

from stowplan_optimizer.instance.arrays import NOWHERE, Bools, Floats, Instance, Ints, Lists, RuleKind, Rules
from stowplan_optimizer.instance.build import build_instance

__all__ = ["NOWHERE", "Bools", "Floats", "Instance", "Ints", "Lists", "RuleKind", "Rules", "build_instance"]
