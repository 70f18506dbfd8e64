"""`migration.minAge`: what an autoscaler or a rollout has only just changed is not yet waste."""

from stowplan.api import seconds
from stowplan.api.policy import MigrationPolicy
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot


def why_scaled_lately(objects: Snapshot, pod: Pod, policy: MigrationPolicy, now: float) -> str | None:
    workload = objects.workload_of(pod)
    if workload and _is_recent(workload.scaled, policy, now):
        return f"{workload.kind} {workload.namespace}/{workload.name} was scaled within minAge"
    return None


def too_young(objects: Snapshot, runs: list[list[Pod]], policy: MigrationPolicy, now: float) -> set[str]:
    """The keys of the pods on young nodes, and of those whose workloads were scaled lately."""
    nodes = {name for name, node in objects.nodes.items() if _is_recent(node.created, policy, now)}
    found: set[str] = set()
    for pods in runs:
        scaled = why_scaled_lately(objects, pods[0], policy, now)
        found.update(pod.key for pod in pods if scaled or pod.node_name in nodes)
    return found


def _is_recent(moment: float | None, policy: MigrationPolicy, now: float) -> bool:
    """The API server's clock may be ahead of ours, which must not matter at `0s`."""
    return moment is not None and max(0, now - moment) < seconds(policy.min_age)


class SearchPauses:
    """The time between searches for savings. One that `minAge` held back is repeated once that has passed.

    Else a workload that is scaled on the hour would never be moved by a search that runs on the hour.
    """

    def __init__(self) -> None:
        self._is_repeat = False

    def after(self, policy: MigrationPolicy, *, postponed: bool) -> float:
        interval, min_age = seconds(policy.interval), seconds(policy.min_age)
        self._is_repeat = postponed and min_age < interval and not self._is_repeat
        return min_age if self._is_repeat else interval
