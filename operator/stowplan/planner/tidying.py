"""Plain improvements of the board's layout, which need no search."""

from collections import defaultdict

from stowplan.cluster.constraints import HOSTNAME
from stowplan.cluster.objects import Pod
from stowplan.planner.board import Board, Hop
from stowplan.planner.round import Round
from stowplan_optimizer.instance import Floats


def send_home(round_: Round) -> None:
    """Undo the moves that gain nothing: a pod's node stays in use and still takes it, or costs less than the moves."""
    board = round_.board
    while not round_.effort.is_overdue():
        left: dict[str, list[Pod]] = defaultdict(list)
        for key, node in board.away.items():
            if node is not None and key in board.homes:
                left[board.homes[key]].append(board.state.pods[key])
        visited, before = set(board.away.values()), len(board.away)
        for home, pods in left.items():
            if board.tenants[board.position[home]]:
                for pod in pods:
                    _return(round_, [pod], home, untouched=home not in visited)
            elif board.prices[home] <= round_.move_cost * len(pods):
                _return(round_, pods, home, untouched=True)
        if len(board.away) == before:
            return


def _return(round_: Round, pods: list[Pod], home: str, *, untouched: bool) -> None:
    """A pod may stay on a node that would not take it anew, unless other pods have come near it."""
    board, hops = round_.board, []
    for pod in pods:
        local = untouched and all(term.topology_key == HOSTNAME for term in pod.needs.anti_affinity)
        if (local and pod.key not in board.set_of) or not board.why_not(pod, home):
            hops.append(board.put(pod, home))
    if len(hops) < len(pods) or round_.harm.culprits(pod.key for pod in pods):
        board.undo(hops)


def drain(round_: Round, moves_made: int) -> list[Hop]:
    """Empty each node whose pods simply fit on the others in use, until there is none. The hops are valid as taken."""
    board = round_.board
    hops: list[Hop] = []
    drained = True
    while drained:
        drained = False
        worth, spare = board.price / board.tenants.clip(1), _spare_room(board)
        for position in sorted((board.paid & (worth > round_.move_cost)).nonzero()[0], key=lambda each: -worth[each]):
            if round_.effort.is_overdue():
                return hops
            if found := _drain_node(round_, board.nodes[position], spare, round_.move_limit - moves_made - len(hops)):
                hops += found
                drained, spare = True, _spare_room(board)
    return hops


def _spare_room(board: Board) -> Floats:
    """Of each resource, on all the nodes in use together."""
    spare: Floats = board.free[:, board.paid].clip(0).sum(axis=1)
    return spare


def _drain_node(round_: Round, node: str, spare: Floats, moves_left: float) -> list[Hop]:
    board, hops = round_.board, []
    pods = board.tenants_of(node)
    pays = board.prices[node] > round_.move_cost * len(pods) + 1e-9
    if not pays or len(pods) > moves_left or any(pod.key not in round_.movable for pod in pods):
        return []
    # In a packed cluster, trying each node's pods on all the others would take time by the square of its size.
    if (sum(map(board.size, pods)) > spare - board.free[:, board.position[node]].clip(0)).any():
        return []
    others = board.open & board.paid
    for pod in board.largest_first(node):
        if (target := next(board.fitting(pod, others), None)) is None:
            break
        hops.append(board.put(pod, target))
    if len(hops) == len(pods) and not round_.harm.culprits(pod.key for pod in pods):
        return hops
    board.undo(hops)
    return []
