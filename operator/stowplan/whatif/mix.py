"""The cheapest mix of nodes to buy.

The optimizer first sees every instance type as a host without limit. Only the nodes that it uses, and a few spare
ones, then join the cluster, and an ordinary plan finds valid steps onto them.
"""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

from stowplan.model.constraints import HOSTNAME
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.step import Evict
from stowplan.planning.context import PlanningContext
from stowplan.planning.settings import PlanSettings
from stowplan.translation import OptionalGroup, Task, Translation
from stowplan.whatif.new_nodes import Option, Shop
from stowplan_optimizer import bounds, solver
from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.solution import Solution

_SPARE_SHARE = 0.05
_GAP = 0.001


@dataclass(frozen=True)
class Choice:
    nodes: dict[str, Option]
    """The nodes to offer to the plan, by name."""
    layout: dict[str, str]
    """A node for each pod, for the plan to start from."""


def _minds_its_zone(pod: Pod) -> bool:
    constraints = pod.constraints
    keys = {
        term.topology_key
        for term in (*constraints.affinity, *constraints.anti_affinity, *(each.term for each in constraints.spread))
    }
    return bool(
        pod.claims or keys - {HOSTNAME} or "zone" in f"{constraints.nodes.selector} {constraints.nodes.affinity}"
    )


class Market:
    """The cluster with one node of every option, each of which stands for as many as are wanted."""

    def __init__(
        self,
        snapshot: Snapshot,
        shop: Shop,
        zones: Collection[str],
        settings: PlanSettings,
        now: float,
        stop: threading.Event | None,
    ) -> None:
        zonal = snapshot.resources_of("ElasticService") or any(map(_minds_its_zone, _tenants(snapshot)))
        self._settings, self._stop, self._options = settings, stop, {}
        sample = snapshot.copy()
        for kind in filter(shop.suits, shop.types.values()):
            for option in (Option(kind, zone) for zone in (sorted(zones) if zonal else sorted(zones)[:1])):
                if shop.add(sample, option, name := option.node_name(0)):
                    self._options[name] = option
        self._context = PlanningContext(sample, settings, now)
        trial = self._context.trial
        self._task = Task(nodes=trial.nodes, prices=trial.prices, homes=trial.homes)

    def choose(self, seconds: float) -> Choice:
        context, trial = self._context, self._context.trial
        pods = [pod for group in context.waiting_groups() for pod in group.pods if self._has_a_place(pod)]
        task = replace(self._task, move_cost=context.move_cost, max_moves=self._settings.max_moves)
        try:
            return self._solve(replace(task, required=context.ever_movable + pods), seconds)
        except NoAnswerError:
            worth = 2 * max(trial.prices.values(), default=0) + 1
            groups = [OptionalGroup((pod,), (), {pod.key: worth}) for pod in pods]
            choice = self._solve(replace(task, required=context.ever_movable, optional=groups), seconds)
            return Choice(choice.nodes, {})  # which pods wait is for the plan to say, by their priorities

    def lower_bound(self, plan: Plan, seconds: float) -> float:
        """For the pods that the plan places, on any nodes of the catalogue and not only those it was offered."""
        context, cost = self._context, plan.cost_after
        evicted = {step.pod for step in plan.steps if isinstance(step, Evict) and step.pod in context.trial.homes}
        context.trial.show(dict.fromkeys(evicted))
        waiting = [pod for group in context.waiting_groups() for pod in group.pods if not pod.daemon]
        left_out = evicted | plan.unplaced.keys() | context.placeholders.keys()
        pods = [pod for pod in context.ever_movable + waiting if pod.key not in left_out]
        task = replace(self._task, required=pods, relaxed=True)
        translation = context.trial.state.translate(task)
        if not task.required or cost <= translation.fixed_cost:
            return cost
        # More nodes mean more domains, in which a spread may allow what it forbade.
        problem = self._unlimited(translation).model_copy(update={"spreads": []})
        best = bounds.bound(problem, time_limit=seconds, reached=translation.fixed_cost - cost)
        return min(cost, translation.fixed_cost + max(0.0, -best))

    def _has_a_place(self, pod: Pod) -> bool:
        trial = self._context.trial
        return not pod.daemon and bool(trial.roomy(pod, trial.room).any())

    def _host_options(self, translation: Translation) -> dict[str, Option]:
        hosts = zip(translation.problem.hosts, self._task.nodes, strict=False)
        return {host.name: self._options[node] for host, node in hosts if node in self._options}

    def _unlimited(self, translation: Translation) -> Problem:
        on_sale, problem = self._host_options(translation), translation.problem
        hosts = [
            each.model_copy(update={"count": "unlimited"}) if each.name in on_sale else each for each in problem.hosts
        ]
        # A spread over hosts counts what stands on each, which cannot be said of hosts that are not there yet.
        spreads = [each for each in problem.spreads if each.over]
        # A DaemonSet may be the partner on every new node, but a rule's exemption is for one host. The plan sees to it.
        affinities = [each for each in problem.affinities if each.over or on_sale.keys().isdisjoint(each.exempt)]
        return problem.model_copy(update={"hosts": hosts, "spreads": spreads, "affinities": affinities})

    def _solve(self, task: Task, seconds: float) -> Choice:
        if not task.required and not task.optional:
            return Choice({}, {})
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
            if option := on_sale.get(_entry(host)):
                counts[option] += 1
                bought[host] = option, option.node_name(counts[option])
        nodes = {
            option.node_name(number): option
            for option, count in counts.items()
            for number in range(1, count + math.ceil(_SPARE_SHARE * count) + 1)
        }
        return Choice(nodes, _targets(translation, solution, bought))


def _entry(host: str) -> str:
    return host.partition("#")[0]


def _targets(translation: Translation, solution: Solution, bought: dict[str, tuple[Option, str]]) -> dict[str, str]:
    """The translation knows one node for each option. Deal out the pods that it puts there among the real ones."""
    on_samples = {item: list(map(_entry, hosts)) for item, hosts in solution.assignment.items()}
    targets = translation.targets(replace(solution, assignment=on_samples))
    for item, pods in translation.pods.items():
        places: dict[str, list[str]] = defaultdict(list)
        for option, name in (bought[host] for host in solution.assignment.get(item, ()) if host in bought):
            places[option.node_name(0)].append(name)
        targets |= {pod: places[targets[pod]].pop() for pod in pods if targets.get(pod) in places}
    return targets


def _tenants(snapshot: Snapshot) -> list[Pod]:
    return [pod for pod in snapshot.pods.values() if not pod.daemon and not pod.finished]
