"""Where an autoscaler would undo a plan: the NodePools that consolidate too, and the nodes that it would take away."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from stowplan.groups import Catalog
from stowplan.groups.adoption import is_adoptable
from stowplan.model.karpenter import POOL_LABEL, NodePool
from stowplan.model.objects import Node, Pod
from stowplan.model.snapshot import Snapshot
from stowplan.plan.step import Move, Step

_SCALE_DOWN_BELOW = 0.5  # cluster-autoscaler's default --scale-down-utilization-threshold


def competing_pools(snapshot: Snapshot) -> dict[str, str]:
    """A warning for each NodePool in which Karpenter moves pods to save money too."""
    return {
        name: f"The NodePool {name} has consolidationPolicy: {pool.consolidation_policy}, so Karpenter moves the same "
        "pods by plans of its own. Set it to WhenEmpty."
        for name, pool in sorted(snapshot.node_pools.items())
        if _competes(pool)
    }


def _competes(pool: NodePool) -> bool:
    always = (
        each for each in pool.budgets if not each.schedule and "Underutilized" in (each.reasons or {"Underutilized"})
    )
    forbidden = any(each.nodes in (0, "0", "0%") for each in always)
    return pool.consolidation_policy != "WhenEmpty" and not (pool.consolidate_after is None or pool.static or forbidden)


def headroom_at_risk(snapshot: Snapshot, catalog: Catalog, steps: Sequence[Step]) -> Iterator[str]:
    """The nodes in use after the steps that an autoscaler might drain into the room that is kept for a loss.

    A node with pods that Stowplan could adopt and has not is left to the autoscaler, since no plan can free it. So is
    one that Karpenter wants to replace for drift.
    """
    if catalog.policy.headroom.survive == "None" or not catalog.policy.headroom.hold:
        return
    moved = {step.pod: step.target for step in steps if isinstance(step, Move)}
    pods: defaultdict[str | None, list[Pod]] = defaultdict(list)
    for pod in snapshot.pods.values():
        if not (pod.finished or pod.terminating or pod.placeholder):
            pods[moved.get(pod.key, pod.node_name)].append(pod)
    competing = competing_pools(snapshot)
    drifted = {claim.node_name for claim in snapshot.node_claims.values() if claim.drifted}
    for name, node in snapshot.nodes.items():
        pool = node.labels.get(POOL_LABEL)
        if (pool in competing and name not in drifted) if pool else _is_underused(node, pods[name]):
            own = [pod for pod in pods[name] if not pod.daemon]
            if own and node.open and all(catalog.will_be_ours(pod, moved=True) or not is_adoptable(pod) for pod in own):
                yield name


def _is_underused(node: Node, pods: list[Pod]) -> bool:
    return all(
        sum(pod.requests.get(name, 0) for pod in pods) <= _SCALE_DOWN_BELOW * node.allocatable.get(name, 0)
        for name in ("cpu", "memory")
    )
