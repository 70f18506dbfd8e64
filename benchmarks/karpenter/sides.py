"""One side's run from a start, until the cluster is still."""

import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from benchmarks.karpenter import starts
from benchmarks.karpenter.starts import Json
from tests.e2e.harness import karpenter
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.history import History
from tests.e2e.harness.processes import eventually
from tests.e2e.harness.release import Release

Begin = Callable[[ControlPlane], None]

STILL_FOR = 120
_LONGEST_RUN = 2400


def run(workload: str, start: Json, begin: Begin, dumps: Path) -> Json:
    """`begin` sets a side to work. The cluster is saved before and after, beside `dumps`."""
    with starts.cloud(workload) as cluster:
        starts.restore(cluster, start)
        _save(cluster, dumps.with_suffix(".before"))
        before, history = _measure(cluster), History(cluster)
        begin(cluster)
        seconds = _wait_until_still(cluster)
        starts.wait_until_running(cluster, start["deployments"])
        _save(cluster, dumps.with_suffix(".after"))
        # Nothing is scaled, so each new pod replaces one that was evicted.
        pods = {
            pod["metadata"]["uid"] for _, pod in history.events() if "pod-template-hash" in pod["metadata"]["labels"]
        }
        evictions = len(pods) - before["pods"]
        return {"before": before, "after": _measure(cluster), "evictions": evictions, "seconds": seconds} | _plans(
            cluster
        )


def consolidate(cluster: ControlPlane, policy: str, after: str = "0s") -> None:
    disruption = {"consolidationPolicy": policy, "consolidateAfter": after}
    cluster.patch("NodePool", "main", {"spec": {"disruption": disruption}})


def install(cluster: ControlPlane, most_moves: int | None = None) -> None:
    """The chart and one label. Returns once the first plan has been written."""
    consolidate(cluster, "WhenEmpty", "1m")
    migration = {"mode": "Automatic", "minAge": "0s", "interval": "20s"} | (
        {"maxMovesPerHour": most_moves} if most_moves else {}
    )
    policy = {"migration": migration, "nodes": {"launch": "Karpenter"}, "headroom": {"survive": "None"}}
    Release(cluster).serve(adopt="labelled", policy=policy)
    cluster.patch("Namespace", starts.NAMESPACE, {"metadata": {"labels": {"stowplan.dev/adopt": "moves"}}})
    eventually(lambda: cluster.list("MigrationPlan"), timeout=900, interval=3)


def _plans(cluster: ControlPlane) -> Json:
    """How Stowplan's plans ended, if it is installed, and the least of their bounds."""
    if not cluster.get("CustomResourceDefinition", "migrationplans.stowplan.dev"):
        return {}
    plans = sorted(cluster.list("MigrationPlan"), key=lambda plan: plan["metadata"]["creationTimestamp"])
    bound = min(plan["spec"]["cost"]["lowerBound"] for plan in plans)
    ends = [
        plan["spec"]["cost"] | {key: plan["status"][key] for key in ("phase", "message", "progress")} for plan in plans
    ]
    return {"lowerBound": bound, "plans": ends}


def _measure(cluster: ControlPlane) -> Json:
    places = defaultdict(list)
    for pod in starts.workload_pods(cluster):
        places[pod["metadata"]["labels"]["app"]].append(pod["spec"]["nodeName"])
    return {
        "cost": karpenter.bill(cluster),
        "nodes": len(karpenter.fleet(cluster)),
        "pods": sum(map(len, places.values())),
        "onOneNode": sum(len(nodes) > 1 and len(set(nodes)) == 1 for nodes in places.values()),
    }


def _wait_until_still(cluster: ControlPlane) -> int:
    """Returns the seconds until the last change of the nodes or their taints."""
    began = changed = time.monotonic()
    last = None
    while time.monotonic() < changed + STILL_FOR:
        if time.monotonic() > began + _LONGEST_RUN:
            raise TimeoutError(f"the cluster still changes after {_LONGEST_RUN} s")
        nodes = {node["metadata"]["name"]: node["spec"].get("taints") for node in cluster.list("Node")}
        draining = any(taint["effect"] == "NoSchedule" for taints in nodes.values() for taint in taints or ())
        if nodes != last or draining:
            last, changed = nodes, time.monotonic()
        time.sleep(5)
    return round(changed - began)


def _save(cluster: ControlPlane, path: Path) -> None:
    kinds = "nodes,pods,pdb,deploy,rs,ds,nodepools,nodeclaims"
    path.write_text(cluster.kubectl("get", kinds, "-A", "-o", "json"))
