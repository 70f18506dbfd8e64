"""Decides where a batch of gangs of one priority should go: the most value first, then the least cost.

A small batch is first fitted pod by pod. If that places everything, and a simple bound shows that no answer is
cheaper, it stands. Otherwise the optimizer is asked, on a short list of nodes, and the better answer is taken.
"""

import contextlib
from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from stowplan.model.objects import Pod
from stowplan.scheduling.cache import SchedulerCache
from stowplan.scheduling.fitting import Fitter, NodeLimits, Placement
from stowplan.scheduling.waiting import Waiting
from stowplan.state.gathering import has_topology
from stowplan.translation.task import arrivals_task
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.solution import Solution

SMALL_BATCH = 64
_MOST_FITTED = 500  # for what the optimizer is not told: lifetimes and soft rules
_GAP = 0.002
_ITERATIONS_TO_CHOOSE = 100  # Leaving out the wrong gang costs far more than opening the wrong node.
_LEAST_SECONDS = 0.5
_SECONDS_PER_POD = 0.0006
_MOST_SECONDS = 10.0
_COUNTED_SECONDS = 3.0  # A small solve ends by its count of iterations, long before this.


@dataclass(frozen=True)
class Solve:
    """A request to whoever drives the cycle, who answers with `run()`'s result, or None if that fails."""

    problem: Problem
    time_limit: float
    iterations: int | None = None
    method: str = "auto"

    def run(self) -> Solution | None:
        """No pod waits because the policy's method cannot take its batch: `auto` then does."""
        from stowplan.planning.method import stated_for  # Only a process that solves pays for loading numba.
        from stowplan_optimizer.errors import InputError, NoAnswerError
        from stowplan_optimizer.solver import solve

        threads = 1 if self.iterations else None
        search = partial(solve, time_limit=self.time_limit, gap=_GAP, iterations=self.iterations, threads=threads)
        if self.method != "auto":
            with contextlib.suppress(InputError, NoAnswerError):
                return search(stated_for(self.method, self.problem), method=self.method)
        try:
            return search(self.problem)
        except NoAnswerError:
            return None


def warm_up() -> None:
    """Load the solver's compiled code, or compile it."""
    from stowplan_optimizer import warm_up

    warm_up.warm_up()
    services = [
        {"name": f"s{k}", "optional": True, "items": [{"name": "i", "count": count, "size": {"cpu": 1}, "value": 1}]}
        for k, count in enumerate((5, 4, 4))
    ]
    problem = Problem.parse({"hosts": [{"name": "h", "capacity": {"cpu": 8}, "cost": 1}], "services": services})
    Solve(problem, _MOST_SECONDS, _ITERATIONS_TO_CHOOSE).run()  # What a solve imports only when it needs it.


class _Trial(NamedTuple):
    """A trial placement: the value that it leaves out, what it adds to the bill, and the nodes that it opens."""

    lost: float
    bill: float
    opened: float
    targets: dict[str, str]


def size_of(cache: SchedulerCache, batch: Sequence[Waiting]) -> float:
    return sum(cache.state.value(pod) for each in batch for pod in each.pods)


def propose(
    cache: SchedulerCache, batch: Sequence[Waiting], limits: NodeLimits
) -> Generator[Solve | None, Solution | None, Mapping[str, str]]:
    """Nodes for the batch's pods, by pod key. They are only a proposal, since the state changes meanwhile."""
    count = sum(len(each.pods) for each in batch)
    if count < 2:
        return {}
    pods = [(pod, each.pod_group) for each in batch for pod in each.pods]
    by_ends = cache.ranking.end_times.matters_to(pod for pod, _ in pods)  # The optimizer is not told of them.
    spreads = cache.state.keeps_spread
    most_fitted = _MOST_FITTED if by_ends or spreads else SMALL_BATCH
    gathers = has_topology(cache.state, (pod for pod, _ in pods))  # The tightest domain comes before the bill.
    quick = _try(cache, batch, limits, {}) if count <= most_fitted or gathers else None
    if quick and not quick.lost and gathers:
        return quick.targets
    if quick and not quick.lost and quick.opened <= (0 if by_ends else _least_opening(cache, batch) + 1e-9):
        return quick.targets
    nodes = _short_list(cache, batch, limits, count) | {*(quick.targets.values() if quick else ())}
    groups = [each.pod_group for each in batch]
    task = arrivals_task(cache.state.nodes, cache.catalog.policy, cache.state.value, groups, sorted(nodes))
    translation = cache.state.translate(task)
    seconds = min(_LEAST_SECONDS + count * _SECONDS_PER_POD, _MOST_SECONDS)
    iterations = None
    if quick and count <= SMALL_BATCH:
        iterations = _ITERATIONS_TO_CHOOSE if quick.lost else 1 + count // 2
    seconds = seconds if iterations is None else _COUNTED_SECONDS
    solution = yield Solve(translation.problem, seconds, iterations, cache.catalog.policy.method)
    targets = translation.targets(solution) if solution else {}
    targets = cache.ranking.end_times.aligned(pods, targets) if by_ends else targets
    batch = [each for each in batch if each.key not in cache.changes.groups]
    if quick is None:
        return targets
    trials = [_try(cache, batch, limits, each, respread=spreads) for each in (quick.targets, targets)]
    if spreads and all(trial.lost for trial in trials):
        with cache.state.hard_rules_only():
            packed = _try(cache, batch, limits, targets)
        trials += [packed] if all(packed.lost < trial.lost - 1e-9 for trial in trials) else []
    return min(trials, key=lambda trial: (round(trial.lost, 9), 0 if gathers else round(trial.bill, 9))).targets


