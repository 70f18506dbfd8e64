"""The operator at Kubernetes' largest size: `python -m benchmarks.size --data DATA`.

By default the lists of pods and nodes are bulky recorded objects, which a proxy puts in place of the real API server's.
With `--real` the API server itself holds small ones, which takes about ten minutes to load, and a plan is carried out.
"""

import argparse
import contextlib
import multiprocessing
import statistics
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

from benchmarks import large_moves, publish
from benchmarks.asking import Latency
from benchmarks.large_clusters import REPLICAS, LargeCluster, Layout, large_cluster, node_name
from benchmarks.large_operator import ARRIVALS, TURN_SECONDS, Figures, LargeOperator
from tests.e2e.harness.processes import free_port

_TURNS = 8
_COLUMNS = {
    "ready": ("Ready after, s", ".1f"),
    "own_memory": ("Operator, MB", ",.0f"),
    "all_memory": ("With its solver processes, MB", ",.0f"),
    "a_set": ("A group of four, ms", ".1f"),
    "a_pod": ("A lone pod, ms", ".1f"),
    "first_optimisation": ("First full optimisation, s", ".1f"),
    "later_optimisation": ("Later ones, s", ".2f"),
    "saving": ("Saving found", ".0%"),
}
_ANSWER_COLUMNS = [
    "Filter, median ms",
    "Filter, 99th percentile",
    "Bare server, median ms",
    "Bare server, 99th percentile",
]


def _round(clusters: list[LargeCluster], client: Executor, bare_url: str) -> list[Figures]:
    operators = list(map(LargeOperator, clusters))
    for operator in operators * _TURNS:
        operator.take_turn(client, bare_url)
    found = [operator.finish() for operator in operators]
    for figures in found:
        print(figures._replace(answers=_answer_cells(figures.answers)), file=sys.stderr)
    return found


def _row(layout: Layout, rounds: list[Figures]) -> list[str]:
    medians = (statistics.median(getattr(each, name) for each in rounds) for name in _COLUMNS)
    return [f"{layout.nodes:,}", f"{layout.pods:,}", *map(format, medians, (form for _, form in _COLUMNS.values()))]


def _filter_row(layout: Layout, rounds: list[Figures]) -> list[str]:
    return [f"{layout.nodes:,}", *_answer_cells([answer for figures in rounds for answer in figures.answers])]


def _answer_cells(answers: list[Latency]) -> list[str]:
    own, bare = (statistics.quantiles(times, n=100) for times in zip(*answers, strict=True))
    return [f"{time:.1f}" for time in (own[49], own[98], bare[49], bare[98])]


def _moving(clusters: list[LargeCluster], client: Executor, bare_url: str) -> list[str]:
    rows = []
    for cluster in clusters:
        *counts, answers = large_moves.carry_out(cluster, client, bare_url)
        rows.append([*(f"{count:,}" for count in (cluster.layout.nodes, *counts)), *_answer_cells(answers)])
    method = (
        f"After the rounds, a new operator carries out its plan on each cluster for {large_moves.SECONDS} s, with the "
        f"default of five moves at a time, and its metrics are read every {large_moves.SCRAPE_EVERY} s. The benchmark "
        "stands in for the ReplicaSets, kube-scheduler and the kubelets: an evicted pod ends at once, and its "
        f"replacement is Ready {large_moves.START_UP_SECONDS} s after the extender has bound it. The filter is asked "
        "as above."
    )
    return [method, publish.table(["Nodes", "Steps in the plan", "Moves done", "Failed", *_ANSWER_COLUMNS], rows)]


def _filter_method() -> str:
    return (
        "Throughout the turns, the filter is asked about a planned pod, with every node as a candidate, named in "
        f"{len(node_name(0))} characters. Every other request goes to a bare server, which reads it and does nothing: "
        "that shows what the client and the machine take. The figures cover all answers of all rounds."
    )


def _method(*, real: bool, rounds: int) -> str:
    figures = f"The figures are medians of {rounds} rounds." if rounds > 1 else "The figures are from one round."
    if not real:
        return (
            "The lists of nodes and pods are copies of a GKE cluster's recorded objects, served on loopback by a "
            "proxy; all else is the real API server. In the last row the pods are dealt over all nodes, which leaves "
            "more nodes that can be emptied, and so more moves to put in order. Otherwise the method is "
            f"[as above](#size-with-a-real-api-server). {figures}"
        )
    return (
        "The real API server holds the nodes and small pods, which are marked as running; all of them may move. "
        f"To show growth, the second row's cluster repeats the first's layout. Every {REPLICAS} pods have a "
        f"ReplicaSet and an ElasticService, all in one namespace. {figures}\n\n"
        "In a round, a new operator is started on each cluster. Its first full optimisation includes starting the "
        "solver's process and sending it the whole cluster; before the later ones, no pod changes. For those, the "
        f"operators take {_TURNS} turns each, of {TURN_SECONDS} s or one optimisation, so that a change in the "
        "machine's speed meets all alike; a round's figure is the mean, from the snapshot to the answer. A group, or "
        "a lone pod, is timed from just before its last pod is created until the filter names that pod's node; a "
        f"round's figure is the median of {ARRIVALS}. Memory is each process's peak."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds kubectl-dumps/gke-2022/")
    parser.add_argument("--nodes", type=int, nargs=2, default=[500, 5000], metavar=("SMALL", "LARGE"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--real", action="store_true")
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    if not (options.real or options.data):
        parser.error("give --data or --real")
    (small, large), data = options.nodes, None if options.real else options.data
    if large % small:
        parser.error("the large cluster repeats the small one, so its nodes must be a multiple of the small one's")
    layouts = [Layout(small, small), Layout(large, small), *([Layout(large, large)] if data else [])]
    with contextlib.ExitStack() as stack:
        clusters, port = [stack.enter_context(large_cluster(layout, data)) for layout in layouts], free_port()
        clusters[0].plane.spawn("bare-extender", [sys.executable, "-m", "benchmarks.bare_extender", port])
        client = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        bare_url = f"http://127.0.0.1:{port}"
        rounds = [_round(clusters, client, bare_url) for _ in range(options.rounds)]
        moving = _moving(clusters, client, bare_url) if options.real else []
    by_layout = list(map(list, zip(*rounds, strict=True)))
    parts = (
        _method(real=options.real, rounds=options.rounds),
        publish.table(["Nodes", "Pods", *(title for title, _ in _COLUMNS.values())], map(_row, layouts, by_layout)),
        _filter_method() if options.real else "The filter's latency, on the same clusters:",
        publish.table(["Nodes", *_ANSWER_COLUMNS], map(_filter_row, layouts, by_layout)),
        *moving,
    )
    title, flag = ("a real API server", "--real") if options.real else ("bulky objects", "--data DATA")
    command = f"python -m benchmarks.size {flag} --rounds {options.rounds}"
    publish.report(f"Size, with {title}", "\n\n".join(parts), command=command, publish=options.publish)


if __name__ == "__main__":
    main()
