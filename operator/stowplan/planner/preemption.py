"""Makes room by evictions, for the waiting pods that no moves make room for."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from stowplan.cluster.objects import Pod
from stowplan.planner import tidying
from stowplan.planner.admission import by_worth
from stowplan.planner.round import Round, Route
from stowplan.planner.routing import find_route
from stowplan.planner.situation import Situation
from stowplan.services.translation import Offer

_SHARE_OF_TIME = 0.4
_MOST_ATTEMPTS = 6
_INCUMBENCY = 1.001  # a running pod wins against a waiting one of the same priority and value
_RANK_FACTOR, _MOST_RANKS = 100.0, 3  # how much more a victim counts for each priority that it is above the lowest


def preempt(round_: Round, route: Route, level: Sequence[Offer], situation: Situation) -> Route | None:
    """A route with evictions that places more of this level's offers than the board's does, if there is one."""
    board = round_.board
    wanting = [offer for offer in level if not round_.is_placed(offer) and _may_preempt(round_, offer, situation)]
    # What this level has bound has not started yet, and may give way. Or it would start only to be evicted next time.
    placed = list(filter(round_.is_placed, level))
    spared: set[str] = set()
    held: set[str] = set()
    for _ in range(_MOST_ATTEMPTS):
        victims = list(_victims(round_, situation, level[0].priority, spared | held)) if wanting else []
        if not (victims and round_.effort.for_search()):
            break
        choice = wanting + placed
        offers, move_cost = by_worth([*choice, *_weighed(victims, choice)], len(round_.running))
        at_risk = {pod.key for offer in offers for pod in offer.pods}
        required = [pod for pod in (*round_.running, *round_.bound_pods()) if pod.key not in at_risk]
        translation = round_.translate(required, held, offers=offers, move_cost=move_cost)
        solution = round_.effort.solve(translation, "choosing victims", share=_SHARE_OF_TIME, gap=0.0, priced=False)
        board.show(round_.layout_of(translation, solution))
        _reprieve(round_, victims)
        tidying.send_home(round_)
        wanted = dict(board.away)
        if round_.route([]).placed <= route.placed:
            break
        overdrawn, blocked = _over_budget(round_, situation)
        if torn := _of_torn_sets(round_):
            wanting = [offer for offer in wanting if offer.core[0].key not in torn]
        elif not (overdrawn or blocked):
            # Nothing is evicted unless every step of the placement is known to work.
            attempt = find_route(round_, wanted)
            if all(
                attempt.route.layout.get(key, "") == node
                for key, node in wanted.items()
                if not _moves(round_, key, node)
            ):
                return attempt.route
            blocked = attempt.troublemakers & board.homes.keys() or {key for key in wanted if key in board.homes}
        spared, held = spared | overdrawn, held | blocked
        board.show(route.layout)
    board.show(route.layout)
    return None


def _moves(round_: Round, key: str, node: str | None) -> bool:
    return node is not None and key in round_.board.homes


def _may_preempt(round_: Round, offer: Offer, situation: Situation) -> bool:
    board = round_.board
    return all(pod.preemption_policy != "Never" and board.roomy(pod, round_.attainable).any() for pod in offer.core)


def _victims(round_: Round, situation: Situation, priority: int, spared: set[str]) -> Iterator[Offer]:
    """What may be evicted: a pod on its own, a set's extras, or a whole set. Never a pod that this plan starts."""
    board, catalog = round_.board, situation.catalog
    pods = {
        pod.key: pod for pod in round_.running if pod.node_name and pod.priority <= priority and pod.key not in spared
    }
    for key, pod in pods.items():
        if key not in board.set_of:
            yield Offer((pod,), (), {key: catalog.value(pod)})
    for pod_set in round_.board.sets:
        if any(board.where(pod) for pod in pod_set.required + pod_set.extras):
            continue
        running = [pod for pod in pod_set.bound if pod.key in board.homes]
        values = {pod.key: catalog.value(pod, pod_set) for pod in running}
        spare = {pod.key for pod in pod_set.spare}
        core = tuple(pod for pod in running if pod.key not in spare)
        extras = tuple(pod for pod in running if pod.key in spare)
        if core and values.keys() <= pods.keys():
            yield Offer(core, extras, values, pod_set.penalty)
        else:
            yield from (Offer((pod,), (), values) for pod in extras if pod.key in pods)


def _weighed(victims: Sequence[Offer], wanting: Sequence[Offer]) -> Iterator[Offer]:
    """Victims of the same priority count at their value. All lower ones together count for less than any offer."""
    priority = wanting[0].priority
    lower = [offer for offer in victims if _highest(offer) < priority]
    ranks = {level: min(rank, _MOST_RANKS) for rank, level in enumerate(sorted(set(map(_highest, lower))))}
    lower = [offer.scaled(_RANK_FACTOR ** ranks[_highest(offer)]) for offer in lower]
    total = sum(offer.penalty + sum(offer.values.values()) for offer in lower)
    yield from (offer.scaled(min(each.worth for each in wanting) / (2 * total)) for offer in lower)
    yield from (offer.scaled(_INCUMBENCY) for offer in victims if _highest(offer) == priority)


def _highest(offer: Offer) -> int:
    return max(pod.priority for pod in offer.pods)


def _reprieve(round_: Round, victims: Sequence[Offer]) -> None:
    """Put back every victim that the placement does not need gone, the dearest first."""
    board = round_.board
    for offer in sorted(victims, key=lambda offer: (-_highest(offer), -offer.worth)):
        for pods in (offer.core, *((pod,) for pod in offer.extras)):
            gone = [pod for pod in pods if not board.where(pod)]
            if gone and (pods is offer.core or round_.is_placed(offer)):
                hops = [board.put(pod, home) for pod in gone if not board.why_not(pod, home := board.homes[pod.key])]
                board.undo(hops if len(hops) < len(gone) else [])


def _of_torn_sets(round_: Round) -> set[str]:
    """The pods of the sets that would both start and lose pods. A set that gives up room starts nothing."""
    board = round_.board
    sets = {key: board.set_of[key].key for key in board.away if key in board.set_of}
    losing = {name for key, name in sets.items() if board.away[key] is None}
    torn = losing & {name for key, name in sets.items() if key not in board.homes}
    return {key for key, each in board.set_of.items() if each.key in torn}


def _over_budget(round_: Round, situation: Situation) -> tuple[set[str], set[str]]:
    """The victims beyond what their budgets allow, and the pods whose moves those budgets then refuse."""
    board = round_.board
    evicted: dict[str, list[Pod]] = defaultdict(list)
    moved: dict[str, list[str]] = defaultdict(list)
    for key, node in sorted(board.away.items()):
        if key in board.homes and (budget := situation.budget_spent_by(pod := board.state.pods[key])):
            moved[budget].append(key) if node else evicted[budget].append(pod)
    overdrawn: set[str] = set()
    blocked: set[str] = set()
    for budget, pods in evicted.items():
        left = situation.disruptions_left(budget)
        overdrawn.update(pod.key for pod in sorted(pods, key=situation.catalog.value)[left:])
        blocked.update(moved[budget] if len(pods) == left else ())
    return overdrawn, blocked
