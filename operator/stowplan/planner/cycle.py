"""The planning cycle, from a snapshot to a plan. It does no I/O, and reads only the clocks that it is given."""

import threading
from collections.abc import Callable

from stowplan.cluster.objects import Pod
from stowplan.cluster.snapshot import Snapshot
from stowplan.planner import admission, consolidation, preemption, reasons
from stowplan.planner.board import Hop
from stowplan.planner.effort import Effort, Progress
from stowplan.planner.pacing import pace
from stowplan.planner.plan import Plan
from stowplan.planner.round import Round, Route
from stowplan.planner.routing import find_route, straighten
from stowplan.planner.settings import Settings
from stowplan.planner.situation import Situation
from stowplan.planner.steps import steps_of
from stowplan.services.sets import Catalog
from stowplan_optimizer import bounds

_BOUND_SHARE, _BOUND_SECONDS_A_POD, _LEAST_BOUND_SECONDS = 0.03, 0.0005, 0.2
_MOST_ROUNDS = 8  # not counting those that end in preemption
_FAR_FROM_THE_BOUND = 0.05
_DIGITS = 9


def plan(
    snapshot: Snapshot,
    settings: Settings,
    *,
    now: float,
    clock: Callable[[], float],
    stop: threading.Event | None = None,
    progress: Callable[[Progress], None] | None = None,
    catalog: Catalog | None = None,
) -> Plan:
    """`now` is in seconds since the epoch, and `clock` measures the time limit. Set `stop` for the best plan so far.

    A pod for which room is already promised belongs in the snapshot with that node as its `node_name`.
    A caller that has the snapshot's `catalog` already may pass it, to save building another.
    """
    effort = Effort(settings, len(snapshot.pods), clock=clock, stop=stop, progress=progress)
    effort.report("reading the rules")
    return _Cycle(Situation(snapshot, settings, now, catalog), settings, effort).run()


