"""What a search for a plan is asked, and the view of the cluster that it gets."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field

import msgspec

from stowplan.groups import Catalog
from stowplan.migration import workloads
from stowplan.migration.payback import GoneNode
from stowplan.model.frozen import EMPTY
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.plan.step import Bind
from stowplan.planning import cycle
from stowplan.planning.settings import PlanSettings
from stowplan_optimizer import jit

# A terminating pod is waited for, unless it is so many seconds past its grace period, or so long before its end.
_STUCK, _LONG = 30, 120


@dataclass(frozen=True, slots=True)
class SearchRequest:
    scheduler_name: str
    now: float
    waiting: frozenset[str] = frozenset()  # the keys of the pods to make room for; none in a search for savings
    backed_off: frozenset[str] = frozenset()
    iterations: int | None = None  # limits each search in place of the clock, so that it repeats exactly
    prove: bool = True  # whether the plan's lower bound is wanted
    executor: Executor | None = None
    gone_nodes: tuple[GoneNode, ...] = ()
    overloaded: frozenset[str] = frozenset()  # the nodes to relieve, in a search for nothing else
    # For a repair: the only workloads to move, how often at most, and the node that each pod was to go to.
    workloads: frozenset[str] | None = None
    max_moves: int | None = None
    start: Mapping[str, str] = field(default_factory=dict)
    may_launch: bool = True  # if the policy allows it
    unavailable: frozenset[str] = frozenset()  # the offerings that have lately failed to launch


def narrowed(snapshot: Snapshot, request: SearchRequest, waiting: frozenset[str]) -> tuple[Snapshot, Catalog]:
    """A copy in which only the `waiting` pods need room, and the pods that their StatefulSets will create next."""
    snapshot, owners = snapshot.copy(), set()
    for pod in [pod for pod in snapshot.pods.values() if pod.pending and not pod.daemon]:
        if pod.key not in waiting or _owner(pod) in request.backed_off:
            snapshot.remove(pod)
            if pod.nominated_node:  # It keeps its room, as a pod that may not move.
                snapshot.add(msgspec.structs.replace(pod, node_name=pod.nominated_node, owner=None, annotations=EMPTY))
            if workload := snapshot.workload_of(pod):  # Or it would seem that the pod was never created.
                snapshot.add(msgspec.structs.replace(workload, replicas=workload.replicas - 1))
        else:
            owners.add(workloads.workload_id(snapshot, pod))
    for workload in [each for each in snapshot.workloads.values() if each.ordered and each.key not in owners]:
        snapshot.add(msgspec.structs.replace(workload, ordered=False))
    return snapshot, Catalog.of(snapshot, scheduler_name=request.scheduler_name)


def still_lacking_room(snapshot: Snapshot, request: SearchRequest) -> frozenset[str]:
    """The waiting pods that will not simply fit once the terminating pods have gone, as in a rolling update."""
    ending = [pod for pod in snapshot.pods.values() if pod.deleted and -_STUCK < pod.deleted - request.now < _LONG]
    if not ending:
        return request.waiting
    snapshot = snapshot.copy()
    for pod in ending:
        snapshot.remove(pod)
    snapshot, catalog = narrowed(snapshot, request, request.waiting)
    settings = PlanSettings(
        scheduler_name=request.scheduler_name, pinned=set(snapshot.pods), consolidate=False, iterations=1, threads=1
    )
    plan = cycle.plan(snapshot, settings, now=request.now, clock=jit.clock, catalog=catalog)
    return request.waiting - {step.pod for step in plan.steps if isinstance(step, Bind)}


def pinned_pods(snapshot: Snapshot, runs: list[list[Pod]], request: SearchRequest) -> Iterator[str]:
    for pods in runs:
        beyond = request.workloads is not None and workloads.workload_id(snapshot, pods[0]) not in request.workloads
        stay = beyond or _owner(pods[0]) in request.backed_off
        yield from (pod.key for pod in pods if stay or not pod.node_name)


def unsettled_pods(snapshot: Snapshot, runs: list[list[Pod]]) -> Iterator[str]:
    by_workload: dict[str, list[list[Pod]]] = defaultdict(list)
    for pods in runs:
        by_workload[workloads.workload_id(snapshot, pods[0])].append(pods)
    for own in by_workload.values():
        # One pod speaks for each run of replicas: one without a node, if there is any.
        telling = [next((pod for pod in pods if not pod.node_name), pods[0]) for pods in own]
        starting = any(pod.phase == "Pending" and not pod.terminating for pod in telling)
        if starting or not workloads.is_settled(telling):
            yield from (pod.key for pods in own for pod in pods)


def _owner(pod: Pod) -> str:
    return f"{pod.namespace}/{workloads.owner_name(pod)}"
