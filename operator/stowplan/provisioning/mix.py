"""The cheapest mix of nodes to buy.

The optimizer first prices every instance type, and then packs the pods onto the best few. Only the nodes that it uses,
and a few spare ones, then join the cluster, and an ordinary plan finds valid steps onto them.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from threading import Event

from stowplan.model.constraints import HOSTNAME
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.step import Evict
from stowplan.planning.context import PlanningContext
from stowplan.planning.cycle import checked_bound
from stowplan.planning.settings import PlanSettings
from stowplan.provisioning.new_nodes import Option, Shop
from stowplan.translation import OptionalGroup, Task, Translation
from stowplan_optimizer import proofs, solver
from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.mix import Mix, with_counts
from stowplan_optimizer.problem import Problem, Spread
from stowplan_optimizer.solution import PATTERN_COLUMNS, Solution
from stowplan_optimizer.stop_criterion import StopCriterion

_SPARE_SHARE = 0.05
_GAP = 0.001
_LEAST_SECONDS, _SECONDS_A_POD = 3.0, 0.008  # A small cluster needs less than its share of the default limit.
_PRICING_SHARE = 0.3


Choice = tuple[dict[str, Option], dict[str, str]]
"""The nodes that the plan may buy, by name, and a node for each pod for it to start from."""


def _depends_on_zone(pod: Pod) -> bool:
    wanted = pod.constraints
    terms = (*wanted.affinity, *wanted.anti_affinity, *(each.term for each in wanted.spread))
    zonal = pod.claims or any(term.topology_key != HOSTNAME for term in terms)
    return bool(zonal) or "zone" in f"{wanted.nodes.selector} {wanted.nodes.affinity}"


class Market:
    """Chooses nodes to buy, on a copy of the cluster with one sample node for each instance type and zone."""

    def __init__(self, snapshot: Snapshot, shop: Shop, settings: PlanSettings, now: float, stop: Event | None) -> None:
        pods = (pod for pod in snapshot.pods.values() if not pod.daemon and not pod.finished)
        zonal = snapshot.resources_of("ElasticService") or any(map(_depends_on_zone, pods))
        self._settings, self._stop, self._options = settings, stop, {}
        self._mix: Mix | None = None
        self.found_by = ""
        sample = snapshot.copy()
        for option in shop.options(snapshot, zonal=bool(zonal)):
            if shop.add(sample, option, name := option.node_name(0)):
                self._options[name] = option
        self._context = PlanningContext(sample, settings, now)
        trial = self._context.trial
        self._task = Task(nodes=trial.nodes, prices=trial.prices, homes=trial.homes)

    def choose(self, seconds: float) -> Choice:
        context, trial = self._context, self._context.trial
        pods = [pod for pod in self._waiting() if trial.roomy(pod, trial.room).any()]
        task = replace(self._task, move_cost=context.move_cost, max_moves=self._settings.max_moves)
        if self._settings.time_limit is None:
            seconds = min(seconds, _LEAST_SECONDS + _SECONDS_A_POD * (len(context.ever_movable) + len(pods)))
        try:
            with self._keeping_spread():
                return self._solve(replace(task, required=context.ever_movable + pods), seconds)
        except NoAnswerError:
            worth = 2 * max(trial.prices.values(), default=0) + 1
            groups = [OptionalGroup((pod,), (), {pod.key: worth}) for pod in pods]
            nodes, _ = self._solve(replace(task, required=context.ever_movable, optional=groups), seconds)
            return nodes, {}  # which pods wait is for the plan to say, by their priorities

    def lower_bound(self, plan: Plan, seconds: float) -> proofs.Proof:
        """For the pods that the plan places, on any nodes of the catalogue and not only those that it could buy."""
        context, cost = self._context, plan.cost_after
        evicted = {step.pod for step in plan.steps if isinstance(step, Evict) and step.pod in context.trial.homes}
        context.trial.show(dict.fromkeys(evicted))
        left_out = evicted | plan.unplaced.keys() | context.placeholders.keys()
        pods = [pod for pod in context.ever_movable + self._waiting() if pod.key not in left_out]
        task = replace(self._task, required=pods, relaxed=True, max_moves=self._settings.max_moves)
        translation = context.trial.state.translate(task)
        if not pods or cost <= translation.fixed_cost:
            return proofs.Proof(cost, plan.proved_by)
        problem = self._unlimited(translation)
        problem = problem.model_copy(update={"spreads": list(self._spreads_over_present_domains(translation, problem))})
        reached, criterion = translation.fixed_cost - cost, StopCriterion(seconds, stop=self._stop)
        mix = Mix(problem, criterion, like=self._mix)
        seconds = max(criterion.remaining(), seconds / 3)
        # An answer that needs more nodes than these costs more than the plan.
        fewer = proofs.prove(with_counts(problem, mix.able_to_reach(reached)), seconds, seconds, reached)
        best = min(proofs.Proof(mix.bound, PATTERN_COLUMNS), fewer)
        return best._replace(bound=checked_bound(translation.fixed_cost + max(0.0, -best.bound), cost))

    def _spreads_over_present_domains(self, translation: Translation, problem: Problem) -> Iterator[Spread]:
        """Where a node on sale would add a domain, a spread allows one thing if it is bought and another if not."""
        on_sale, labels = self._host_options(translation), {host.name: host.labels for host in problem.hosts}
        present = {host.name for host in problem.hosts[: len(self._task.nodes)]} - on_sale.keys()
        for spread in problem.spreads:
            seen = {host for name in spread.hosts or labels for host in problem.pools.get(name, (name,))}
            domains = [{labels[host].get(spread.over or "") for host in hosts} for hosts in (seen, seen & present)]
            if domains[0] == domains[1]:
                yield spread

    @contextmanager
    def _keeping_spread(self) -> Iterator[None]:
        """The plan will hold running pods to the soft rules, so the mix must have room for that."""
        trial = self._context.trial
        trial.state.compare_with(lambda pod: trial.homes.get(pod.key))
        try:
            yield
        finally:
            trial.state.compare_with(None)

    def _waiting(self) -> list[Pod]:
        return [pod for group in self._context.waiting_groups() for pod in group.pods if not pod.daemon]

    def _host_options(self, translation: Translation) -> dict[str, Option]:
        hosts = zip(translation.problem.hosts, self._task.nodes, strict=False)
        return {host.name: self._options[node] for host, node in hosts if node in self._options}

    def _unlimited(self, translation: Translation) -> Problem:
        on_sale, problem = self._host_options(translation), translation.problem
        unlimited = {"count": "unlimited"}
        hosts = [each.model_copy(update=unlimited) if each.name in on_sale else each for each in problem.hosts]
        # A spread over hosts counts what stands on each, which cannot be said of hosts that are not there yet.
        spreads = [each for each in problem.spreads if each.over]
        # A DaemonSet's pod may satisfy an affinity on every new node, but an exemption names one host. Plans check it.
        affinities = [each for each in problem.affinities if each.over or on_sale.keys().isdisjoint(each.exempt)]
        return problem.model_copy(update={"hosts": hosts, "spreads": spreads, "affinities": affinities})

    def _solve(self, task: Task, seconds: float) -> Choice:
        if not task.required and not task.optional:
            return {}, {}
        translation, settings = self._context.trial.state.translate(task), self._settings
        problem, timed = self._unlimited(translation), settings.iterations is None
        criterion = StopCriterion(seconds if timed else math.inf, stop=self._stop)
        if not task.optional:
            self._mix = Mix(problem, criterion.part(_PRICING_SHARE))
        survives = self._context.catalog.policy.headroom.survive == "Node"  # That takes a spare for the largest node.
        solution = solver.solve(
            with_counts(problem, self._mix.short_list(no_giants=survives) if self._mix else None),
            time_limit=max(criterion.remaining(), seconds / 2) if timed else None,
            gap=_GAP if settings.gap is None else settings.gap,
            seed=settings.seed,
            iterations=settings.iterations,
            threads=settings.threads,
            stop=self._stop,
        )
        self.found_by = solution.found_by
        on_sale, counts, bought = self._host_options(translation), Counter[Option](), {}
        for host in sorted({host for hosts in solution.assignment.values() for host in hosts}):
            if option := on_sale.get(host.partition("#")[0]):
                counts[option] += 1
                bought[host] = option, option.node_name(counts[option])
        with_spares = {option: count + math.ceil(_SPARE_SHARE * count) for option, count in counts.items()}
        nodes = {option.node_name(n + 1): option for option, count in with_spares.items() for n in range(count)}
        return nodes, _targets(translation, solution, bought)


def _targets(translation: Translation, solution: Solution, bought: dict[str, tuple[Option, str]]) -> dict[str, str]:
    """Each pod's node. The translation knows only the sample nodes, so their pods are shared among those bought."""
    on_samples = {item: [host.partition("#")[0] for host in hosts] for item, hosts in solution.assignment.items()}
    targets = translation.targets(replace(solution, assignment=on_samples))
    for item, pods in translation.pods.items():
        places: dict[str, list[str]] = defaultdict(list)
        for option, name in (bought[host] for host in solution.assignment.get(item, ()) if host in bought):
            places[option.node_name(0)].append(name)
        targets |= {pod: places[targets[pod]].pop() for pod in pods if targets.get(pod) in places}
    return targets
