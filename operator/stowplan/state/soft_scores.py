"""Sums the soft rules' penalties into two scores for each node."""

from typing import NamedTuple

import numpy as np

from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Pod
from stowplan.rules.soft import NODES, Shortage, Topology
from stowplan.state.cluster_state import ClusterState
from stowplan.state.node_table import Floats


class Scores(NamedTuple):
    """For each column of the NodeTable; less is better. `breach` comes before a node's price, `crowding` after it."""

    breach: Floats
    crowding: Floats


def soft_scores(state: ClusterState, pod: Pod) -> Scores | None:
    """For a pod that is on no node. None if all nodes are alike."""
    if not (penalties := [each for each in state.penalties(pod) if each.amounts or isinstance(each.where, Shortage)]):
        return None
    table = state.table
    scores = Scores(*np.zeros((2, len(table.names))))
    for where, amounts, tie_break in penalties:
        score = scores.crowding if tie_break else scores.breach
        if isinstance(where, NodeTest) and isinstance(amounts, float):
            score += table.shared_mask(state.node_index.passing((where,))) * amounts
        elif isinstance(where, Topology) and not isinstance(amounts, float):
            score += table.by_domain(where, amounts)
        elif isinstance(where, Shortage) and not isinstance(amounts, float) and where.resource in table.resources:
            free = table.free[table.resources[where.resource]] - where.unit * table.by_domain(NODES, amounts)
            score += free < where.needed
    return scores
