"""A layout with more moves than the caller can use is worked out only as far as its first, plain drains."""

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
    """The best paying drains that wait for no other move, if they alone make `enough` moves.

    The board has every pod at home, and the layout has nothing but moves.
    """
    leaving: dict[str, Layout] = defaultdict(dict)
    for key, node in layout.items():
        leaving[trial.homes[key]][key] = node
    arriving = Counter(layout.values())
    tenants = trial.pod_counts() + np.array(
        [arriving[node] - len(leaving.get(node, ())) for node in trial.nodes], np.int64
    )
    emptied = trial.paid & (tenants == 0)
    clear = {node for node, paid in zip(trial.nodes, trial.paid.tolist(), strict=True) if paid and node not in leaving}
    drains = [node for node, pods in leaving.items() if emptied[trial.position[node]] and clear >= set(pods.values())]
    first: Layout = {}
    for node in sorted(drains, key=lambda node: (-trial.prices[node] / len(leaving[node]), node)):
        if len(first) < enough:
            first |= leaving[node]
    if not enough <= len(first) < len(layout):
        return None
    touched = np.array([node in leaving or node in arriving for node in trial.nodes], np.bool_)
    return PartialPlan(first, Outlook(math.fsum(trial.price[tenants > 0].tolist()), len(layout)), emptied, touched)
