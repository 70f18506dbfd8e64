"""Saves money, once it is known which pods run."""

from stowplan.planner import tidying
from stowplan.planner.binding import bind_offers
from stowplan.planner.board import Layout
from stowplan.planner.instalment import first_instalment
from stowplan.planner.preferring import prefer
from stowplan.planner.round import Round, Route
from stowplan.planner.routing import Attempt, find_route, straighten
from stowplan.planner.timing import by_lifetimes

LEAST_UNPROVED_SAVING = 0.01
"""A search that was cut short can always find a little more, so its result counts only if it saves this share."""

_MOST_ATTEMPTS = 4
_TIE_BREAK = 1e-5  # of the cheapest node's price: the least that a move costs the search, so that it moves few pods
_SHARE_WITH_A_MOVE_LIMIT = 0.7


def consolidate(round_: Round, route: Route) -> Route:
    """The best route that places what the board's route does."""
    board, best, gap = round_.board, route, round_.effort.gap
    held: set[str] = set()
    max_moves = round_.max_moves
    move_cost = max(round_.move_cost, _TIE_BREAK * min(filter(None, board.prices.values()), default=1.0))
    for _ in range(_MOST_ATTEMPTS):
        required = round_.running + [pod for pod in round_.bound_pods() if not pod.daemon]
        if not (required and round_.effort.for_search()):
            break
        translation = round_.translate(required, held, prices=board.prices, move_cost=move_cost, max_moves=max_moves)
        share = 1.0 if max_moves is None else _SHARE_WITH_A_MOVE_LIMIT
        solution = round_.effort.solve(translation, "saving", share=share, gap=gap, priced=True)
        # Rearranging for less than this would make planning the result again yield more steps, and so on for ever.
        least = gap if solution.gap <= gap + _TIE_BREAK else max(gap, LEAST_UNPROVED_SAVING)
        wanted_cost = route.cost - (0 if route.hops else least * (route.cost - translation.fixed_cost))
        layout = round_.layout_of(translation, solution)
        if best is route and (first_part := _first_part(round_, layout, wanted_cost)):
            return first_part
        board.show(layout)
        if layout == best.layout or board.cost() + board.moves() * round_.move_cost > wanted_cost + 1e-9:
            break
        round_.effort.report("ordering the steps")
        attempt = finish(round_, layout)
        if attempt.route.score > best.score and attempt.route.cost <= wanted_cost + 1e-9:
            best = attempt.route
        board.show(best.layout)
        if not attempt.fell_short:
            break
        held, max_moves = attempt.tightened(board, held, max_moves)
    board.show(best.layout)
    return without_search(round_, route) if best is route else best


def _first_part(round_: Round, layout: Layout, wanted_cost: float) -> Route | None:
    """The route of an instalment, if one will do. Otherwise the board is left as it was."""
    board, enough = round_.board, round_.enough_moves
    if enough is None or len(layout) <= enough or round_.offers or board.away:
        return None
    instalment = first_instalment(board, layout, enough)
    if instalment is None or instalment.outlook.cost + len(layout) * round_.move_cost > wanted_cost + 1e-9:
        return None
    # No preference may draw a pod to a node that the next plan is to empty.
    open_before, board.open = board.open, board.open & ~instalment.emptied
    attempt = finish(round_, instalment.layout, drain=False)
    board.open = open_before
    if attempt.fell_short or attempt.route.moves < enough:
        board.show({})
        return None
    round_.instalment = instalment
    return attempt.route


def without_search(round_: Round, route: Route, *, drain: bool = True) -> Route:
    """Improve the board's route by plain means alone."""
    attempt = finish(round_, route.layout, drain=drain)
    if attempt.route.score >= route.score:
        return attempt.route
    round_.board.show(route.layout)
    return _complete(round_, route) if drain else route


def finish(round_: Round, layout: Layout, *, drain: bool = True) -> Attempt:
    """Tidy a layout and find its route, which leaves no pod that simply fits and no node that simply drains."""
    board = round_.board
    board.show(layout)
    tidying.send_home(round_)
    bind_offers(board, round_.offers)
    if drain:
        tidying.drain(round_, board.moves())
    changed = by_lifetimes(board, round_.harm, round_.lifetimes, round_.now) | prefer(round_)
    wanted = dict(board.away)
    attempt = find_route(round_, wanted)
    if drain and (changed or attempt.route.layout != wanted):
        return attempt._replace(route=_complete(round_, attempt.route))
    return attempt


def _complete(round_: Round, route: Route) -> Route:
    hops = route.hops + bind_offers(round_.board, round_.offers)
    hops += tidying.drain(round_, route.moves)
    return straighten(round_, round_.route(hops)) if len(hops) > len(route.hops) else route
