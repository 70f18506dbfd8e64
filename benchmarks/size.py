"""The operator at Kubernetes' largest size: `python -m benchmarks.size --data DATA`.

By default the lists of pods and nodes are bulky recorded objects, which a proxy puts in place of the real API server's.
With `--real` the API server itself holds small ones, which takes about ten minutes to load.
"""

import argparse
import contextlib
import multiprocessing
import re
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks import asking, publish
from benchmarks.large_clusters import REPLICAS, LargeCluster, Layout, large_cluster, node_name
from tests.e2e.harness import objects as o
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.processes import Process, eventually
from tests.e2e.scheduling import children_of, leads, metric, pod_set

_ASKING_SECONDS = 60
_ARRIVALS = 11
_COLUMNS = {
    "Ready after, s": ".1f",
    "Operator, MB": ",.0f",
    "With its solver processes, MB": ",.0f",
    "A set of four, ms": ".1f",
    "A lone pod, ms": ".1f",
    "Filter, median ms": ".1f",
    "Filter, 99th percentile": ".1f",
    "Full optimisation, s": ".2f",
    "Saving found": ".0%",
}


class Figures(NamedTuple):
    ready: float
    own_memory: float
    all_memory: float
    a_set: float
    a_pod: float
    filter_median: float
    filter_99th: float
    optimising: float
    saving: float


def _peak_megabytes(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1000


def _full_optimisations(operator: Process) -> float:
    if metric(operator, "stowplan_solve_failures_total", cycle="full"):
        raise RuntimeError(f"the full optimisation failed:\n{operator.log()[-2000:]}")
    return metric(operator, "stowplan_solve_duration_seconds_count", cycle="full")


def _filter_times(plane: ControlPlane, operator: Process, nodes: list[str], name: str) -> list[float]:
    """From the second full optimisation on. They are taken in a process that has nothing else to do."""
    pod = plane.create(o.pod(name))
    eventually(lambda: _full_optimisations(operator), timeout=900, interval=0.5)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(asking.times, operator.extender_url, nodes, pod, seconds=_ASKING_SECONDS).result()


def _placing_time(plane: ControlPlane, asker: asking.Asker, objects: list[dict]) -> float:
    *early, last = objects
    for each in early:
        plane.create(each)
    time.sleep(0.5)
    started = time.perf_counter()
    assert asker.passes(plane.create(last))
    return 1000 * (time.perf_counter() - started)


def _measure(cluster: LargeCluster) -> Figures:
    """The cluster is left as it was found, but for the plan that the operator proposes."""
    plane, nodes = cluster.plane, list(map(node_name, range(cluster.layout.nodes)))
    started = time.monotonic()
    operator = cluster.start_operator()
    ready = time.monotonic() - started
    eventually(lambda: leads(operator))
    percentiles = statistics.quantiles(_filter_times(plane, operator, nodes, "planned"), n=100)
    saving = 1 - metric(operator, "stowplan_plan_objective") / metric(operator, "stowplan_nodes_in_use_hourly_cost")
    sets = [pod_set(f"set-{i}", 4, cpu=2, service={"antiCollocation": {}}) for i in range(_ARRIVALS)]
    lone_pods = [[o.pod(f"lone-{i}")] for i in range(_ARRIVALS)]
    asker = asking.Asker(operator.extender_url, nodes)
    placing = [statistics.median(_placing_time(plane, asker, each) for each in work) for work in (sets, lone_pods)]
    own = _peak_megabytes(operator.pid)
    memory = (own, own + sum(map(_peak_megabytes, children_of(operator))))
    optimising = metric(operator, "stowplan_solve_duration_seconds_sum", cycle="full") / _full_optimisations(operator)
    cluster.release.stop()
    for made in (o.pod("planned"), *(made for work in sets + lone_pods for made in work)):
        plane.delete(made["kind"], made["metadata"]["name"])
    figures = Figures(ready, *memory, *placing, percentiles[49], percentiles[98], optimising, abs(saving))
    print(cluster.layout, figures, file=sys.stderr)
    return figures


def _row(layout: Layout, rounds: list[Figures]) -> list[str]:
    medians = map(statistics.median, zip(*rounds, strict=True))
    return [f"{layout.nodes:,}", f"{layout.pods:,}", *map(format, medians, _COLUMNS.values())]


def _spread(small: list[Figures], large: list[Figures], every: list[list[Figures]]) -> str:
    growth = ", ".join(f"{b.optimising / a.optimising:.1f}" for a, b in zip(small, large, strict=True))
    worst = max(figures.filter_99th for rounds in every for figures in rounds)
    return (
        f"Round by round, the second row's full optimisation took {growth} times as long as the first's. "
        f"The filter's worst 99th percentile in any round was {worst:.1f} ms."
    )


def _method(*, real: bool, rounds: int) -> str:
    source = (
        "The real API server holds the nodes and small pods, which are marked as running; all of them may move. "
        "The small cluster's optimisation takes twice as long in some rounds as in others, which flatters the growth."
        if real
        else "The lists of nodes and pods are copies of a GKE cluster's recorded objects, served on loopback "
        "by a proxy; all else is the real API server. In the last row the pods are dealt over all nodes, which leaves "
        "more nodes that can be emptied, and so more moves to put in order."
    )
    return (
        f"{source} To show growth, the second row's cluster repeats the first's layout. Every {REPLICAS} pods have a "
        f"ReplicaSet and an ElasticService, all in one namespace. The figures are medians of {rounds} rounds, in each "
        "of which a new operator is started on each cluster in turn. Memory is each process's peak. The filter is "
        f"asked about a planned pod, with every node on offer under a name of {len(node_name(0))} characters, for "
        f"{_ASKING_SECONDS} s of full optimisations, one after another. A set, or a lone pod, is timed from just "
        "before its last pod is created until the filter names that pod's node; a round's figure is the median of "
        f"{_ARRIVALS}. The full optimisation's time is the mean of a round's, from the snapshot to the answer."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--nodes", type=int, nargs=2, default=[500, 5000], metavar=("SMALL", "LARGE"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--real", action="store_true")
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    (small, large), data = options.nodes, None if options.real else options.data
    if large % small:
        parser.error("the large cluster repeats the small one, so its nodes must be a multiple of the small one's")
    layouts = [Layout(small, small), Layout(large, small), *([Layout(large, large)] if data else [])]
    with contextlib.ExitStack() as stack:
        clusters = [stack.enter_context(large_cluster(layout, data)) for layout in layouts]
        rounds = [[_measure(cluster) for cluster in clusters] for _ in range(options.rounds)]
    by_layout = list(map(list, zip(*rounds, strict=True)))
    table = publish.table(["Nodes", "Pods", *_COLUMNS], map(_row, layouts, by_layout))
    parts = (_method(real=options.real, rounds=options.rounds), table, _spread(*by_layout[:2], by_layout))
    title, flag = ("Size, with a real API server", " --real") if options.real else ("Size, with bulky objects", "")
    command = f"python -m benchmarks.size --data DATA{flag}"
    publish.report(title, "\n\n".join(parts), command=command, publish=options.publish)


if __name__ == "__main__":
    main()
