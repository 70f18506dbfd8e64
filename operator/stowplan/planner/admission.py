"""Chooses the waiting pods that start: strictly by priority, then by value, moving other pods where that makes room."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from stowplan.planner import tidying
from stowplan.planner.binding import bind_offers
from stowplan.planner.round import Round, Route
from stowplan.planner.routing import find_route
from stowplan.services.translation import Offer

_SHARE_OF_TIME = 0.4
_MOST_ATTEMPTS = 4


def levels(round_: Round) -> Iterator[list[Offer]]:
    return (list(level) for _, level in groupby(round_.offers, key=lambda offer: offer.priority))


def admit(round_: Round, route: Route, level: Sequence[Offer]) -> Route:
    """Extend the board's route with the offers of one priority."""
    board = round_.board
    route = round_.route(route.hops + bind_offers(board, level))
    level = [offer for offer in level if round_.is_placed(offer) or _could_fit(round_, offer)]
    held: set[str] = set()
    max_moves = round_.max_moves
    for _ in range(_MOST_ATTEMPTS):
        if not (_could_gain(round_, level) and round_.effort.for_search()):
            break
        choice = [offer for offer in level if held.isdisjoint(pod.key for pod in offer.pods)]
        offered = {pod.key for offer in choice for pod in offer.pods}
        required = round_.running + [pod for pod in round_.bound_pods() if pod.key not in offered]
        scaled, move_cost = by_worth(choice, len(round_.running))
        translation = round_.translate(required, held, offers=scaled, move_cost=move_cost, max_moves=max_moves)
        solution = round_.effort.solve(translation, "making room", share=_SHARE_OF_TIME, gap=0.0, priced=False)
        board.show(round_.layout_of(translation, solution))
        if round_.route([]).placed <= route.placed:
            break
        tidying.send_home(round_)
        attempt = find_route(round_, dict(board.away))
        found = round_.route(attempt.route.hops + bind_offers(board, level))
        route = found if found.placed > route.placed else route
        board.show(route.layout)
        if not attempt.fell_short:
            break
        held, max_moves = attempt.tightened(board, held, max_moves)
    board.show(route.layout)
    return route


def by_worth(offers: Sequence[Offer], movable: int) -> tuple[list[Offer], float]:
    """The offers with the least pod worth 1, and a move cost at which all moves together are worth far less."""
    least = min((offer.values[pod.key] for offer in offers for pod in offer.pods), default=1.0)
    return [offer.scaled(1 / least) for offer in offers], 0.01 / (movable + 1)


def _could_fit(round_: Round, offer: Offer) -> bool:
    return all(round_.board.roomy(pod, round_.attainable).any() for pod in offer.core)


def _could_gain(round_: Round, level: Sequence[Offer]) -> bool:
    board = round_.board
    left = (pod for offer in level for pod in offer.pods if not board.where(pod))
    return any(board.roomy(pod, round_.attainable).any() for pod in left)
