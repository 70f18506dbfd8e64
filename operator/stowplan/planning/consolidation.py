"""Saves money, once it is known which pods run."""

from stowplan.planning import tidying
from stowplan.planning.binding import bind_groups
from stowplan.planning.candidates import Attempt, find_candidate, straighten
from stowplan.planning.move_limit import greedy_start
from stowplan.planning.partial_plan import first_partial_plan
from stowplan.planning.planning_pass import Candidate, PlanningPass
from stowplan.planning.preferring import prefer
from stowplan.planning.timing import by_lifetimes
from stowplan.planning.trial import Layout

LEAST_UNPROVED_SAVING = 0.01
"""A search that was cut short can always find a little more, so its result counts only if it saves this share."""

_MOST_ATTEMPTS = 4
_TIE_BREAK = 1e-5  # of the cheapest node's price: the least that a move costs the search, so that it moves few pods
_SHARE_WITH_A_MOVE_LIMIT = 0.7


def consolidate(pass_: PlanningPass, candidate: Candidate) -> Candidate:
    """The cheapest candidate found that runs the same pods as this one, which the trial shows."""
    trial, gap = pass_.trial, pass_.effort.gap
    if pass_.max_moves is not None:
        cost, candidate = candidate.cost, greedy_start(pass_, candidate)
        # Few moves save a small share of the cost, so the gap has to be small beside the saving.
        if candidate.cost < cost:
            gap = min(gap, 2 * gap * (cost - candidate.cost) / cost)
    best = candidate
    held: set[str] = set()
    max_moves = pass_.max_moves
    move_cost = max(pass_.move_cost, _TIE_BREAK * min(filter(None, trial.prices.values()), default=1.0))
    for _ in range(_MOST_ATTEMPTS):
        required = pass_.running + [pod for pod in pass_.bound_pods() if not pod.daemon]
        if not (required and pass_.effort.for_search()):
            break
        translation = pass_.translate(required, held, prices=trial.prices, move_cost=move_cost, max_moves=max_moves)
        share = 1.0 if max_moves is None else _SHARE_WITH_A_MOVE_LIMIT
        solution = pass_.effort.solve(translation, "saving", share=share, gap=gap, priced=True)
        # Rearranging for less than this would make planning the result again yield more steps, and so on for ever.
        least = gap if solution.gap <= gap + _TIE_BREAK else max(gap, LEAST_UNPROVED_SAVING)
        wanted_cost = candidate.cost - (0 if candidate.steps else least * (candidate.cost - translation.fixed_cost))
        layout = pass_.layout_of(translation, solution)
        if best is candidate and (first_part := _first_part(pass_, layout, wanted_cost)):
            return first_part
        trial.show(layout)
        if layout == best.layout or trial.cost() + trial.moves() * pass_.move_cost > wanted_cost + 1e-9:
            break
        pass_.effort.report("ordering the steps")
        attempt = finish(pass_, layout)
        if attempt.candidate.score > best.score and attempt.candidate.cost <= wanted_cost + 1e-9:
            best = attempt.candidate
        trial.show(best.layout)
        if not attempt.fell_short:
            break
        held, max_moves = attempt.tightened(trial, held, max_moves)
    trial.show(best.layout)
    return without_search(pass_, candidate) if best is candidate else best


def _first_part(pass_: PlanningPass, layout: Layout, wanted_cost: float) -> Candidate | None:
    """The steps of a PartialPlan, if that has all the moves that the caller can use. Else the trial is unchanged."""
    trial, enough = pass_.trial, pass_.enough_moves
    if enough is None or len(layout) <= enough or pass_.waiting or trial.away:
        return None
    partial_plan = first_partial_plan(trial, layout, enough)
    if partial_plan is None or partial_plan.outlook.cost + len(layout) * pass_.move_cost > wanted_cost + 1e-9:
        return None
    # No preference may draw a pod to a node that the next plan is to empty.
    open_before, trial.open = trial.open, trial.open & ~partial_plan.emptied
    attempt = finish(pass_, partial_plan.layout, empty_nodes=False)
    trial.open = open_before
    if attempt.fell_short or attempt.candidate.moves < enough:
        trial.show({})
        return None
    pass_.partial_plan = partial_plan
    return attempt.candidate


def without_search(pass_: PlanningPass, candidate: Candidate, *, empty_nodes: bool = True) -> Candidate:
    """Improve the candidate, which the trial shows, by greedy steps alone."""
    attempt = finish(pass_, candidate.layout, empty_nodes=empty_nodes)
    if attempt.candidate.score >= candidate.score:
        return attempt.candidate
    pass_.trial.show(candidate.layout)
    return _complete(pass_, candidate) if empty_nodes else candidate


def finish(pass_: PlanningPass, layout: Layout, *, empty_nodes: bool = True) -> Attempt:
    """Tidy a layout and order its steps. Afterwards no waiting pod simply fits, and no node can simply be emptied."""
    trial = pass_.trial
    trial.show(layout)
    tidying.send_home(pass_)
    bind_groups(trial, pass_.waiting)
    if empty_nodes:
        tidying.empty_nodes(pass_, trial.moves())
    changed = by_lifetimes(trial, pass_.context.lifetimes, pass_.context.now) | prefer(pass_)
    wanted = dict(trial.away)
    attempt = find_candidate(pass_, wanted)
    if empty_nodes and (changed or attempt.candidate.layout != wanted):
        return attempt._replace(candidate=_complete(pass_, attempt.candidate))
    return attempt


def _complete(pass_: PlanningPass, candidate: Candidate) -> Candidate:
    steps = candidate.steps + bind_groups(pass_.trial, pass_.waiting)
    steps += tidying.empty_nodes(pass_, candidate.moves)
    return straighten(pass_, pass_.candidate(steps)) if len(steps) > len(candidate.steps) else candidate
