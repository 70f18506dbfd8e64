"""A layout with more moves than the caller can use is worked out only as far as its first, plain drains."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from stowplan.planner.board import Board, Layout
from stowplan.planner.plan import Outlook
from stowplan_optimizer.instance import Bools


class Instalment(NamedTuple):
    layout: Layout
    outlook: Outlook
    emptied: Bools  # the nodes that the whole layout empties
    touched: Bools  # and those that any of its pods leaves or comes to


def first_instalment(board: Board, layout: Layout, enough: int) -> Instalment | None:
    """The best paying drains that wait for no other move, if they alone make `enough` moves.

    The board has every pod at home, and the layout has nothing but moves.
    """
    leaving: dict[str, Layout] = defaultdict(dict)
    for key, node in layout.items():
        leaving[board.homes[key]][key] = node
    arriving = Counter(layout.values())
    tenants = board.tenants + np.array([arriving[node] - len(leaving.get(node, ())) for node in board.nodes], np.int64)
    emptied = board.paid & (tenants == 0)
    clear = {node for node, paid in zip(board.nodes, board.paid.tolist(), strict=True) if paid and node not in leaving}
    drains = [node for node, pods in leaving.items() if emptied[board.position[node]] and clear >= set(pods.values())]
    first: Layout = {}
    for node in sorted(drains, key=lambda node: (-board.prices[node] / len(leaving[node]), node)):
        if len(first) < enough:
            first |= leaving[node]
    if not enough <= len(first) < len(layout):
        return None
    touched = np.array([node in leaving or node in arriving for node in board.nodes], np.bool_)
    return Instalment(first, Outlook(math.fsum(board.price[tenants > 0].tolist()), len(layout)), emptied, touched)
