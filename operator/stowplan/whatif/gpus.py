"""Counts the GPUs of today's cluster, and of the one that a plan leaves."""

from collections.abc import Sequence

from stowplan.model.snapshot import Snapshot
from stowplan.plan.gpus import Gpus
from stowplan.plan.step import PodStep, Step
from stowplan.planning.context import PlanningContext
from stowplan.planning.settings import PlanSettings
from stowplan.state.cluster_state import ClusterState
from stowplan.state.free_gpus import gpu_nodes, read_node


def gpus_of(
    today: Snapshot, planned: Snapshot, steps: Sequence[Step], settings: PlanSettings, now: float
) -> Gpus | None:
    """None if the nodes have devices, but no GPU is among them."""
    context = PlanningContext(planned, settings, now)
    state = context.trial.state
    present = state if (today.nodes, today.pods) == (planned.nodes, planned.pods) else ClusterState(today)
    before = {name: counts for name in gpu_nodes(present) if (counts := present.devices.gpus(name)).total}
    for step in steps:
        if isinstance(step, PodStep):
            context.trial.put(state.pods[step.pod], step.target)
    after = [each for name in gpu_nodes(state) if (each := read_node(state, name, context.why_stay)).counts.total]
    return Gpus(before, after) if before or after else None
