"""Chooses the waiting pods that start: strictly by priority, then by value, moving other pods where that makes room."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from stowplan.planning import tidying
from stowplan.planning.binding import bind_groups
from stowplan.planning.candidates import find_candidate
from stowplan.planning.clearing import Clearing
from stowplan.planning.nearest_domains import nearest_domains
from stowplan.planning.planning_pass import Candidate, PlanningPass
from stowplan.rules.gang_topology import GangTopologyRule
from stowplan.state.gathering import has_topology
from stowplan.translation import OptionalGroup

_SHARE_OF_TIME = 0.4
# Where both searches are made, the one without the soft rules decides how many pods start, so it gets the most.
_SHARE_WITH_SOFT_RULES, _SHARE_WITHOUT_THEM = 0.2, 0.6
_MOST_ATTEMPTS = 4


def levels(pass_: PlanningPass) -> Iterator[list[OptionalGroup]]:
    return (list(level) for _, level in groupby(pass_.waiting, key=lambda group: group.priority))


def admit(pass_: PlanningPass, candidate: Candidate, level: Sequence[OptionalGroup]) -> Candidate:
    """Extend the candidate, which the trial shows, with as many waiting groups of one priority as can start.

    No pod waits for the sake of a soft rule: those are dropped if that starts more.
    """
    trial, found = pass_.trial, _admit_to_nearest_domains(pass_, candidate, level)
    left_out = (pod for group in level for pod in group.pods if not trial.where(pod))
    if trial.state.keeps_spread and any(map(pass_.could_fit, left_out)):
        trial.show(candidate.layout)
        with trial.state.hard_rules_only():
            packed = _admit(pass_, candidate, level, _SHARE_WITHOUT_THEM)
        found = packed if packed.placed > found.placed else found
        trial.show(found.layout)
    return found


def _admit_to_nearest_domains(pass_: PlanningPass, candidate: Candidate, level: Sequence[OptionalGroup]) -> Candidate:
    """If moves must make room for gangs with a topology, also try the domains that seem to need the fewest."""
    share = _SHARE_WITH_SOFT_RULES if pass_.trial.state.keeps_spread else _SHARE_OF_TIME
    trial, found = pass_.trial, _admit(pass_, candidate, level, share)
    gangs = [group for group in level if has_topology(trial.state, group.core)]
    if not gangs or (found.moves == candidate.moves and all(map(pass_.is_placed, gangs))):
        return found
    rule = trial.state.rule(GangTopologyRule)
    constraints = {each for group in gangs for pod in group.core for each in rule.constraints_of(pod)}

    def score(shown: Candidate) -> tuple[tuple[float, ...], int, int]:
        return shown.placed, -sum(len(rule.occupied(each)) for each in constraints), -shown.moves

    to_beat = score(found)
    trial.show(candidate.layout)
    if domains := nearest_domains(pass_, gangs):
        with rule.aiming_at(domains):
            aimed = _admit(pass_, candidate, level, share)
        found = aimed if score(aimed) > to_beat else found
    trial.show(found.layout)
    return found


def _admit(pass_: PlanningPass, candidate: Candidate, level: Sequence[OptionalGroup], share: float) -> Candidate:
    trial = pass_.trial
    candidate = pass_.candidate(candidate.steps + bind_groups(trial, level))
    level = [group for group in level if pass_.is_placed(group) or all(map(pass_.could_fit, group.core))]
    if (
        trial.state.devices.nodes
        and trial.state.devices.gpu_demand
        and (cleared := Clearing(pass_).start(level, candidate.moves))
    ):
        candidate = pass_.candidate(candidate.steps + cleared + bind_groups(trial, level))
    held: set[str] = set()
    max_moves = pass_.max_moves
    for _ in range(_MOST_ATTEMPTS):
        left_out = (pod for group in level for pod in group.pods if not trial.where(pod))
        if not (any(map(pass_.could_fit, left_out)) and pass_.effort.for_search()):
            break
        choice = [group for group in level if held.isdisjoint(pod.key for pod in group.pods)]
        optional = {pod.key for group in choice for pod in group.pods}
        required = pass_.running + [pod for pod in pass_.bound_pods() if pod.key not in optional]
        scaled, move_cost = by_worth(choice, len(pass_.running))
        translation = pass_.translate(required, held, optional=scaled, move_cost=move_cost, max_moves=max_moves)
        solution = pass_.effort.solve(translation, "making room", share=share, gap=0.0, priced=False)
        trial.show(pass_.layout_of(translation, solution))
        if pass_.candidate([]).placed <= candidate.placed:
            break
        tidying.send_home(pass_)
        attempt = find_candidate(pass_, dict(trial.away))
        found = pass_.candidate(attempt.candidate.steps + bind_groups(trial, level))
        candidate = found if found.placed > candidate.placed else candidate
        trial.show(candidate.layout)
        if not attempt.fell_short:
            break
        held, max_moves = attempt.tightened(trial, held, max_moves)
    trial.show(candidate.layout)
    return candidate


def by_worth(groups: Sequence[OptionalGroup], movable: int) -> tuple[list[OptionalGroup], float]:
    """The groups, scaled so that the least pod is worth 1, and a move cost too small to outweigh any pod."""
    least = min((group.values[pod.key] for group in groups for pod in group.pods), default=1.0)
    return [group.scaled(1 / least) for group in groups], 0.01 / (movable + 1)
