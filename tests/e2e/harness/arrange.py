"""Puts real workloads' pods on chosen nodes, whichever scheduler is running."""

from tests.e2e.harness.history import is_ready
from tests.e2e.harness.processes import eventually


def arrange(cluster, nodes, *placements):
    """Each placement is a workload and the names of its pods' nodes. The cluster must have no nodes yet."""
    for workload, targets in placements:
        cluster.create(workload)
        selector, count = f"app={workload['metadata']['name']}", len(targets)
        names = eventually(lambda: len(pods := cluster.placement(selector)) == count and sorted(pods))  # noqa: B023
        for name, target in zip(names, targets, strict=True):
            binding = {"metadata": {"name": name}, "target": {"name": target}}
            cluster.request("POST", cluster.path("Pod", f"{name}/binding"), binding)
    cluster.create(*nodes)
    eventually(lambda: all(map(is_ready, cluster.list("Pod"))))
