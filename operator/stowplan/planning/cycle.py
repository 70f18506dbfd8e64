"""The planning cycle, from a snapshot to a plan. It does no I/O, and reads only the clocks that it is given."""

import threading
from collections.abc import Callable

from stowplan.groups import Catalog
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.planning import admission, consolidation, preemption, reasons
from stowplan.planning.candidates import find_candidate, straighten
from stowplan.planning.context import PlanningContext
from stowplan.planning.effort import Effort, PlanningProgress
from stowplan.planning.pacing import pace
from stowplan.planning.planning_pass import Candidate, PlanningPass
from stowplan.planning.settings import PlanSettings
from stowplan.planning.steps import steps_of
from stowplan.planning.trial import Hop
from stowplan_optimizer import bounds

_BOUND_SHARE, _BOUND_SECONDS_A_POD, _LEAST_BOUND_SECONDS = 0.03, 0.0005, 0.2
_MOST_ROUNDS = 8  # not counting those that end in preemption
_FAR_FROM_THE_BOUND = 0.05
_DIGITS = 9


def plan(
    snapshot: Snapshot,
    settings: PlanSettings,
    *,
    now: float,
    clock: Callable[[], float],
    stop: threading.Event | None = None,
    progress: Callable[[PlanningProgress], None] | None = None,
    catalog: Catalog | None = None,
) -> Plan:
    """`now` is in seconds since the epoch, and `clock` measures the time limit. Set `stop` for the best plan so far.

    A pod for which room is already promised belongs in the snapshot with that node as its `node_name`.
    A caller that has the snapshot's `catalog` already may pass it, to save building another.
    """
    effort = Effort(settings, len(snapshot.pods), clock=clock, stop=stop, progress=progress)
    effort.report("reading the rules")
    return _Cycle(PlanningContext(snapshot, settings, now, catalog), settings, effort).run()


