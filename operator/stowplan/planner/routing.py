"""Turns a layout into a route, giving up the parts of it that cannot be reached, harm others, or do not pay."""

from collections import Counter, defaultdict
from typing import NamedTuple

from stowplan.planner.board import Board, Hop, Layout
from stowplan.planner.ordering import order
from stowplan.planner.round import Round, Route


class Attempt(NamedTuple):
    route: Route
    troublemakers: set[str]  # the pods for which the layout had to be cut down
    excess_moves: int  # by how much its second moves broke the limit

    @property
    def fell_short(self) -> bool:
        return bool(self.troublemakers or self.excess_moves)

    def tightened(self, board: Board, held: set[str], max_moves: int | None) -> tuple[set[str], int | None]:
        """The pods to hold and the limit on moves for another search, which is to avoid what went wrong in this one."""
        running = self.troublemakers & board.homes.keys()
        return held | (running or self.troublemakers), max_moves and max(0, max_moves - self.excess_moves)


def find_route(round_: Round, layout: Layout) -> Attempt:
    """The board is left at the route's end."""
    attempt = _reach(round_, layout)
    if idle := _unpaid(round_, attempt.route.hops):
        # A move may serve a rule that spans nodes, so that another part of the plan falls with it.
        shorter = _reach(round_, _without(attempt.route.layout, idle))
        if shorter.route.score >= attempt.route.score:
            return attempt._replace(route=shorter.route)
        round_.board.show(attempt.route.layout)
    return attempt


def straighten(round_: Round, route: Route) -> Route:
    """The same end, with no more moves. The board is at the route's end, and is left there."""
    direct = _reach(round_, route.layout).route
    if direct.layout == route.layout and direct.moves <= route.moves:
        return direct
    round_.board.show(route.layout)
    return route


def _without(layout: Layout, keys: set[str]) -> Layout:
    return {key: node for key, node in layout.items() if key not in keys}


def _reach(round_: Round, layout: Layout) -> Attempt:
    troublemakers: set[str] = set()
    excess_moves = 0
    while True:
        hops, stuck = order(round_.board, layout)
        if dropped := stuck or round_.harm.culprits(layout):
            troublemakers = troublemakers or dropped
        dropped = dropped or _parts_of_sets(round_)
        if not dropped:
            route = round_.route(hops)
            if route.moves <= round_.move_limit:
                return Attempt(route, troublemakers, excess_moves)
            excess = route.moves - int(round_.move_limit)
            excess_moves, dropped = excess_moves or excess, _least_paying(round_, hops, excess)
        layout = _without(layout, dropped)


def _parts_of_sets(round_: Round) -> set[str]:
    incomplete = (offer for offer in round_.offers if len(offer.pods) > 1 and not round_.is_placed(offer))
    return {pod.key for offer in incomplete for pod in offer.pods if round_.board.where(pod)}


def _least_paying(round_: Round, hops: list[Hop], excess: int) -> set[str]:
    """Moves to give up: those that empty the nodes which save least for each move, or else the last ones."""
    board = round_.board
    emptied: dict[str, list[str]] = defaultdict(list)
    for hop in hops:
        if hop.is_move and not board.tenants[board.position[home := board.homes[hop.pod.key]]]:
            emptied[home].append(hop.pod.key)
    dropped: list[str] = []
    for node in sorted(emptied, key=lambda node: board.prices[node] / len(emptied[node])):
        if len(dropped) < excess:
            dropped += emptied[node]
    return set(dropped or [hop.pod.key for hop in hops if hop.is_move][-excess:])


def _unpaid(round_: Round, hops: list[Hop]) -> set[str]:
    """The pods of each group of linked moves that makes room for no waiting pod, and saves no more than it costs."""
    board = round_.board
    groups = _Groups()
    change: Counter[str] = Counter()
    for key, node in board.away.items():
        home = board.homes.get(key)
        if home and node:
            groups.join(home, node)
            change.update({node: 1, home: -1})
    gain: dict[str, float] = defaultdict(float)
    for node, arrived in change.items():
        tenants = int(board.tenants[board.position[node]])
        gain[groups.root(node)] += board.prices[node] * ((tenants > arrived) - (tenants > 0))
    for hop in hops:
        if hop.is_move:
            gain[groups.root(board.homes[hop.pod.key])] -= round_.move_cost
        else:
            gain[groups.root(hop.source or hop.target or "")] = float("inf")
    return {hop.pod.key for hop in hops if hop.is_move and gain[groups.root(board.homes[hop.pod.key])] <= 1e-9}


class _Groups:
    """Disjoint sets of nodes."""

    def __init__(self) -> None:
        self._parent: dict[str, str] = {}

    def root(self, node: str) -> str:
        parent = self._parent
        while (above := parent.get(node, node)) != node:
            parent[node] = parent.get(above, above)
            node = parent[node]
        return node

    def join(self, one: str, other: str) -> None:
        self._parent[self.root(one)] = self.root(other)
