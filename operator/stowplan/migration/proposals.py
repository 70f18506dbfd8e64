"""From a snapshot to the MigrationPlan that is worth writing, if any. It runs in the solver's process."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import msgspec

from stowplan.api import API_VERSION, PlacementPolicySpec
from stowplan.api.plan import Adoption
from stowplan.groups import Catalog
from stowplan.groups.prices import node_price
from stowplan.migration import shipping, workloads
from stowplan.migration.min_age import too_young
from stowplan.migration.move_budget import within_budget
from stowplan.migration.payback import expected_payback
from stowplan.migration.purchases import Purchases
from stowplan.migration.request import SearchRequest, narrowed, pinned_pods, still_lacking_room, unsettled_pods
from stowplan.model.objects import Pod
from stowplan.model.replicas import replicas
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.replay import Replay
from stowplan.plan.step import Bind, Evict, Launch, Move, Release, Step, nodes_of
from stowplan.plan.validate import NO_LOSSES, validate
from stowplan.planning import cycle
from stowplan.planning.autoscalers import headroom_at_risk
from stowplan.planning.pilot import adoption_savings
from stowplan.planning.settings import PlanSettings
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from stowplan.state.readiness import replicas_wanted
from stowplan_optimizer import jit
from stowplan_optimizer.solver import default_threads

# The label on the plans that the operator writes: `savings` or `room`.
PURPOSE = "stowplan.dev/purpose"
# Far below etcd's 1.5 MB, since the status has to fit too, and each write of it stores the steps again.
MOST_BYTES = 250_000
_MOST_RETRIES = 3
_receiver = shipping.Receiver()


class Finding(NamedTuple):
    plan: Plan
    resource: dict[str, Any] | None
    unsettled: bool = False  # whether any of the request's `workloads` was left alone since it is starting pods
    limits_met: Sequence[str] = ()  # what kept nodes from being bought
    postponed: bool = False  # whether there is no plan, and `minAge` kept a pod in place
    payback: float = 0.0  # the seconds in which the moves of a plan for savings had to pay
    headroom: tuple[str, ...] = ()  # the nodes to hold, lest an autoscaler use up the room that is kept for a loss


def find(snapshot: Snapshot, request: SearchRequest) -> Finding:
    waiting = request.waiting and still_lacking_room(snapshot, request)
    runs = list(replicas(snapshot.pods.values()))
    unsettled, pinned = set(unsettled_pods(snapshot, runs)), set(pinned_pods(snapshot, runs, request))
    whole, (snapshot, catalog) = snapshot, narrowed(snapshot, request, waiting)
    policy = catalog.policy
    young = set() if request.waiting or request.overloaded else too_young(whole, runs, policy.migration, request.now)
    pinned |= young
    payback = None if request.waiting else expected_payback(snapshot, policy, request.gone_nodes, request.now)
    may_preempt = waiting and policy.preemption == "Allowed" and request.workloads is None
    settings = PlanSettings(
        scheduler_name=request.scheduler_name,
        pinned=pinned if may_preempt else pinned | unsettled,  # Those may be victims, but are not to be moved.
        move_cost=payback.move_cost if payback else None,
        start_first=not request.waiting,
        iterations=request.iterations,
        prove=request.prove,
        # With every core busy, the extender's answer can wait a whole tick of the kernel, whatever our priority.
        threads=None if request.iterations else default_threads(spare_cores=1),
        executor=request.executor,
        consolidate=not (request.waiting or request.overloaded),
        relieve=request.overloaded,
        max_moves=0 if request.waiting and policy.migration.mode == "Disabled" else request.max_moves,
        start=request.start,
        enough_moves=_most_moves(snapshot),
    )
    planner = partial(cycle.plan, now=request.now, clock=jit.clock, catalog=catalog)
    if request.overloaded:
        return Finding(plan := planner(snapshot, settings), _for_relief(plan, snapshot, policy))
    purchases = Purchases(snapshot, catalog, request, planner)
    search, cluster_for = purchases.plan, purchases.cluster_for
    plan = search(settings)
    if request.waiting:
        plan, steps = _for_room(plan, search, settings, unsettled)
        if request.workloads is not None and plan.count(Evict):  # No approval covers new victims.
            steps = []
    else:
        steps = _for_savings(plan, cluster_for(plan), catalog, request.now)
        if steps:
            limited = within_budget(
                plan, policy.migration, request.now, lambda most: search(replace(settings, max_moves=most))
            )
            if limited is not plan:
                plan, steps = limited, _for_savings(limited, cluster_for(limited), catalog, request.now)
    scope = [pods for pods in runs if request.workloads and workloads.workload_id(whole, pods[0]) in request.workloads]
    starting = any(pod.key in unsettled or (pod.unready and not pod.terminating) for pods in scope for pod in pods)
    starting = starting or _awaits_pods(whole, scope, request)
    resource = _resource(plan, steps, cluster_for(plan), policy) if steps else None
    postponed = bool(young) and not resource
    found = Finding(plan, resource, starting, purchases.limits_met, postponed, payback.seconds if payback else 0.0)
    if request.waiting or request.workloads:
        return found
    return found._replace(headroom=tuple(headroom_at_risk(cluster_for(plan), catalog, plan.steps)))


def find_in_shipped(shipment: shipping.Shipment, request: SearchRequest) -> Finding | None:
    """None if this process needs a whole shipment. The plan comes back without its steps: the resource has them."""
    if (snapshot := _receiver.receive(shipment)) is None:
        return None
    found = find(snapshot, request)
    return found._replace(plan=replace(found.plan, steps=[]))


def find_adoption_savings(shipment: shipping.Shipment, request: SearchRequest) -> Adoption | None:
    """It follows a search, so the shipment can be received. Pods that stay only for the moment count as movable."""
    if (snapshot := _receiver.receive(shipment)) is None:
        return None
    settings = PlanSettings(
        scheduler_name=request.scheduler_name,
        start_first=True,
        iterations=request.iterations,
        threads=1,
        enough_moves=_most_moves(snapshot),
    )
    planner = partial(cycle.plan, now=request.now, clock=jit.clock)
    return adoption_savings(narrowed(snapshot, request, frozenset())[0], settings, planner, jit.clock)


def _awaits_pods(snapshot: Snapshot, scope: list[list[Pod]], request: SearchRequest) -> bool:
    """Whether one of the request's workloads has yet to create a pod, as just after it has lost one."""
    live = (pod for pods in scope for pod in pods if not (pod.finished or pod.terminating))
    counts = Counter(workloads.workload_id(snapshot, pod) for pod in live)
    return any(counts[key] < replicas_wanted(snapshot.workloads.get(key)) for key in request.workloads or ())


