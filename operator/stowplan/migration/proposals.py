"""From a snapshot to the MigrationPlan that is worth writing, if any. It runs in the solver's process."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import msgspec

from stowplan.api import API_VERSION, PlacementPolicySpec
from stowplan.groups import Catalog
from stowplan.groups.forecast.lifetimes import Lifetimes
from stowplan.groups.prices import node_price
from stowplan.migration import shipping, workloads
from stowplan.migration.min_age import too_young
from stowplan.migration.move_budget import within_budget
from stowplan.model.frozen import EMPTY
from stowplan.model.objects import Pod
from stowplan.model.replicas import replicas
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.replay import Replay
from stowplan.plan.step import Bind, Evict, Move, Release, Step, nodes_of
from stowplan.plan.validate import validate
from stowplan.planning import cycle
from stowplan.planning.settings import PlanSettings
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from stowplan_optimizer import jit
from stowplan_optimizer.solver import default_threads

# The label on the plans that the operator writes: `savings` or `room`.
PURPOSE = "stowplan.dev/purpose"
# Far below etcd's 1.5 MB, since the status has to fit too, and each write of it stores the steps again.
MOST_BYTES = 250_000
_SOON = 3600
_receiver = shipping.Receiver()


@dataclass(frozen=True, slots=True)
class SearchRequest:
    scheduler_name: str
    now: float
    waiting: frozenset[str] = frozenset()  # the keys of the pods to make room for; none in a search for savings
    backed_off: frozenset[str] = frozenset()
    iterations: int | None = None  # limits each search in place of the clock, so that it repeats exactly
    executor: Executor | None = None


class Finding(NamedTuple):
    plan: Plan
    resource: dict[str, Any] | None


def find(snapshot: Snapshot, request: SearchRequest) -> Finding:
    snapshot = snapshot.copy()
    catalog = Catalog.of(snapshot, scheduler_name=request.scheduler_name)
    policy = catalog.policy
    runs = list(replicas(snapshot.pods.values()))
    pinned = set(_pinned(runs, request))
    if not (request.waiting and policy.preemption == "Allowed"):  # These may be victims, but are not to be moved.
        pinned.update(_unsettled(snapshot, runs), _harmed_by_a_move(snapshot, runs, catalog, request.now))
    if not request.waiting:
        pinned.update(too_young(snapshot, runs, policy.migration, request.now))
    for pod in _left_waiting(snapshot, request):
        snapshot.remove(pod)
        catalog.remove(pod)
        if pod.nominated_node:  # It keeps its room, as a pod that may not move.
            snapshot.add(msgspec.structs.replace(pod, node_name=pod.nominated_node, owner=None, annotations=EMPTY))
        if workload := snapshot.workload_of(pod):  # Or it would seem that the pod was never created.
            snapshot.add(msgspec.structs.replace(workload, replicas=workload.replicas - 1))
    settings = PlanSettings(
        scheduler_name=request.scheduler_name,
        pinned=pinned,
        start_first=not request.waiting,
        iterations=request.iterations,
        # With every core busy, the extender's answer can wait a whole tick of the kernel, whatever our priority.
        threads=None if request.iterations else default_threads(spare_cores=1),
        executor=request.executor,
        consolidate=not request.waiting,
        max_moves=0 if request.waiting and policy.migration.mode == "Disabled" else None,
        enough_moves=_most_moves(snapshot),
    )

    def plan_with(max_moves: int) -> Plan:
        return cycle.plan(snapshot, replace(settings, max_moves=max_moves), now=request.now, clock=jit.clock)

    plan = cycle.plan(snapshot, settings, now=request.now, clock=jit.clock, catalog=catalog)
    steps = _for_room(plan, request.waiting) if request.waiting else _for_savings(plan, snapshot, catalog, request.now)
    if steps and not request.waiting:
        limited = within_budget(plan, policy.migration, plan_with)
        if limited is not plan:
            plan, steps = limited, _for_savings(limited, snapshot, catalog, request.now)
    return Finding(plan, _resource(plan, steps, snapshot, policy) if steps else None)


def find_in_shipped(shipment: shipping.Shipment, request: SearchRequest) -> Finding | None:
    """None if this process needs a whole shipment. The plan comes back without its steps: the resource has them."""
    if (snapshot := _receiver.receive(shipment)) is None:
        return None
    plan, resource = find(snapshot, request)
    return Finding(replace(plan, steps=[]), resource)


def _owner(pod: Pod) -> str:
    return f"{pod.namespace}/{workloads.owner_name(pod)}"


def _left_waiting(snapshot: Snapshot, request: SearchRequest) -> list[Pod]:
    """The waiting pods that this search is not for."""
    waiting = (pod for pod in snapshot.pods.values() if pod.pending and not pod.daemon)
    return [pod for pod in waiting if pod.key not in request.waiting or _owner(pod) in request.backed_off]


def _pinned(runs: list[list[Pod]], request: SearchRequest) -> Iterator[str]:
    for pods in runs:
        backed_off = _owner(pods[0]) in request.backed_off
        yield from (pod.key for pod in pods if backed_off or not pod.node_name)


def _unsettled(snapshot: Snapshot, runs: list[list[Pod]]) -> Iterator[str]:
    by_workload: dict[str, list[list[Pod]]] = defaultdict(list)
    for pods in runs:
        by_workload[workloads.workload_id(snapshot, pods[0])].append(pods)
    for own in by_workload.values():
        # One pod speaks for each run of replicas: one without a node, if there is any.
        telling = [next((pod for pod in pods if not pod.node_name), pods[0]) for pods in own]
        starting = any(pod.phase == "Pending" and not pod.terminating for pod in telling)
        if starting or not workloads.is_settled(telling):
            yield from (pod.key for pods in own for pod in pods)


def _harmed_by_a_move(snapshot: Snapshot, runs: list[list[Pod]], catalog: Catalog, now: float) -> Iterator[str]:
    """Pods that will soon end anyway, and services with little downtime left."""
    lifetimes = Lifetimes.of(snapshot)
    for pods in runs:
        if lifetimes.end_of(pods[0], now) < math.inf:
            yield from (pod.key for pod in pods if lifetimes.end_of(pod, now) < now + _SOON)
    yield from (pod.key for each in catalog.at_risk() for pod in each.bound)


def _for_room(plan: Plan, waiting: frozenset[str]) -> list[Step]:
    """The binds come last, so that each gang's pods are bound together. Such a plan cannot be cut short."""
    clearing = [step for step in plan.steps if isinstance(step, Move | Evict)]
    binds = [step for step in plan.steps if isinstance(step, Bind) and step.pod in waiting]
    return [*clearing, *binds] if clearing and binds and _size([*clearing, *binds]) <= MOST_BYTES else []