class _Cycle:
    """Plans in rounds, each from where the last one ended, until one finds nothing: so the result is at rest."""

    def __init__(self, context: PlanningContext, settings: PlanSettings, effort: Effort) -> None:
        self._context, self._trial, self._settings, self._effort = context, context.trial, settings, effort
        self._origin = self._trial.homes
        self._hops: list[Hop] = []
        self._busy_rounds, self._fixed_cost = 0, 0.0
        self._first = self._new_round()
        self._bounds: dict[frozenset[str], float] = {}

    def run(self) -> Plan:
        trial = self._trial
        cost_before, nodes_before = trial.cost(), int(trial.paid.sum())
        self._take_rounds()
        self._hops = self._joined()
        hops = [hop for hop in self._hops if hop.pod.key not in self._context.placeholders]
        self._effort.report("explaining")
        explainer = reasons.Reasons(trial)
        unplaced = self._context.held | dict(explainer.unplaced(self._context.waiting_groups()))
        unplaced = {key: why for key, why in sorted(unplaced.items()) if key not in self._context.placeholders}
        for pod in self._context.placeholders.values():
            trial.put(pod, None)
        cost_after = round(trial.cost(), _DIGITS)
        lower_bound = min(round(self._lower_bound(), _DIGITS), cost_after)
        partial_plan, context = self._first.partial_plan, self._context
        far = lower_bound < (1 - _FAR_FROM_THE_BOUND) * (partial_plan.outlook.cost if partial_plan else cost_after)
        undecided = partial_plan.touched if partial_plan else None
        notes = [*reasons.missing_objects(self._context.pins), *self._context.notes]
        if self._effort.interrupted:
            notes.insert(0, "Planning was interrupted; this is the best plan found by then.")
        return Plan(
            cost_before=round(cost_before, _DIGITS),
            cost_after=cost_after,
            lower_bound=lower_bound,
            move_cost=self._context.move_cost,
            nodes_before=nodes_before,
            nodes_after=int(trial.paid.sum()),
            steps=steps_of(hops, {node for node, paid in zip(trial.nodes, trial.paid.tolist(), strict=True) if paid}),
            unplaced=unplaced,
            kept=explainer.kept(context.why_stay, context.move_cost, self._moves_left(), far=far, but=undecided),
            notes=notes,
            sequel=partial_plan.outlook if partial_plan else None,
        )

    def _moves_left(self) -> int | None:
        limit = self._settings.max_moves
        return None if limit is None else limit - sum(hop.is_move for hop in self._hops)

    def _new_round(self) -> PlanningPass:
        context = self._context
        return PlanningPass(
            trial=self._trial,
            effort=self._effort,
            movable=context.movable() if self._moves_left() != 0 else {},
            optional_groups=context.waiting_groups(),
            lifetimes=context.lifetimes,
            now=context.now,
            move_cost=context.move_cost,
            max_moves=self._moves_left(),
            enough_moves=None if self._hops else self._settings.enough_moves,
        )

    def _take_rounds(self) -> None:
        pass_, rounds = self._first, 0
        while True:
            candidate = self._candidate(pass_)
            self._hops += candidate.hops
            self._busy_rounds += bool(candidate.hops)
            self._trial.settle()
            victims = [hop.pod for hop in candidate.hops if hop.target is None]
            self._context.note_evictions(victims)
            if pass_.partial_plan:
                return
            rounds += not victims
            at_rest = not candidate.hops or not (self._context.waiting_groups() or self._could_save())
            if not victims and (at_rest or rounds >= _MOST_ROUNDS or self._effort.for_search() <= self._effort.reserve):
                return
            pass_ = self._new_round()

    def _candidate(self, pass_: PlanningPass) -> Candidate:
        candidate = self._head_start(pass_) if self._settings.start and pass_ is self._first else pass_.start
        for level in admission.levels(pass_):
            self._effort.report("placing the waiting pods")
            candidate = admission.admit(pass_, candidate, level)
            # Lower pods must not take the room first, so the round ends with the evictions.
            if self._context.may_preempt and (found := preemption.preempt(pass_, candidate, level, self._context)):
                return found
        if self._could_save() or (self._settings.consolidate and candidate.moves):
            return consolidation.consolidate(pass_, candidate)
        return consolidation.without_search(pass_, candidate, drain=self._settings.consolidate)

    def _head_start(self, pass_: PlanningPass) -> Candidate:
        homes, waiting = self._trial.homes, {pod.key for group in pass_.optional_groups for pod in group.pods}
        wanted = ((key, node) for key, node in self._settings.start.items() if key in pass_.movable or key in waiting)
        found = find_candidate(pass_, {key: node for key, node in wanted if node != homes.get(key)}).candidate
        candidate = max(pass_.start, found, key=lambda each: each.score)
        self._trial.show(candidate.layout)
        return candidate

    def _could_save(self) -> bool:
        cost = self._trial.cost()
        if not self._settings.consolidate:
            return False
        return cost - self._lower_bound() > self._effort.gap * (cost - self._fixed_cost) + 1e-9

    def _lower_bound(self) -> float:
        """The bound for the pods that the board has placed."""
        trial, context = self._trial, self._context
        touched = {hop.pod.key for hop in self._hops} | trial.away.keys()
        placed = {key for key in touched if trial.where(trial.state.pods[key])}
        changed = frozenset(key for key in touched if (key in placed) != (key in self._origin))
        changed = changed.difference(context.placeholders)
        if changed not in self._bounds:
            self._effort.report("proving the bound")
            layout, cost = dict(trial.away), trial.cost()
            trial.show({key: self._origin.get(key) if key in placed else None for key in sorted(touched)})
            bound = [trial.state.pods[key] for key in sorted(changed & placed)]
            running = [pod for pod in context.ever_movable if pod.key not in changed]
            self._bounds[changed] = self._prove(running + [pod for pod in bound if not pod.daemon], cost)
            trial.show(layout)
        return self._bounds[changed]

    def _prove(self, pods: list[Pod], cost: float) -> float:
        trial, effort = self._trial, self._effort
        task = trial.task(prices=trial.prices, required=pods, homes=self._origin, relaxed=True)
        translation = trial.translate(task)
        self._fixed_cost = fixed = translation.fixed_cost
        if not pods or cost <= fixed:
            return fixed
        seconds = max(_LEAST_BOUND_SECONDS, min(_BOUND_SHARE * effort.for_search(), _BOUND_SECONDS_A_POD * len(pods)))
        best = bounds.bound(translation.problem, time_limit=seconds, reached=fixed - cost)
        return fixed + max(0.0, -best)

    def _joined(self) -> list[Hop]:
        """The rounds' hops as one route from the start: a later round may move a pod that could go straight."""
        trial, hops = self._trial, self._hops
        if not any(hop.is_move for hop in hops) or any(hop.target is None for hop in hops):
            return hops
        ends = {hop.pod.key: hop.target for hop in hops}
        trial.unsettle(self._origin, ends)
        if self._busy_rounds > 1:
            hops = straighten(self._first, self._first.candidate(hops)).hops
        hops = pace(self._first, hops)
        trial.settle()
        return hops
