"""What `auto` runs beside its search: relaxations, which prove the bound and whose solutions lead to answers."""

import numpy as np

from stowplan_optimizer import columns
from stowplan_optimizer.instance import NOWHERE, Instance
from stowplan_optimizer.relaxation.classes import class_bound
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.material import material_bound
from stowplan_optimizer.search.guided import Repacker, can_repack, pack_by_class_program
from stowplan_optimizer.solution import ELASTIC_COLUMNS, PATTERN_COLUMNS
from stowplan_optimizer.stop_criterion import StopCriterion

# Limits for the elastic services' column generation, beyond which a round takes too long to be of help.
_MOST_PAIRS, _MOST_ROWS, _MOST_MEMBERS = 4_000_000, 5_000, 200
_FEWEST_SERVICES, _FEWEST_ITERATIONS = 8, 100
_MATERIAL_NODES = 100
_PAIRS_A_SECOND = 600_000


def use_relaxations(instance: Instance, criterion: StopCriterion, seed: int, share: float = 1.0) -> None:
    """Each may take about this share of the time that is left."""
    pack_by_class_program(instance, criterion.part(min(3 * share, 1)), seed)
    class_bound(Facts(instance), criterion.part(0.2 * share), nodes=0)
    if services_compete(instance, criterion):
        material_bound(Facts(instance), criterion.part(0.1), _MATERIAL_NODES)  # It is quick, and often enough.
    if services_compete(instance, criterion):
        _by_elastic_columns(instance, criterion.part(0.6 * share), seed)
    start = columns.improve(instance, criterion.part(share), seed)
    if start is not None and can_repack(instance) and not criterion.is_met():
        repacker, hosts = (
            Repacker(instance, criterion.part(share), seed),
            np.isin(np.arange(len(instance.host_type)), start),
        )
        if not (instance.move_cost.any() and repacker.pack(hosts, PATTERN_COLUMNS)):
            repacker.pack(hosts, PATTERN_COLUMNS, start)


def services_compete(instance: Instance, criterion: StopCriterion) -> bool:
    """Whether the best answer so far leaves out a service of several copies, and there is time to price them all."""
    placement = criterion.incumbent.placement
    if placement is None or instance.has_lifetimes or instance.has_waves or criterion.is_met():
        return False
    members = np.diff(instance.copy_start[instance.service_start])
    placed = np.bincount(instance.item_service[instance.copy_item[placement != NOWHERE]], minlength=len(members))
    rows = len(instance.host_type) * instance.size.shape[1]
    pairs = rows * len(placement)
    is_in_reach = 0 < rows <= _MOST_ROWS and pairs <= _MOST_PAIRS and members.max() <= _MOST_MEMBERS
    if criterion.iterations is None:
        is_in_reach &= pairs <= _PAIRS_A_SECOND * criterion.remaining()
    else:
        is_in_reach &= criterion.iterations >= _FEWEST_ITERATIONS
    is_a_choice = np.count_nonzero(instance.optional) >= _FEWEST_SERVICES
    return bool(is_in_reach and is_a_choice and (instance.optional & (placed == 0) & (members > 1)).any())


def _by_elastic_columns(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    from stowplan_optimizer.methods.elastic_columns import rounded_relaxation  # It needs SciPy, a slow import.

    if (start := rounded_relaxation(instance, criterion, seed)) is not None:
        Repacker(instance, criterion, seed).complete(start, ELASTIC_COLUMNS)
