"""Makes room by evictions, for the waiting pods that no moves make room for."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from stowplan.model.objects import DisruptionBudget, Pod
from stowplan.planning import tidying
from stowplan.planning.admission import by_worth
from stowplan.planning.candidates import find_candidate
from stowplan.planning.planning_pass import Candidate, PlanningPass
from stowplan.translation import OptionalGroup

_SHARE_OF_TIME = 0.4
_MOST_ATTEMPTS = 6
_INCUMBENCY = 1.001  # a running pod wins against a waiting one of the same priority and value
_RANK_FACTOR, _MOST_RANKS = 100.0, 3  # how much more a victim counts for each priority that it is above the lowest


def preempt(pass_: PlanningPass, candidate: Candidate, level: Sequence[OptionalGroup]) -> Candidate | None:
    """A candidate with evictions that places more of this priority's groups than the given one, if there is one."""
    trial = pass_.trial
    wanting = [group for group in level if not pass_.is_placed(group) and _may_preempt(pass_, group)]
    # What this level has bound has not started yet, and may give way. Or it would start only to be evicted next time.
    placed = list(filter(pass_.is_placed, level))
    spared: set[str] = set()
    held: set[str] = set()
    for _ in range(_MOST_ATTEMPTS):
        victims = list(_victims(pass_, level[0].priority, spared | held)) if wanting else []
        if not (victims and pass_.effort.for_search()):
            break
        choice = wanting + placed
        groups, move_cost = by_worth([*choice, *_weighed(victims, choice)], len(pass_.running))
        at_risk = {pod.key for group in groups for pod in group.pods}
        required = [pod for pod in (*pass_.running, *pass_.bound_pods()) if pod.key not in at_risk]
        translation = pass_.translate(
            required, held, optional=groups, unmovable=pass_.only_evictable, move_cost=move_cost
        )
        solution = pass_.effort.solve(translation, "choosing victims", share=_SHARE_OF_TIME, gap=0.0, priced=False)
        trial.show(pass_.layout_of(translation, solution))
        _reprieve(pass_, victims)
        tidying.send_home(pass_)
        wanted = dict(trial.away)
        if pass_.candidate([]).placed <= candidate.placed:
            break
        overdrawn, blocked = _over_budget(pass_)
        if torn := _of_torn_gangs(pass_):
            wanting = [group for group in wanting if group.core[0].key not in torn]
        elif not (overdrawn or blocked):
            # Nothing is evicted unless every step of the placement is known to work.
            attempt = find_candidate(pass_, wanted)
            starts_and_evictions = {key: node for key, node in wanted.items() if not (node and key in trial.homes)}
            if starts_and_evictions.items() <= attempt.candidate.layout.items():
                return attempt.candidate
            blocked = attempt.troublemakers & trial.homes.keys() or {key for key in wanted if key in trial.homes}
        spared, held = spared | overdrawn, held | blocked
        trial.show(candidate.layout)
    trial.show(candidate.layout)
    return None


def _may_preempt(pass_: PlanningPass, group: OptionalGroup) -> bool:
    return all(pod.preemption_policy != "Never" and pass_.could_fit(pod) for pod in group.core)


def _victims(pass_: PlanningPass, priority: int, spared: set[str]) -> Iterator[OptionalGroup]:
    """What may be evicted: a lone pod, a gang's extras, or a whole gang. Never a pod that this plan starts."""
    trial, catalog = pass_.trial, pass_.context.catalog
    eligible = (
        pod for pod in (*pass_.running, *pass_.only_evictable.values()) if pod.node_name and pod.priority <= priority
    )
    pods = {pod.key: pod for pod in eligible if pod.key not in spared and catalog.will_be_ours(pod)}
    for key, pod in pods.items():
        if key not in trial.group_of:
            yield OptionalGroup((pod,), (), {key: trial.state.value(pod)})
    for pod_group in pass_.trial.groups:
        if any(trial.where(pod) for pod in pod_group.required + pod_group.extras):
            continue
        running = [pod for pod in pod_group.bound if pod.key in trial.homes]
        values = {pod.key: trial.state.value(pod, pod_group) for pod in running}
        spare = {pod.key for pod in pod_group.spare}
        core = tuple(pod for pod in running if pod.key not in spare)
        extras = tuple(pod for pod in running if pod.key in spare)
        if core and values.keys() <= pods.keys():
            yield OptionalGroup(core, extras, values, pod_group.penalty)
        else:
            yield from (OptionalGroup((pod,), (), values) for pod in extras if pod.key in pods)


def _weighed(victims: Sequence[OptionalGroup], wanting: Sequence[OptionalGroup]) -> Iterator[OptionalGroup]:
    """Victims of the same priority count at their value. All lower ones together count less than any new group."""
    priority = wanting[0].priority
    lower = [group for group in victims if _highest(group) < priority]
    ranks = {level: min(rank, _MOST_RANKS) for rank, level in enumerate(sorted(set(map(_highest, lower))))}
    lower = [group.scaled(_RANK_FACTOR ** ranks[_highest(group)]) for group in lower]
    total = sum(group.penalty + sum(group.values.values()) for group in lower)
    yield from (group.scaled(min(each.worth for each in wanting) / (2 * total)) for group in lower)
    yield from (group.scaled(_INCUMBENCY) for group in victims if _highest(group) == priority)


def _highest(group: OptionalGroup) -> int:
    return max(pod.priority for pod in group.pods)


def _reprieve(pass_: PlanningPass, victims: Sequence[OptionalGroup]) -> None:
    """Put back every victim that the placement does not need gone, the dearest first."""
    trial = pass_.trial
    for group in sorted(victims, key=lambda group: (-_highest(group), -group.worth)):
        for pods in (group.core, *((pod,) for pod in group.extras)):
            gone = [pod for pod in pods if not trial.where(pod)]
            if gone and (pods is group.core or pass_.is_placed(group)):
                homes = ((pod, trial.homes[pod.key]) for pod in gone)
                steps = [trial.put(pod, home) for pod, home in homes if not trial.state.why_not(pod, home)]
                trial.undo(steps if len(steps) < len(gone) else [])


def _of_torn_gangs(pass_: PlanningPass) -> set[str]:
    """The pods of the gangs that would both start and lose pods. A gang that gives up room starts nothing."""
    trial = pass_.trial
    groups = {key: trial.group_of[key].key for key in trial.away if key in trial.group_of}
    losing = {name for key, name in groups.items() if trial.away[key] is None}
    torn = losing & {name for key, name in groups.items() if key not in trial.homes}
    return {key for key, each in trial.group_of.items() if each.key in torn}


def _over_budget(pass_: PlanningPass) -> tuple[set[str], set[str]]:
    """The victims beyond what their budgets allow, and the pods whose moves those budgets then refuse."""
    trial, context = pass_.trial, pass_.context
    evicted: dict[DisruptionBudget, list[Pod]] = defaultdict(list)
    moved: dict[DisruptionBudget, list[str]] = defaultdict(list)
    for key, node in sorted(trial.away.items()):
        if key in trial.homes and (budget := context.movability.budget_spent_by(pod := trial.state.pods[key])):
            moved[budget].append(key) if node else evicted[budget].append(pod)
    overdrawn: set[str] = set()
    blocked: set[str] = set()
    for budget, pods in evicted.items():
        left = context.movability.disruptions_left(budget)
        overdrawn.update(pod.key for pod in sorted(pods, key=context.trial.state.value)[left:])
        blocked.update(moved[budget] if len(pods) == left else ())
    return overdrawn, blocked
