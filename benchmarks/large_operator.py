"""Starts an operator on a large cluster, and measures its start-up, memory, latency and optimisation time."""

import re
import statistics
import time
from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

from benchmarks import asking
from benchmarks.large_clusters import LargeCluster, node_name
from tests.e2e.harness import objects as o
from tests.e2e.harness.processes import eventually
from tests.e2e.scheduling import children_of, leads, metric, pod_group

ARRIVALS = 11
TURN_SECONDS = 5
_LONGEST_DELAY = 1.5  # from a new policy to the start of its optimisation


class Figures(NamedTuple):
    ready: float
    own_memory: float
    all_memory: float
    a_set: float
    a_pod: float
    first_optimisation: float
    later_optimisation: float
    saving: float
    answers: list[asking.Latency]


def _peak_megabytes(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1000


class LargeOperator:
    """One operator process under measurement. It is idle between its turns, so several can be measured in turns."""

    def __init__(self, cluster: LargeCluster) -> None:
        self._cluster, self._plane = cluster, cluster.plane
        self._nodes = list(map(node_name, range(cluster.layout.nodes)))
        self._optimisations: list[float] = []
        self._answers: list[asking.Latency] = []
        started = time.monotonic()
        self._process = cluster.start_operator()
        self._ready = time.monotonic() - started
        eventually(lambda: leads(self._process))
        self._pod = self._plane.create(o.pod("planned"))
        self._await_optimisation()

    def take_turn(self, client: Executor, bare_url: str) -> None:
        """`client` runs in a process that has nothing else to do."""
        url, end = self._process.extender_url, time.monotonic() + TURN_SECONDS
        while time.monotonic() < end:
            self._cluster.ask_for_an_optimisation()
            seconds = _LONGEST_DELAY + self._optimisations[-1]
            self._answers += client.submit(asking.ask, url, bare_url, self._nodes, self._pod, seconds=seconds).result()
            self._await_optimisation()

    def finish(self) -> Figures:
        """The cluster is left as it was found, but for the plan that the operator proposes."""
        process, asker = self._process, asking.Asker(self._process.extender_url, self._nodes)
        saving = 1 - metric(process, "stowplan_plan_objective") / metric(process, "stowplan_nodes_in_use_hourly_cost")
        sets = [pod_group(f"set-{i}", 4, cpu=2, service={"antiCollocation": {}}) for i in range(ARRIVALS)]
        lone_pods = [[o.pod(f"lone-{i}")] for i in range(ARRIVALS)]
        placing = [statistics.median(self._placing_time(asker, each) for each in work) for work in (sets, lone_pods)]
        own = _peak_megabytes(process.pid)
        memory = (own, own + sum(map(_peak_megabytes, children_of(process))))
        self._cluster.release.stop()
        for made in (o.pod("planned"), *(made for work in sets + lone_pods for made in work)):
            self._plane.delete(made["kind"], made["metadata"]["name"])
        first, *later = self._optimisations
        return Figures(self._ready, *memory, *placing, first, statistics.mean(later), abs(saving), self._answers)

    def _await_optimisation(self) -> None:
        def count() -> float:
            if metric(self._process, "stowplan_solve_failures_total", cycle="full"):
                raise RuntimeError(f"the full optimisation failed:\n{self._process.log()[-2000:]}")
            return metric(self._process, "stowplan_solve_duration_seconds_count", cycle="full")

        known = self._optimisations
        new = int(eventually(lambda: count() - len(known), timeout=900, interval=0.5))  # A stale plan brings one too.
        seconds = metric(self._process, "stowplan_solve_duration_seconds_sum", cycle="full") - sum(known)
        known += [seconds / new] * new

    def _placing_time(self, asker: asking.Asker, objects: list[dict]) -> float:
        *early, last = objects
        for each in early:
            self._plane.create(each)
        time.sleep(0.5)
        started = time.perf_counter()
        assert asker.passes(asker.request(self._plane.create(last)))
        return 1000 * (time.perf_counter() - started)
