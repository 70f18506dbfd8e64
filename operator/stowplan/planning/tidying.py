"""Greedy improvements of the trial's layout, which need no search."""

from collections import defaultdict

from stowplan.model.constraints import HOSTNAME
from stowplan.model.objects import Pod
from stowplan.plan.step import PodStep
from stowplan.planning.planning_pass import PlanningPass
from stowplan.planning.trial import TrialState
from stowplan.state.node_table import Floats, Mask


def send_home(pass_: PlanningPass) -> None:
    """Undo the moves that gain nothing: a pod's node stays in use and still takes it, or costs less than the moves."""
    trial = pass_.trial
    while not pass_.effort.is_overdue():
        left: dict[str, list[Pod]] = defaultdict(list)
        for key, node in trial.away.items():
            if node is not None and key in trial.homes:
                left[trial.homes[key]].append(trial.state.pods[key])
        visited, before = set(trial.away.values()), len(trial.away)
        for home, pods in left.items():
            if trial.state.pod_count(home):
                for pod in pods:
                    _return(pass_, [pod], home, untouched=home not in visited)
            elif trial.prices[home] <= pass_.context.cost_of_moving(pods):
                _return(pass_, pods, home, untouched=True)
        if len(trial.away) == before:
            return


def _return(pass_: PlanningPass, pods: list[Pod], home: str, *, untouched: bool) -> None:
    """A pod may stay on a node that would not take it anew, unless other pods have come near it."""
    trial, steps = pass_.trial, []
    for pod in pods:
        local = untouched and all(term.topology_key == HOSTNAME for term in pod.constraints.anti_affinity)
        if (local and pod.key not in trial.group_of) or not trial.state.why_not(pod, home):
            steps.append(trial.put(pod, home))
    if len(steps) < len(pods) or trial.stranded(pod.key for pod in pods):
        trial.undo(steps)


def empty_nodes(pass_: PlanningPass, moves_made: int, first: Mask | None = None) -> list[PodStep]:
    """Empty each node whose pods simply fit on the others in use, until there is none. The steps are valid as taken.

    The nodes that cost most for each pod go first, after those in `first`, which also take pods only as a last resort.
    """
    trial = pass_.trial
    steps: list[PodStep] = []
    emptied = True
    while emptied:
        emptied = False
        worth, spare = trial.price / trial.pod_counts().clip(1), _spare_room(trial)
        rank = -worth if first is None else -worth - first * worth.max()
        for position in sorted((trial.paid & (worth > pass_.move_cost)).nonzero()[0], key=rank.__getitem__):
            if pass_.effort.is_overdue():
                return steps
            moves_left = pass_.move_limit - moves_made - len(steps)
            if found := _empty_node(pass_, trial.nodes[position], spare, moves_left, first):
                steps += found
                emptied, spare = True, _spare_room(trial)
    return steps


def _spare_room(trial: TrialState) -> Floats:
    """Of each resource, on all the nodes in use together."""
    spare: Floats = trial.free[:, trial.paid].clip(0).sum(axis=1)
    return spare


def _empty_node(pass_: PlanningPass, node: str, spare: Floats, moves_left: float, first: Mask | None) -> list[PodStep]:
    trial = pass_.trial
    pods = trial.state.workload_pods_on(node)
    pays = trial.prices[node] > pass_.context.cost_of_moving(pods) + 1e-9
    if not pays or len(pods) > moves_left or any(pod.key not in pass_.movable for pod in pods):
        return []
    # In a packed cluster, trying each node's pods on all the others would take time by the square of its size.
    if (sum(map(trial.size, pods)) > spare - trial.free[:, trial.position[node]].clip(0)).any():
        return []
    steps, left = trial.move_all(trial.largest_first(node), trial.open & trial.paid, first)
    if not left and not trial.stranded(pod.key for pod in pods):
        return steps
    trial.undo(steps)
    return []
