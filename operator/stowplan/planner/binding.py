"""Binds waiting pods to the room that there is, one set after another, moving nothing."""

from collections.abc import Hashable, Iterable, Sequence

from stowplan.cluster.objects import Pod
from stowplan.planner.board import Board, Hop
from stowplan.services.translation import Offer


def bind_offers(board: Board, offers: Sequence[Offer]) -> list[Hop]:
    """Bind what fits, in this order. One bind may allow another, as with affinity, so try again while that helps."""
    hops: list[Hop] = []
    while found := _bind_once(board, offers):
        hops += found
    return hops


def _bind_once(board: Board, offers: Sequence[Offer]) -> list[Hop]:
    hops: list[Hop] = []
    refused: set[Hashable] = set()
    for offer in offers:
        if not board.where(offer.core[0]):
            if (alike := likeness(board, offer.core)) in refused:
                continue
            bound, left = bind_pods(board, offer.core)
            if left:
                board.undo(bound)
                refused.add(alike)
                continue
            hops += bound
        hops += bind_pods(board, [pod for pod in offer.extras if not board.where(pod)])[0]
    return hops


def likeness(board: Board, pods: Iterable[Pod]) -> Hashable:
    """Equal for pods that every node treats alike."""
    return tuple((pod.shape, pod.gates, (pod_set := board.set_of.get(pod.key)) and pod_set.key) for pod in pods)


def bind_pods(board: Board, pods: Sequence[Pod]) -> tuple[list[Hop], list[Pod]]:
    """Bind as many as fit, the largest first. Returns the hops and the pods left over."""
    hops: list[Hop] = []
    waiting = sorted(pods, key=board.bulk, reverse=True)
    while True:
        left = []
        for pod in waiting:
            if node := _best_node(board, pod):
                hops.append(board.put(pod, node))
            else:
                left.append(pod)
        if len(left) in (0, len(waiting)):
            return hops, left
        waiting = left


def _best_node(board: Board, pod: Pod) -> str | None:
    """The fullest node in use, else the cheapest empty one, else one that is going away."""
    pod_set, paid = board.set_of.get(pod.key), board.paid
    for surge in (False, True) if pod_set and pod_set.outgoing else (False,):
        for among, rank in ((board.open & paid, None), (board.open & ~paid, board.price), (~board.open, None)):
            if node := next(board.fitting(pod, among, rank, surge=surge), None):
                return node
    return None