def _for_savings(plan: Plan, snapshot: Snapshot, catalog: Catalog, now: float) -> list[Step]:
    """All the steps or, if they are too many, the prefix that gains most. The next plan goes on from there."""
    steps, policy = [step for step in plan.steps if not isinstance(step, Bind)], catalog.policy
    gain = plan.cost_before - plan.outlook.cost - plan.outlook.moves * plan.move_cost
    if policy.migration.mode == "Disabled" or gain <= plan.cost_before * policy.migration.margin / 100 + 1e-9:
        return []
    ends, best_gain, size, moves = [0], 0.0, 0, 0
    for count, (step, saving) in enumerate(zip(steps, _savings(steps, snapshot, policy), strict=True), 1):
        size, moves = size + _size([step]), moves + isinstance(step, Move)
        if size > MOST_BYTES:
            return _longest_valid([steps[:end] for end in reversed(ends)], snapshot, catalog, now)
        if isinstance(step, Release) and saving - moves * plan.move_cost > best_gain:
            ends, best_gain = [*ends, count], saving - moves * plan.move_cost
    return list(steps)


def _longest_valid(prefixes: Sequence[Sequence[Step]], snapshot: Snapshot, catalog: Catalog, now: float) -> list[Step]:
    """Cutting a plan short may part a pod from one that a later step would have brought to it."""
    if not any(pod.constraints.affinity or pod.constraints.spread for pod in snapshot.pods.values()):
        return list(prefixes[0])
    state = ClusterState(snapshot, catalog)
    for steps in prefixes:
        with Replay(state, Movability(state, now, start_first=True)) as replay:
            if not validate(replay, steps):
                return list(steps)
    return []


def _savings(steps: Sequence[Step], snapshot: Snapshot, policy: PlacementPolicySpec) -> Iterator[float]:
    """The hourly saving after each step."""
    touched = {node for step in steps for node in nodes_of(step)}
    there = (pod for pod in snapshot.pods.values() if pod.node_name in touched)
    pods = Counter(pod.node_name for pod in there if not (pod.daemon or pod.finished or pod.terminating))
    saving = 0.0
    for step in steps:
        if isinstance(step, Move | Evict):
            pods[step.source] -= 1
            saving += 0 if pods[step.source] else node_price(snapshot.nodes[step.source], policy)
        if isinstance(step, Move | Bind):
            saving -= 0 if pods[step.target] else node_price(snapshot.nodes[step.target], policy)
            pods[step.target] += 1
        yield saving


def _most_moves(snapshot: Snapshot) -> int:
    """No plan can hold more, whatever its pods are called."""
    shortest = min(snapshot.nodes, key=len, default="")
    return MOST_BYTES // (_size([Move("", shortest, shortest)]) - 1) + 1


def _size(steps: Sequence[Step]) -> int:
    return len(msgspec.json.encode(steps))


def _resource(plan: Plan, steps: list[Step], snapshot: Snapshot, policy: PlacementPolicySpec) -> dict[str, Any]:
    purpose = "room" if isinstance(steps[-1], Bind) else "savings"
    *_, saving = _savings(steps, snapshot, policy)
    after = plan.cost_after if len(steps) == len(plan.steps) else plan.cost_before - saving
    cost = {"before": plan.cost_before, "after": after, "lowerBound": min(after, plan.lower_bound)}
    # Evictions are in a plan only if the policy allows them.
    approved = policy.migration.mode == "Automatic" or not any(isinstance(step, Move) for step in steps)
    return {
        "apiVersion": API_VERSION,
        "kind": "MigrationPlan",
        "metadata": {"generateName": f"{purpose}-", "labels": {PURPOSE: purpose}},
        "spec": {
            "approved": approved,
            "steps": [plan.marked(step) for step in steps],
            "cost": {name: round(value, 6) for name, value in cost.items()} | {"currency": plan.currency},
        },
    }
