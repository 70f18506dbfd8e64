"""The quick bound that every method can fall back on. See docs/bounds.md."""

import numpy as np

from stowplan_optimizer.instance import Bools, Instance
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.material import material_bound
from stowplan_optimizer.stop_criterion import StopCriterion

_QUICK_NODES = 15


def quick_bound(instance: Instance) -> float:
    """The material bound, with little branching."""
    criterion = StopCriterion()
    material_bound(Facts(instance), criterion, _QUICK_NODES)
    return criterion.incumbent.bound


def cheapest_hosts(instance: Instance) -> Bools:
    """[H] the hosts that the material bound opens."""
    material = material_bound(Facts(instance), StopCriterion(), _QUICK_NODES)
    return material.open_hosts() if material else np.zeros(len(instance.host_type), np.bool_)