def is_yet_to_be_spread(batch: Sequence[Waiting], targets: Mapping[str, str]) -> bool:
    """A large batch has the optimizer's own nodes, which heed no soft rule. If they leave a pod out, they stand."""
    return len(targets) > _MOST_FITTED and all(pod.key in targets for each in batch for pod in each.pods)


def in_order(batch: Sequence[Waiting], targets: Mapping[str, str]) -> list[Waiting]:
    """The gangs that have targets come first, so that no other takes their room."""
    return sorted(batch, key=lambda each: each.pods[0].key not in targets)


def _try(
    cache: SchedulerCache,
    batch: Sequence[Waiting],
    limits: NodeLimits,
    targets: Mapping[str, str],
    *,
    respread: bool = False,
) -> _Trial:
    fitter = Fitter(cache, limits, demand=size_of(cache, batch))
    fitter.respreads = respread
    placed: Placement = []
    lost, going = 0.0, []
    for each in in_order(batch, targets):
        found = fitter.place_all(each.core, targets)
        placed += found or []
        lost += each.worth if found is None else 0.0
        going += [(each, pod, found is not None or each.pod_group.started) for pod in each.pod_group.extras]
    for each, pod, allowed in sorted(going, key=lambda entry: entry[1].key not in targets):
        found = fitter.place_all([pod], targets) if allowed else None
        placed += found or []
        lost += 0.0 if found else cache.state.value(pod, each.pod_group)
    fitter.lift(placed)
    return _Trial(lost, cache.ranking.end_times.bill(placed), fitter.opened, {pod.key: node for pod, node in placed})


def _least_opening(cache: SchedulerCache, batch: Sequence[Waiting]) -> float:
    """A bound on the price of the nodes that must be opened: what the most demanding kind of pod needs by itself."""
    samples: dict[object, Pod] = {}
    counts, most_per_node = Counter[object](), Counter[object]()
    for each in batch:
        rule = each.pod_group.anti_collocation
        samples |= {(pod.constraints, pod.claims): pod for pod in each.pods}
        for kind, count in Counter((pod.constraints, pod.claims) for pod in each.pods).items():
            counts[kind] += count
            most_per_node[kind] += min(count, rule.max_per_domain) if rule else count
    return max(cache.ranking.least_opening(pod, counts[kind], most_per_node[kind]) for kind, pod in samples.items())


def _short_list(cache: SchedulerCache, batch: Sequence[Waiting], limits: NodeLimits, count: int) -> set[str]:
    """For each kind of pod: the tightest and the roomiest nodes in use, and the cheapest and best-priced others."""
    fitter, ranking = Fitter(cache, limits), cache.ranking
    pods: dict[object, Pod] = {(pod.constraints, pod.claims): pod for each in batch for pod in each.pods}
    copies = Counter[object]((pod.constraints, pod.claims) for each in batch for pod in each.pods)
    chosen = cache.state.table.mask(())
    for kind, pod in pods.items():
        rows = np.flatnonzero(fitter.open_to(pod))
        most = count if count > SMALL_BATCH else copies[kind] + 3
        if len(rows) <= 4 * most:
            chosen[rows] = True
            continue
        (alone, fit), (shared, _) = ranking.costs(pod, rows), ranking.costs(pod, rows, count)
        for keys in ((fit, alone), (-fit, alone), (fit, alone, alone == 0), (fit, shared, alone == 0)):
            chosen[rows[np.lexsort(keys)[:most]]] = True
    return {cache.state.table.names[row] for row in np.flatnonzero(chosen)} | _one_per_domain(fitter, cache, batch)


def _one_per_domain(fitter: Fitter, cache: SchedulerCache, batch: Sequence[Waiting]) -> set[str]:
    """Pods that spread over zones need a node in each, however it ranks."""
    nodes: set[str] = set()
    for each in batch:
        rule = each.pod_group.anti_collocation
        for pod in {pod.constraints: pod for pod in each.core if len(each.core) > 1}.values():
            terms = (*pod.constraints.anti_affinity, *(spread.term for spread in pod.constraints.spread))
            keys = {term.topology_key for term in terms} | ({rule.topology_key} if rule else set())
            for key in keys - {"kubernetes.io/hostname"}:
                worst_first = reversed([node for node, _ in fitter.ranked(pod)])
                nodes.update({cache.state.nodes[node].labels.get(key): node for node in worst_first}.values())
    return nodes
