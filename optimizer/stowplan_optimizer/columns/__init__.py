"""Column generation: one loop, with a pricer for each kind of column."""

from stowplan_optimizer.budget import Budget
from stowplan_optimizer.instance import Instance
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.material import material_bound


def improve(instance: Instance, budget: Budget, seed: int) -> None:
    material_bound(Facts(instance), budget, 300)
