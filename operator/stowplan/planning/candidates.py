"""Turns a layout into valid steps, giving up the parts of it that cannot be reached, harm others, or do not pay."""

from collections import Counter, defaultdict
from typing import NamedTuple

from stowplan.plan.step import Move, PodStep
from stowplan.planning.ordering import order
from stowplan.planning.planning_pass import Candidate, PlanningPass
from stowplan.planning.trial import Layout, TrialState


class Attempt(NamedTuple):
    """The part of a layout that valid steps reach, and what stood in the way of the rest."""

    candidate: Candidate
    troublemakers: set[str]  # the pods for which the layout had to be cut down
    excess_moves: int  # by how much the moves that park pods took it over the limit

    @property
    def fell_short(self) -> bool:
        return bool(self.troublemakers or self.excess_moves)

    def tightened(self, trial: TrialState, held: set[str], max_moves: int | None) -> tuple[set[str], int | None]:
        """The pods to hold and the limit on moves for another search, which is to avoid what went wrong in this one."""
        running = self.troublemakers & trial.homes.keys()
        return held | (running or self.troublemakers), max_moves and max(0, max_moves - self.excess_moves)


def find_candidate(pass_: PlanningPass, layout: Layout) -> Attempt:
    """Order the steps to a layout, without the moves that gain nothing. The trial is left at their end."""
    attempt = _reach(pass_, layout)
    if attempt.troublemakers and None not in layout.values():
        pass_.context.unreached.add(layout)
    if idle := _unpaid(pass_, attempt.candidate.steps):
        # A move may serve a rule that spans nodes, so that another part of the plan falls with it.
        shorter = _reach(pass_, _without(attempt.candidate.layout, idle))
        if shorter.candidate.score >= attempt.candidate.score:
            return attempt._replace(candidate=shorter.candidate)
        pass_.trial.show(attempt.candidate.layout)
    return attempt


def straighten(pass_: PlanningPass, candidate: Candidate) -> Candidate:
    """Reach the same layout directly, if that takes no more moves. The trial is left showing that layout."""
    direct = _reach(pass_, candidate.layout).candidate
    if direct.layout == candidate.layout and direct.moves <= candidate.moves:
        return direct
    pass_.trial.show(candidate.layout)
    return candidate


def _without(layout: Layout, keys: set[str]) -> Layout:
    return {key: node for key, node in layout.items() if key not in keys}


def _reach(pass_: PlanningPass, layout: Layout) -> Attempt:
    troublemakers: set[str] = set()
    excess_moves = 0
    # An eviction may use up a disruption budget, after which further pods could not move.
    ejectable = () if None in layout.values() else pass_.movable
    while True:
        steps, stuck = order(pass_.trial, layout, pass_.context.kept_nodes, ejectable)
        if dropped := stuck or pass_.trial.stranded([*layout, *pass_.trial.away]):
            troublemakers = troublemakers or dropped
        dropped = dropped or _partial_gangs(pass_)
        if not dropped:
            candidate = pass_.candidate(steps)
            if candidate.moves <= pass_.move_limit:
                return Attempt(candidate, troublemakers, excess_moves)
            excess = candidate.moves - int(pass_.move_limit)
            excess_moves, dropped = excess_moves or excess, _least_paying(pass_, steps, excess)
        if dropped.isdisjoint(layout):
            ejectable = ()
        layout = _without(layout, dropped)


def _partial_gangs(pass_: PlanningPass) -> set[str]:
    incomplete = (group for group in pass_.waiting if len(group.pods) > 1 and not pass_.is_placed(group))
    return {pod.key for group in incomplete for pod in group.pods if pass_.trial.where(pod)}


def _least_paying(pass_: PlanningPass, steps: list[PodStep], excess: int) -> set[str]:
    """Moves to give up: those that empty the nodes which save least for each move, or else the last ones."""
    trial = pass_.trial
    emptied: dict[str, list[str]] = defaultdict(list)
    for step in steps:
        if isinstance(step, Move) and not trial.state.pod_count(home := trial.homes[step.pod]):
            emptied[home].append(step.pod)
    dropped: list[str] = []
    for node in sorted(emptied, key=lambda node: trial.prices[node] / len(emptied[node])):
        if len(dropped) < excess:
            dropped += emptied[node]
    return set(dropped or [step.pod for step in steps if isinstance(step, Move)][-excess:])


def _unpaid(pass_: PlanningPass, steps: list[PodStep]) -> set[str]:
    """The pods of each group of linked moves that makes room for no waiting pod, and saves no more than it costs."""
    trial = pass_.trial
    parent: dict[str, str] = {}  # a union-find forest of the nodes that moves link

    def root(node: str) -> str:
        while (above := parent.get(node, node)) != node:
            parent[node] = parent.get(above, above)
            node = parent[node]
        return node

    change: Counter[str] = Counter()
    for key, node in trial.away.items():
        if node and (home := trial.homes.get(key)):
            parent[root(home)] = root(node)
            change.update({node: 1, home: -1})
    gain: dict[str, float] = defaultdict(float)
    for node, arrived in change.items():
        pods = trial.state.pod_count(node)
        gain[root(node)] += trial.prices[node] * ((pods > arrived) - (pods > 0))
    for step in steps:
        if isinstance(step, Move):
            gain[root(trial.homes[step.pod])] -= pass_.context.cost_of_moving([trial.state.pods[step.pod]])
        else:
            gain[root(step.source or step.target or "")] = float("inf")
    return {step.pod for step in steps if isinstance(step, Move) and gain[root(trial.homes[step.pod])] <= 1e-9}