def _for_room(
    plan: Plan, search: Callable[[PlanSettings], Plan], settings: PlanSettings, fragile: set[str]
) -> tuple[Plan, list[Step]]:
    """Search again if a fragile pod is moved, or a pod is parked on a waiting pod's node, which is a last resort.

    The binds come last, so that each gang's pods are bound together. Such a plan cannot be cut short.
    """
    best: tuple[Plan, list[Step]] = plan, []
    for retries_left in reversed(range(_MOST_RETRIES + 1)):
        clearing = [step for step in plan.steps if isinstance(step, Move | Evict)]
        binds = [step for step in plan.steps if isinstance(step, Bind)]
        launches = [step for step in plan.steps if isinstance(step, Launch)]
        steps: list[Step] = [*launches, *clearing, *binds, *plan.future_binds]
        if not ((launches or clearing) and binds) or _size(steps) > MOST_BYTES:
            break
        moves = [step for step in clearing if isinstance(step, Move)]
        reserved, ends = {step.target for step in (*binds, *plan.future_binds)}, {m.pod: m.target for m in moves}
        parked = {move.pod for move in moves if move.target in reserved and move.target != ends[move.pod]}
        harmed = fragile & ends.keys()
        if not (harmed or (parked and best[1])):
            best = plan, steps
        if not ((harmed or parked) and retries_left):
            break
        settings = replace(settings, pinned={*settings.pinned, *harmed, *parked})
        plan = search(settings)
    return best


def _for_relief(plan: Plan, snapshot: Snapshot, policy: PlacementPolicySpec) -> dict[str, Any] | None:
    """Such a plan has no scope, so that it is not repaired: the next search writes another."""
    if not plan.steps or _size(plan.steps) > MOST_BYTES:
        return None
    resource = _resource(plan, plan.steps, snapshot, policy)
    del resource["spec"]["scope"]
    return resource | {"metadata": {"generateName": "room-", "labels": {PURPOSE: "room"}}}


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
    """Cutting a plan short may part a pod from one that a later step would have brought to it, or narrow a spread."""
    is_tied = any(pod.constraints.affinity or pod.constraints.spread for pod in snapshot.pods.values())
    if not is_tied and catalog.policy.spread == "Ignore":
        return list(prefixes[0])
    state = ClusterState(snapshot, catalog)
    for steps in prefixes:
        with Replay(state, Movability(state, now, start_first=True)) as replay:
            if not validate(replay, steps, losses=NO_LOSSES):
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
    *_, saving = _savings([step for step in steps if step not in plan.future_binds], snapshot, policy)
    after = plan.cost_after if len(steps) == len(plan.steps) else plan.cost_before - saving
    cost = {"before": plan.cost_before, "after": after, "lowerBound": min(after, plan.lower_bound)}
    # Evictions and launches are in a plan only if the policy allows them.
    approved = policy.migration.mode == "Automatic" or not any(isinstance(step, Move) for step in steps)
    moved = [snapshot.pods[step.pod] for step in steps if isinstance(step, Move)]
    scope = {"workloads": sorted({workloads.workload_id(snapshot, pod) for pod in moved}), "moves": len(moved)}
    return {
        "apiVersion": API_VERSION,
        "kind": "MigrationPlan",
        "metadata": {"generateName": f"{purpose}-", "labels": {PURPOSE: purpose}},
        "spec": {
            "approved": approved,
            "steps": [plan.marked(step) for step in steps],
            "cost": {name: round(value, 6) for name, value in cost.items()} | {"currency": plan.currency},
            "scope": scope,
            "revision": 0,
        },
    }
