"""The cheapest mix of nodes to buy.

The optimizer first sees every instance type as a host without limit. Only the nodes that it uses, and a few spare
ones, then join the cluster, and an ordinary plan finds valid steps onto them.
"""

import math
from collections import Counter, defaultdict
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
from stowplan_optimizer import bounds, solver
from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.solution import Solution

_SPARE_SHARE = 0.05
_GAP = 0.001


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
        try:
            return self._solve(replace(task, required=context.ever_movable + pods), seconds)
        except NoAnswerError:
            worth = 2 * max(trial.prices.values(), default=0) + 1
            groups = [OptionalGroup((pod,), (), {pod.key: worth}) for pod in pods]
            nodes, _ = self._solve(replace(task, required=context.ever_movable, optional=groups), seconds)
            return nodes, {}  # which pods wait is for the plan to say, by their priorities

    def lower_bound(self, plan: Plan, seconds: float) -> float:
        """For the pods that the plan places, on any nodes of the catalogue and not only those that it could buy."""
        context, cost = self._context, plan.cost_after
        evicted = {step.pod for step in plan.steps if isinstance(step, Evict) and step.pod in context.trial.homes}
        context.trial.show(dict.fromkeys(evicted))
        left_out = evicted | plan.unplaced.keys() | context.placeholders.keys()
        pods = [pod for pod in context.ever_movable + self._waiting() if pod.key not in left_out]
        translation = context.trial.state.translate(replace(self._task, required=pods, relaxed=True))
        if not pods or cost <= translation.fixed_cost:
            return cost
        # More nodes mean more domains, in which a spread may allow what it forbade.
        problem = self._unlimited(translation).model_copy(update={"spreads": []})
        best = bounds.bound(problem, time_limit=seconds, reached=translation.fixed_cost - cost)
        return checked_bound(translation.fixed_cost + max(0.0, -best), cost)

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
        solution = solver.solve(
            self._unlimited(translation),
            time_limit=None if settings.iterations is not None else seconds,
            gap=_GAP if settings.gap is None else settings.gap,
            seed=settings.seed,
            iterations=settings.iterations,
            stop=self._stop,
        )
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
