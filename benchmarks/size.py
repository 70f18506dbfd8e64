"""The operator at Kubernetes' largest size: `python -m benchmarks.size --data DATA`.

By default the lists of pods and nodes are bulky recorded objects, which a proxy puts in place of the real API server's.
With `--real` the API server itself holds small ones, which takes about ten minutes to load.
"""

import argparse
import contextlib
import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks import publish
from benchmarks.large_clusters import REPLICAS, LargeCluster, Layout, large_cluster, node_name
from benchmarks.large_operator import ARRIVALS, TURN_SECONDS, Figures, LargeOperator
from tests.e2e.harness.processes import free_port

_TURNS = 8
_SIZE_COLUMNS = {
    "ready": ("Ready after, s", ".1f"),
    "own_memory": ("Operator, MB", ",.0f"),
    "all_memory": ("With its solver processes, MB", ",.0f"),
    "first_optimisation": ("First full optimisation, s", ".1f"),
    "later_optimisation": ("Later ones, s", ".2f"),
    "saving": ("Saving found", ".0%"),
}
_ANSWER_COLUMNS = {
    "a_set": ("A set of four, ms", ".1f"),
    "a_pod": ("A lone pod, ms", ".1f"),
    "filter_median": ("Filter, median ms", ".1f"),
    "filter_99th": ("Filter, 99th percentile", ".1f"),
    "bare_median": ("Bare server, median ms", ".1f"),
    "bare_99th": ("Bare server, 99th percentile", ".1f"),
}


class Round(NamedTuple):
    figures: list[Figures]  # of each cluster
    stolen: float  # the share of the turns' processor time that a virtual machine's host kept from it


def _stolen_and_all_ticks() -> tuple[int, int]:
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return ticks[-1], sum(ticks)


def _round(clusters: list[LargeCluster], bare_url: str) -> Round:
    operators = list(map(LargeOperator, clusters))
    stolen_before, all_before = _stolen_and_all_ticks()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as client:
        for operator in operators * _TURNS:
            operator.take_turn(client, bare_url)
    stolen, all_ticks = _stolen_and_all_ticks()
    found = Round([operator.finish() for operator in operators], (stolen - stolen_before) / (all_ticks - all_before))
    print(found, file=sys.stderr)
    return found


def _table(columns: dict[str, tuple[str, str]], layouts: list[Layout], rounds: list[Round]) -> str:
    def row(number: int, layout: Layout) -> list[str]:
        medians = (statistics.median(getattr(each.figures[number], name) for each in rounds) for name in columns)
        return [f"{layout.nodes:,}", f"{layout.pods:,}", *map(format, medians, (form for _, form in columns.values()))]

    titles = ["Nodes", "Pods", *(title for title, _ in columns.values())]
    return publish.table(titles, (row(*each) for each in enumerate(layouts)))


def _by_round(rounds: list[Round]) -> str:
    def row(number: int, found: Round) -> list[str]:
        small, large, *_ = found.figures
        worst = max(found.figures[1:], key=lambda each: each.filter_99th)
        growth = large.later_optimisation / small.later_optimisation
        return [
            str(number),
            *(f"{each:.1f}" for each in (growth, worst.filter_99th, worst.bare_99th, 100 * found.stolen)),
        ]

    titles = [
        "Round",
        "Later optimisations, second row over first",
        "Filter, worst 99th percentile on a large cluster",
        "Bare server, at that time",
        "% of processor time taken by the machine's host",
    ]
    return publish.table(titles, (row(*each) for each in enumerate(rounds, 1)))


def _method(*, real: bool, rounds: int) -> str:
    source = (
        "The real API server holds the nodes and small pods, which are marked as running; all of them may move."
        if real
        else "The lists of nodes and pods are copies of a GKE cluster's recorded objects, served on loopback "
        "by a proxy; all else is the real API server. In the last row the pods are dealt over all nodes, which leaves "
        "more nodes that can be emptied, and so more moves to put in order."
    )
    return (
        f"{source} To show growth, the second row's cluster repeats the first's layout. Every {REPLICAS} pods have a "
        f"ReplicaSet and an ElasticService, all in one namespace. The figures are medians of {rounds} rounds.\n\n"
        "In a round, a new operator is started on each cluster. Its first full optimisation includes starting the "
        "solver's process and sending it the whole cluster; before the later ones, no pod changes. For those, the "
        f"operators take {_TURNS} turns each, of {TURN_SECONDS} s or one optimisation, so that a change in the "
        "machine's speed meets all alike; a round's figure is the mean, from the snapshot to the answer. During a turn "
        "the filter is asked about a planned pod, with every node on offer under a name of "
        f"{len(node_name(0))} characters. Every other request goes to a bare server, which reads it and does nothing: "
        "that shows what the client and the machine take. A set, or a lone pod, is timed from just before its last pod "
        f"is created until the filter names that pod's node; a round's figure is the median of {ARRIVALS}. Memory is "
        "each process's peak."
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
        clusters, port = [stack.enter_context(large_cluster(layout, data)) for layout in layouts], free_port()
        clusters[0].plane.spawn("bare-extender", [sys.executable, "-m", "benchmarks.bare_extender", port])
        rounds = [_round(clusters, f"http://127.0.0.1:{port}") for _ in range(options.rounds)]
    tables = (_table(columns, layouts, rounds) for columns in (_SIZE_COLUMNS, _ANSWER_COLUMNS))
    parts = (_method(real=options.real, rounds=options.rounds), *tables, _by_round(rounds))
    title, flag = ("Size, with a real API server", " --real") if options.real else ("Size, with bulky objects", "")
    command = f"python -m benchmarks.size --data DATA{flag}"
    publish.report(title, "\n\n".join(parts), command=command, publish=options.publish)


if __name__ == "__main__":
    main()
