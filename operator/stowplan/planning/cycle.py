"""The planning cycle, from a snapshot to a plan. It does no I/O, and reads only the clocks that it is given."""

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from stowplan.groups import Catalog
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.model.words import first_of
from stowplan.plan.plan import Plan
from stowplan.plan.replay import Replay
from stowplan.plan.step import Bind, Evict, Move, PodStep
from stowplan.plan.validate import NO_LOSSES, validate
from stowplan.planning import admission, consolidation, preemption, reasons, relief
from stowplan.planning.candidates import find_candidate, straighten
from stowplan.planning.context import PlanningContext
from stowplan.planning.effort import Effort, PlanningProgress
from stowplan.planning.margins import Margins
from stowplan.planning.pacing import pace, with_releases
from stowplan.planning.pin_causes import pins_by_cause
from stowplan.planning.planning_pass import Candidate, PlanningPass
from stowplan.planning.settings import PlanSettings
from stowplan.state.free_gpus import gpu_nodes
from stowplan.translation import PodClasses, Task
from stowplan_optimizer import proofs
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.solution import GREEDY, MATERIAL_BOUND, START

_BOUND_SHARE, _BOUND_SECONDS_A_POD, _LEAST_BOUND_SECONDS = 0.03, 0.0005, 0.2
_CLASS_BOUND_SHARE, _CLASS_BOUND_SECONDS_A_POD = 0.2, 0.002
_PATTERN_SHARE, _PATTERN_SECONDS = 0.1, 3.0
_MOST_PODS_TO_CLOSE, _MOST_CLOSING_SECONDS = 400, 2.0
_MOST_PASSES = 8  # not counting those that end in preemption
_FAR_FROM_THE_BOUND = 0.05
_DIGITS = 9
CUT_SHORT = "Some steps were left out, since together with the others they would break a rule."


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

    A pod that is assumed on a node, or has a reservation there, belongs in the snapshot with that `node_name`.
    A caller that has the snapshot's `catalog` already may pass it, to save building another.
    """
    effort = Effort(settings, len(snapshot.pods), clock=clock, stop=stop, progress=progress)
    effort.report("reading the rules")
    context = PlanningContext(snapshot, settings, now, catalog)
    effort.method = settings.method or context.catalog.policy.method
    return _Cycle(context, settings, effort).run()


def checked_bound(bound: float, cost: float) -> float:
    """A bound above the cost of a valid plan, by more than rounding, is false. It must not pass for a proof."""
    if bound > cost + 1e-6 * max(1.0, cost):
        raise AssertionError(f"the lower bound {bound:.9g} is above the cost {cost:.9g} of a valid plan")
    return min(round(bound, _DIGITS), cost)


class _Bound(NamedTuple):
    cost: float
    method: str
    relaxed: tuple[Problem, float] | None = None  # what it was proved on, and the cost that this leaves out


class _Cycle:
    """Plans in passes, each from where the last ended, until one finds nothing: so planning again gives no steps."""

    def __init__(self, context: PlanningContext, settings: PlanSettings, effort: Effort) -> None:
        self._context, self._trial, self._settings, self._effort = context, context.trial, settings, effort
        self._origin = self._trial.homes
        self._steps: list[PodStep] = []
        self._pass_ends: list[int] = []  # the number of steps after each pass that took any
        self._fixed_cost = 0.0
        self._margins = Margins(context, effort, measure=settings.resilience)
        self._first = self._opening = self._new_pass()  # The second is the first after any relief.
        self._bounds: dict[frozenset[str], _Bound] = {}
        self._found_by = ""

    def run(self) -> Plan:
        trial, context = self._trial, self._context
        cost_before, nodes_before = trial.cost(), int(trial.paid.sum())
        overloads = relief.Overloads(trial.state)
        self._relieve(overloads.nodes)
        self._take_passes()
        self._steps, partial_plan = self._finish(), self._first.partial_plan
        steps = [step for step in self._steps if step.pod not in context.placeholders]
        self._effort.report("explaining")
        explainer = reasons.PlanReasons(context, self._moves_left(), self._margins.known_survival, self._effort.grace())
        unplaced = context.held | dict(explainer.unplaced())
        unplaced = {key: why for key, why in sorted(unplaced.items()) if key not in context.placeholders}
        unreached = context.unreached.lost(context.catalog.policy.prices.currency, self._effort.found_by)
        future_binds = [Bind(key, node) for key, pod in context.placeholders.items() if (node := trial.where(pod))]
        all_steps = with_releases(steps, trial)  # A node that is kept for future pods is not released.
        for pod in context.placeholders.values():
            trial.put(pod, None)
        cost_after = round(trial.cost(), _DIGITS)
        bound = self._closed(self._lower_bound(), cost_after)
        lower_bound = checked_bound(bound.cost, cost_after)
        far = lower_bound < (1 - _FAR_FROM_THE_BOUND) * (partial_plan.outlook.cost if partial_plan else cost_after)
        undecided = partial_plan.touched if partial_plan else None
        notes = [*([unreached.note] if unreached else []), *reasons.not_modelled(context, unplaced)]
        notes += [*reasons.started_gangs(context, future_binds), *reasons.missing_objects(context.pins), *context.notes]
        if bare := [step.pod for step in steps if isinstance(step, Move) and not trial.state.pods[step.pod].owner]:
            notes.append(f"{first_of(bare)} has no controller, so the operator would not move it: recreate it by hand.")
        if self._effort.refusal:
            notes.insert(0, f"The policy's method was not used: {self._effort.refusal}.")
        if self._effort.interrupted:
            notes.insert(0, "Planning was interrupted; this is the best plan found by then.")
        pinned, pinned_pods = pins_by_cause(context)
        # A search for the tight layout would count the saving that is out of reach as the cost of the margins.
        resilience = self._margins.resilience([] if unreached else context.ever_movable)
        return Plan(
            cost_before=round(cost_before, _DIGITS),
            cost_after=cost_after,
            lower_bound=lower_bound,
            found_by=(self._found_by or GREEDY) if steps else START,
            proved_by=bound.method,
            refusal=self._effort.refusal,
            move_cost=context.move_cost,
            currency=context.catalog.policy.prices.currency,
            nodes_before=nodes_before,
            nodes_after=int(trial.paid.sum()),
            steps=all_steps,
            unplaced=unplaced,
            stateful={step.pod for step in steps if isinstance(step, Move) and trial.state.pods[step.pod].stateful},
            kept=explainer.kept(far=far, but=undecided),
            resilience=resilience,
            pinned=pinned,
            pinned_pods=pinned_pods,
            pinned_nodes=frozenset(self._origin[key] for key in context.pins if trial.state.pods[key].keeps_node),
            notes=notes,
            overloaded=overloads.outcomes(),
            unreached=unreached,
            max_moves=self._settings.max_moves,
            has_devices=bool(gpu_nodes(trial.state)),
            future_binds=future_binds,
            sequel=partial_plan and replace(partial_plan.outlook, cost=max(partial_plan.outlook.cost, lower_bound)),
        )

    def _moves_left(self) -> int | None:
        limit = self._settings.max_moves
        return None if limit is None else limit - sum(isinstance(step, Move) for step in self._steps)

    def _new_pass(self) -> PlanningPass:
        enough_moves = None if self._steps else self._settings.enough_moves
        return PlanningPass(self._context, self._effort, self._moves_left(), enough_moves)

    def _relieve(self, overloaded: Iterable[str]) -> None:
        wanted = self._settings.relieve
        if steps := relief.relieve(self._first, [node for node in overloaded if wanted is None or node in wanted]):
            self._steps, self._pass_ends = steps, [len(steps)]
            self._trial.settle()
            self._margins.rebase()
            self._opening = self._new_pass()

    def _take_passes(self) -> None:
        pass_, passes = self._opening, 0
        while True:
            candidate = self._candidate(pass_)
            self._steps += candidate.steps
            self._found_by = self._found_by or (self._effort.found_by if candidate.steps else "")
            self._pass_ends += [len(self._steps)] if candidate.steps else []
            self._trial.settle()
            victims = [self._trial.state.pods[step.pod] for step in candidate.steps if isinstance(step, Evict)]
            self._context.note_evictions(victims)
            if pass_.partial_plan:
                return
            passes += not victims
            at_rest = not candidate.steps or not (self._context.waiting_groups() or self._could_save())
            if not victims and (at_rest or passes >= _MOST_PASSES or self._effort.for_search() <= self._effort.reserve):
                return
            pass_ = self._new_pass()

    def _candidate(self, pass_: PlanningPass) -> Candidate:
        start, margins = pass_.start, self._margins
        if self._settings.consolidate and not pass_.waiting:
            margins.survival()
        candidate = self._head_start(pass_) if self._settings.start and pass_ is self._opening else start
        may_preempt = self._context.catalog.policy.preemption == "Allowed"
        for level in admission.levels(pass_):
            self._effort.report("placing the waiting pods")
            candidate = admission.admit(pass_, candidate, level)
            with self._trial.state.hard_rules_only():
                found = preemption.preempt(pass_, candidate, level) if may_preempt else None
            if found:  # Lower pods must not take the room first, so the pass ends with the evictions.
                margins.rebase()
                return found
        if pass_.waiting:
            start = margins.after_admission(pass_, candidate, simulate=self._settings.consolidate)
        return margins.keep(pass_, start, self._consolidated(pass_, candidate))

    def _consolidated(self, pass_: PlanningPass, candidate: Candidate) -> Candidate:
        if self._could_save() or (self._settings.consolidate and candidate.moves):
            return consolidation.consolidate(pass_, candidate)
        return consolidation.without_search(pass_, candidate, empty_nodes=self._settings.consolidate)

    def _head_start(self, pass_: PlanningPass) -> Candidate:
        """The reachable part of `PlanSettings.start`, if that is better than doing nothing."""
        homes, waiting = self._trial.homes, {pod.key for group in pass_.waiting for pod in group.pods}
        wanted = ((key, node) for key, node in self._settings.start.items() if key in pass_.movable or key in waiting)
        found = find_candidate(pass_, {key: node for key, node in wanted if node != homes.get(key)}).candidate
        candidate = max(pass_.start, found, key=lambda each: each.score)
        self._trial.show(candidate.layout)
        return candidate

    def _could_save(self) -> bool:
        cost, gap = self._trial.cost() - self._margins.spare_cost, self._effort.gap
        return self._settings.consolidate and cost - self._lower_bound().cost > gap * (cost - self._fixed_cost) + 1e-9

    def _lower_bound(self) -> _Bound:
        """The bound for the pods that the trial has placed."""
        trial, context = self._trial, self._context
        touched = {step.pod for step in self._steps} | trial.away.keys()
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

    def _prove(self, pods: list[Pod], cost: float) -> _Bound:
        trial, effort = self._trial, self._effort
        task = Task(nodes=trial.nodes, prices=trial.prices, required=pods, homes=self._origin, relaxed=True)
        if not self._settings.prove:
            kept = PodClasses(trial.state, task).paid_anyway
            self._fixed_cost = math.fsum(trial.prices[node] for node in kept)
            return _Bound(self._fixed_cost, MATERIAL_BOUND)
        translation = trial.translate(replace(task, max_moves=self._settings.max_moves))
        self._fixed_cost = fixed = translation.fixed_cost
        if not pods or cost <= fixed:
            return _Bound(fixed, MATERIAL_BOUND)
        seconds = max(_LEAST_BOUND_SECONDS, min(_BOUND_SHARE * effort.for_search(), _BOUND_SECONDS_A_POD * len(pods)))
        seconds = max(
            seconds, min(_PATTERN_SHARE * effort.for_search(), _BOUND_SECONDS_A_POD * len(pods), _PATTERN_SECONDS)
        )
        for_classes = min(_CLASS_BOUND_SHARE * effort.for_search(), _CLASS_BOUND_SECONDS_A_POD * len(pods))
        proof = proofs.prove(translation.problem, seconds, for_classes, fixed - cost)
        small = (translation.problem, fixed) if len(pods) <= _MOST_PODS_TO_CLOSE else None
        plain = _Bound(fixed + max(0.0, -proof.bound), proof.method, small)
        safe = self._margins.lower_bound(task, seconds, cost) if plain.cost < cost else 0.0
        return _Bound(safe, self._margins.proved_by) if safe > plain.cost else plain

    def _closed(self, bound: _Bound, cost: float) -> _Bound:
        """A small cluster is planned long before its time is up, and CP-SAT may then close what is left of the gap."""
        effort = self._effort
        seconds = min(effort.limit - effort.elapsed(), _MOST_CLOSING_SECONDS)
        if bound.relaxed is None or bound.cost >= (1 - effort.gap) * cost or effort.interrupted:
            return bound
        problem, fixed = bound.relaxed
        proof = proofs.prove_exactly(problem, max(seconds, 0), self._settings.iterations, fixed - cost)
        return max(bound, _Bound(fixed - proof.bound, proof.method), key=lambda each: round(each.cost, _DIGITS))

    def _finish(self) -> list[PodStep]:
        """The passes' steps as one valid sequence. The trial is left at its end, and settled."""
        trial, steps = self._trial, self._steps
        trial.unsettle(self._origin, steps)
        orders = [steps]
        if any(isinstance(step, Move) for step in steps) and not any(isinstance(step, Evict) for step in steps):
            if len(self._pass_ends) > 1:  # A later pass may move a pod that could go straight to its end.
                orders.insert(0, straighten(self._first, self._first.candidate(steps)).steps)
            orders.insert(0, pace(trial, orders[0]))
        trial.show({})
        trial.state.compare_with(None)
        # Passes that are each valid may together widen a spread. Then the last of them are left out.
        for order in (*orders, *(steps[:end] for end in reversed(self._pass_ends[:-1])), []):
            if not validate(replay := Replay(trial.state, self._context.new_movability()), order, losses=NO_LOSSES):
                break
            replay.undo()
        if all(order is not each for each in orders):
            self._context.notes.append(CUT_SHORT)
        trial.unsettle(self._origin, order)
        trial.settle()
        self._margins.resume()
        return order
