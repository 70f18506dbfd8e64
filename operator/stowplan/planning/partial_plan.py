"""A layout with more moves than the caller can use is ordered only as far as the first nodes that it empties."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from stowplan.plan.plan import Outlook
from stowplan.planning.trial import Layout, TrialState
from stowplan.state.node_table import Mask


class PartialPlan(NamedTuple):
    layout: Layout
    outlook: Outlook
    emptied: Mask  # the nodes that the whole layout empties
    touched: Mask  # and those that any of its pods leaves or comes to


def first_partial_plan(trial: TrialState, layout: Layout, enough: int) -> PartialPlan | None:
    """Empty the nodes that save most for each move and wait for no other move, if that alone takes `enough` moves.

    The trial has every pod at home, and the layout has nothing but moves.
    """
    leaving: dict[str, Layout] = defaultdict(dict)
    for key, node in layout.items():
        leaving[trial.homes[key]][key] = node
    arriving = Counter(layout.values())
    pods = trial.pod_counts() + np.array([arriving[node] - len(leaving.get(node, ())) for node in trial.nodes])
    emptied = trial.paid & (pods == 0)
    clear = {node for node, paid in zip(trial.nodes, trial.paid.tolist(), strict=True) if paid and node not in leaving}
    direct = [node for node, moves in leaving.items() if emptied[trial.position[node]] and clear >= set(moves.values())]
    first: Layout = {}
    for node in sorted(direct, key=lambda node: (-trial.prices[node] / len(leaving[node]), node)):
        if len(first) < enough:
            first |= leaving[node]
    if not enough <= len(first) < len(layout):
        return None
    touched = np.array([node in leaving or node in arriving for node in trial.nodes], np.bool_)
    return PartialPlan(first, Outlook(math.fsum(trial.price[pods > 0].tolist()), len(layout)), emptied, touched)
