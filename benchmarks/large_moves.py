"""Has the operator carry out a plan on a large cluster, and times its filter meanwhile."""

import contextlib
import json
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import requests

from benchmarks import asking
from benchmarks.large_clusters import RUNNING, LargeCluster, node_name, replica
from tests.e2e.harness import objects as o
from tests.e2e.harness.processes import Process, eventually, http_get
from tests.e2e.scheduling import metric

SECONDS = 90
START_UP_SECONDS = 1
SCRAPE_EVERY = 10


class Moves(NamedTuple):
    steps: int
    succeeded: int
    failed: int
    answers: list[asking.Latency]


def carry_out(cluster: LargeCluster, client: Executor, bare_url: str) -> Moves:
    """The moves that are done stay done, so the cluster is no longer laid out as it was."""
    plane, nodes = cluster.plane, list(map(node_name, range(cluster.layout.nodes)))
    for plan in plane.list("MigrationPlan"):
        plane.delete("MigrationPlan", plan["metadata"]["name"])
    pod = plane.create(o.pod("planned"))
    operator = cluster.start_operator()
    (plan,) = eventually(lambda: plane.list("MigrationPlan"), timeout=900, interval=1)
    with _Replacing(cluster, operator, nodes).at_work():
        _approve(cluster, plan, True)
        asked = client.submit(asking.ask, operator.extender_url, bare_url, nodes, pod, seconds=SECONDS)
        while wait([asked], SCRAPE_EVERY).not_done:
            assert http_get(f"{operator.metrics_url}/metrics")
        ended = (
            int(metric(operator, "stowplan_migration_steps_total", action="move", result=result))
            for result in ("succeeded", "failed")
        )
        moves = Moves(len(plan["spec"]["steps"]), *ended, asked.result())
        status = _approve(cluster, plan, False)["status"]
        if status["phase"] != "Running":
            raise RuntimeError(f"the plan did not run throughout: {status['phase']}, {status['message']}")
        eventually(lambda: not metric(operator, "stowplan_migration_moves_in_progress"), interval=1)
    plane.delete("MigrationPlan", plan["metadata"]["name"])
    eventually(lambda: not any(node["spec"] for node in plane.list("Node")), interval=1)  # No cordon or taint is left.
    cluster.release.stop()
    plane.delete("Pod", "planned")
    return moves


def _approve(cluster: LargeCluster, plan: dict, approved: bool) -> dict:
    return cluster.plane.patch("MigrationPlan", plan["metadata"]["name"], {"spec": {"approved": approved}})


class _Replacing:
    """Replaces evicted pods in place of the ReplicaSets, kube-scheduler and kubelets, which would need more cores."""

    def __init__(self, cluster: LargeCluster, operator: Process, nodes: list[str]) -> None:
        self._plane, self._url, self._nodes = cluster.plane, operator.extender_url, nodes
        self._replacements: dict[str, Future[None]] = {}

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        plane, path = self._plane, self._plane.path("Pod")
        version = plane.request("GET", path, limit=1)["metadata"]["resourceVersion"]
        watch = plane.session.get(plane.server + path, params={"watch": "1", "resourceVersion": version}, stream=True)
        watch.raise_for_status()
        with ThreadPoolExecutor(16) as pool, watch:
            follower = threading.Thread(target=self._follow, args=[watch, pool], daemon=True)
            follower.start()
            try:
                yield
            finally:
                watch.raw.shutdown()
                follower.join()
        for replacement in self._replacements.values():
            replacement.result()

    def _follow(self, watch: requests.Response, pool: Executor) -> None:
        with contextlib.suppress(requests.RequestException):
            for event in map(json.loads, filter(None, watch.iter_lines(chunk_size=None))):
                old = event["object"]["metadata"]
                if "deletionTimestamp" in old and old["uid"] not in self._replacements:
                    self._replacements[old["uid"]] = pool.submit(self._replace, old["name"], old["labels"]["app"])

    def _replace(self, name: str, app: str) -> None:
        new = self._plane.create(replica(f"{name}r", app))
        self._plane.delete("Pod", name, gracePeriodSeconds=0)
        with contextlib.closing(asking.Asker(self._url, self._nodes)) as scheduler:
            eventually(lambda: scheduler.binds(new))
        time.sleep(START_UP_SECONDS)
        self._plane.patch("Pod", f"{name}r/status", {"status": RUNNING})
