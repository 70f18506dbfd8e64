"""The safety margins of one planning cycle: it keeps `spread` and `headroom.survive`, and says what that costs."""

from collections.abc import Sequence

from stowplan.model.objects import Pod
from stowplan.plan.resilience import Figures, Resilience
from stowplan.planning import resilience
from stowplan.planning.binding import bind_groups
from stowplan.planning.context import PlanningContext
from stowplan.planning.effort import Effort
from stowplan.planning.headroom import keep_headroom
from stowplan.planning.margin_bound import after_a_loss, price_of_losable_nodes
from stowplan.planning.planning_pass import Candidate, PlanningPass
from stowplan.planning.survival import Survival
from stowplan.rules.nominal_requests import unstated
from stowplan.state.losses import FEW_PODS
from stowplan.translation import Task
from stowplan_optimizer import proofs

_FEW_SIMULATIONS, _MANY_SIMULATIONS = 1.5, 12  # of every loss, after a search
_MOST_WITHHELD = 0.3  # of the time limit
_SHARE_FOR_THE_ESTIMATE = 0.1
_CLOSE_TO_TIGHT = 0.01


class Margins:
    """Moves that save money are compared with a baseline: the cluster as it is once the waiting pods are placed."""

    def __init__(self, context: PlanningContext, effort: Effort, *, measure: bool) -> None:
        self._context, self._trial, self._effort = context, context.trial, effort
        self._policy, self._origin = context.catalog.policy, context.trial.homes
        self._survival: Survival | None = None
        self._tight_bound, self.proved_by = 0.0, ""
        self.spare_cost = 0.0
        """What the last search's layout cost less, before room was kept for a loss."""
        self.rebase()
        self._before = self._measure(self.survival()) if measure else None

    def rebase(self) -> None:
        """Make the trial's layout the baseline."""
        self._baseline, self._survival = self._trial.homes | self._trial.away, None
        self.resume()

    def resume(self) -> None:
        """Have the state compare with the baseline."""
        places = self._baseline
        self._trial.state.compare_with(lambda pod: places.get(pod.key))

    def after_admission(self, pass_: PlanningPass, candidate: Candidate, *, simulate: bool) -> Candidate:
        """Set the baseline by the part of the candidate that starts waiting pods, and return that part."""
        trial, start = self._trial, pass_.start
        if candidate.placed > start.placed:
            start = candidate
            if self._effort.settings.start and self._policy.headroom.survive != "None":
                # A head start also has moves that only save money, and those must keep the margins.
                trial.show({})
                with trial.state.hard_rules_only():
                    plain = pass_.candidate(bind_groups(trial, pass_.waiting))
                start = plain if plain.placed >= candidate.placed else candidate
        trial.show(start.layout)
        if start.steps:
            self.rebase()
        if simulate:
            self.survival()
        trial.show(candidate.layout)
        return start

    @property
    def known_survival(self) -> Survival | None:
        return self._survival

    def survival(self) -> Survival | None:
        """Call it first while the trial shows the baseline."""
        if self._survival is None and self._policy.headroom.survive != "None":
            self._effort.report("simulating losses")
            self._survival = Survival(self._trial, self._effort.clock)
            simulations = _MANY_SIMULATIONS if self._survival.is_quick else _FEW_SIMULATIONS
            self._effort.withheld = min(simulations * self._survival.seconds, _MOST_WITHHELD * self._effort.limit)
        return self._survival

    def keep(self, pass_: PlanningPass, start: Candidate, found: Candidate) -> Candidate:
        """The part of `found`, which the trial shows, that keeps the margins."""
        if self._survival is None:
            return found
        cost = self._trial.cost()
        kept = keep_headroom(pass_, self._survival, start, found, has_steps=self._trial.homes is not self._origin)
        self.spare_cost = max(0.0, self._trial.cost() - cost)
        return kept

    def lower_bound(self, task: Task, seconds: float, cost: float) -> float:
        """A bound on every plan that keeps `headroom.survive`. It is 0 if that adds nothing to the plain bound."""
        if self._survival is None or not self._survival.is_quick or self._context.placeholders:
            return 0.0  # A node that holds only placeholders is room for a loss, but is not in the plan's cost.
        trial, placed = self._trial, {pod.key for pod in task.required}
        fixed = {node for key, node in self._origin.items() if key not in placed and trial.state.pods[key].keeps_node}
        if not (spare := price_of_losable_nodes(trial, self._survival, task.required, fixed)):
            return 0.0
        problem, fixed_cost = after_a_loss(trial, task)
        best, self.proved_by = proofs.prove(problem, seconds, seconds, fixed_cost + spare - cost)
        self._tight_bound = fixed_cost + max(0.0, -best)
        return self._tight_bound + spare

    def resilience(self, movable: Sequence[Pod]) -> Resilience | None:
        """Of the cluster as it was, and as the trial shows it."""
        if self._before is None:
            return None
        state = self._trial.state
        return Resilience(
            survive=self._policy.headroom.survive,
            spread=self._policy.spread,
            before=self._before,
            after=self._measure(self._survival),
            margins_hourly_cost=round(self._cost(movable), 9),
            pods_without_requests=sum(bool(unstated(pod)) and not pod.finished for pod in state.pods.values()),
        )

    def _measure(self, survival: Survival | None) -> Figures:
        return resilience.measure(self._trial.state, survival.outcomes() if survival else {})

    def _cost(self, movable: Sequence[Pod]) -> float:
        """About what `--tight` would save: by a short search without the soft rules, unless they cost little."""
        trial, effort, cost = self._trial, self._effort, self._trial.cost()
        is_close = cost - self.spare_cost - self._tight_bound <= _CLOSE_TO_TIGHT * cost
        is_large = len(trial.state.pods) > FEW_PODS  # A short search would say little.
        if self._policy.spread == "Ignore" or is_close or is_large or not movable or effort.interrupted:
            return self.spare_cost
        pods, move_cost = [pod for pod in movable if trial.where(pod)], self._context.move_cost
        task = Task(
            nodes=trial.nodes,
            prices=trial.prices,
            required=pods,
            homes=self._origin,
            move_cost=move_cost,
            max_moves=effort.settings.max_moves and max(effort.settings.max_moves, self._moves()),
        )
        with trial.state.hard_rules_only():
            translation = trial.translate(task)
        seconds = _SHARE_FOR_THE_ESTIMATE * effort.limit
        solution = effort.solve_for(seconds, translation, "pricing the margins", gap=effort.gap, priced=True)
        used = set(translation.targets(solution).values())
        placed = {pod.key for pod in pods}
        kept = (
            node for node in trial.nodes if any(pod.key not in placed for pod in trial.state.workload_pods_on(node))
        )
        return max(self.spare_cost, cost - sum(trial.prices[node] for node in used.union(kept)))

    def _moves(self) -> int:
        return sum(self._origin.get(key, node) != node for key, node in self._trial.homes.items())