class _Cycle:
    """Plans in rounds, each from where the last one ended, until one finds nothing: so the result is at rest."""

    def __init__(self, situation: Situation, settings: Settings, effort: Effort) -> None:
        self._situation, self._board, self._settings, self._effort = situation, situation.board, settings, effort
        self._origin = self._board.homes
        self._hops: list[Hop] = []
        self._busy_rounds, self._fixed_cost = 0, 0.0
        self._first = self._new_round()
        self._bounds: dict[frozenset[str], float] = {}

    def run(self) -> Plan:
        board = self._board
        cost_before, nodes_before = board.cost(), int(board.paid.sum())
        self._take_rounds()
        self._hops = self._joined()
        hops = [hop for hop in self._hops if hop.pod.key not in self._situation.stand_ins]
        self._effort.report("explaining")
        explainer = reasons.Reasons(board)
        unplaced = self._situation.held | dict(explainer.unplaced(self._situation.open_offers()))
        unplaced = {key: why for key, why in sorted(unplaced.items()) if key not in self._situation.stand_ins}
        for pod in self._situation.stand_ins.values():
            board.put(pod, None)
        cost_after = round(board.cost(), _DIGITS)
        lower_bound = min(round(self._lower_bound(), _DIGITS), cost_after)
        instalment, situation = self._first.instalment, self._situation
        far = lower_bound < (1 - _FAR_FROM_THE_BOUND) * (instalment.outlook.cost if instalment else cost_after)
        undecided = instalment.touched if instalment else None
        notes = [*reasons.missing_objects(self._situation.pins), *self._situation.notes]
        if self._effort.interrupted:
            notes.insert(0, "Planning was interrupted; this is the best plan found by then.")
        return Plan(
            cost_before=round(cost_before, _DIGITS),
            cost_after=cost_after,
            lower_bound=lower_bound,
            move_cost=self._situation.move_cost,
            nodes_before=nodes_before,
            nodes_after=int(board.paid.sum()),
            steps=steps_of(hops, {node for node, paid in zip(board.nodes, board.paid.tolist(), strict=True) if paid}),
            unplaced=unplaced,
            kept=explainer.kept(situation.why_stay, situation.move_cost, self._moves_left(), far=far, but=undecided),
            notes=notes,
            sequel=instalment.outlook if instalment else None,
        )

    def _moves_left(self) -> int | None:
        limit = self._settings.max_moves
        return None if limit is None else limit - sum(hop.is_move for hop in self._hops)

    def _new_round(self) -> Round:
        situation = self._situation
        return Round(
            board=self._board,
            effort=self._effort,
            movable=situation.movable() if self._moves_left() != 0 else {},
            offers=situation.open_offers(),
            lifetimes=situation.lifetimes,
            now=situation.now,
            move_cost=situation.move_cost,
            max_moves=self._moves_left(),
            enough_moves=None if self._hops else self._settings.enough_moves,
        )

    def _take_rounds(self) -> None:
        round_, rounds = self._first, 0
        while True:
            route = self._route(round_)
            self._hops += route.hops
            self._busy_rounds += bool(route.hops)
            self._board.settle()
            victims = [hop.pod for hop in route.hops if hop.target is None]
            self._situation.note_evictions(victims)
            if round_.instalment:
                return
            rounds += not victims
            at_rest = not route.hops or not (self._situation.open_offers() or self._could_save())
            if not victims and (at_rest or rounds >= _MOST_ROUNDS or self._effort.for_search() <= self._effort.reserve):
                return
            round_ = self._new_round()

    def _route(self, round_: Round) -> Route:
        route = self._head_start(round_) if self._settings.start and round_ is self._first else round_.start
        for level in admission.levels(round_):
            self._effort.report("placing the waiting pods")
            route = admission.admit(round_, route, level)
            # Lower pods must not take the room first, so the round ends with the evictions.
            if self._situation.may_preempt and (found := preemption.preempt(round_, route, level, self._situation)):
                return found
        if self._could_save() or (self._settings.consolidate and route.moves):
            return consolidation.consolidate(round_, route)
        return consolidation.without_search(round_, route, drain=self._settings.consolidate)

    def _head_start(self, round_: Round) -> Route:
        homes, waiting = self._board.homes, {pod.key for offer in round_.offers for pod in offer.pods}
        wanted = ((key, node) for key, node in self._settings.start.items() if key in round_.movable or key in waiting)
        found = find_route(round_, {key: node for key, node in wanted if node != homes.get(key)}).route
        route = max(round_.start, found, key=lambda each: each.score)
        self._board.show(route.layout)
        return route

    def _could_save(self) -> bool:
        cost = self._board.cost()
        if not self._settings.consolidate:
            return False
        return cost - self._lower_bound() > self._effort.gap * (cost - self._fixed_cost) + 1e-9

    def _lower_bound(self) -> float:
        """The bound for the pods that the board has placed."""
        board, situation = self._board, self._situation
        touched = {hop.pod.key for hop in self._hops} | board.away.keys()
        placed = {key for key in touched if board.where(board.state.pods[key])}
        changed = frozenset(key for key in touched if (key in placed) != (key in self._origin))
        changed = changed.difference(situation.stand_ins)
        if changed not in self._bounds:
            self._effort.report("proving the bound")
            layout, cost = dict(board.away), board.cost()
            board.show({key: self._origin.get(key) if key in placed else None for key in sorted(touched)})
            bound = [board.state.pods[key] for key in sorted(changed & placed)]
            running = [pod for pod in situation.ever_movable if pod.key not in changed]
            self._bounds[changed] = self._prove(running + [pod for pod in bound if not pod.daemon], cost)
            board.show(layout)
        return self._bounds[changed]

    def _prove(self, pods: list[Pod], cost: float) -> float:
        board, effort = self._board, self._effort
        task = board.task(prices=board.prices, required=pods, homes=self._origin, relaxed=True)
        translation = board.translate(task)
        self._fixed_cost = fixed = translation.fixed_cost
        if not pods or cost <= fixed:
            return fixed
        seconds = max(_LEAST_BOUND_SECONDS, min(_BOUND_SHARE * effort.for_search(), _BOUND_SECONDS_A_POD * len(pods)))
        best = bounds.bound(translation.problem, time_limit=seconds, reached=fixed - cost)
        return fixed + max(0.0, -best)

    def _joined(self) -> list[Hop]:
        """The rounds' hops as one route from the start: a later round may move a pod that could go straight."""
        board, hops = self._board, self._hops
        if not any(hop.is_move for hop in hops) or any(hop.target is None for hop in hops):
            return hops
        ends = {hop.pod.key: hop.target for hop in hops}
        board.unsettle(self._origin, ends)
        if self._busy_rounds > 1:
            hops = straighten(self._first, self._first.route(hops)).hops
        hops = pace(self._first, hops)
        board.settle()
        return hops
