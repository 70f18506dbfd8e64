"""What few moves save on a production cluster, and how close the proof is on made-up clusters with pools and zones."""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

from benchmarks import alibaba_cluster, publish
from benchmarks.alibaba_lra import FOLDER
from benchmarks.consolidation.peers import drain_by_price_per_pod
from benchmarks.consolidation.trace import read_trace
from benchmarks.full_clusters import outcome
from benchmarks.shaped_clusters import SHAPES, cluster_dump
from stowplan.plan.step import Move

_SHARES_MOVED = (0.001, 0.02, 0.05, 0.1, 0.15)


def shape_row(shape: str, nodes: int, seeds: int, iterations: int) -> list[object]:
    runs = [outcome(cluster_dump(SHAPES[shape], nodes, seed), iterations, prove=True) for seed in range(seeds)]
    gaps = [1 - each.with_spare.lower_bound / each.with_spare.cost_after for each in runs]
    saving = statistics.fmean(each.saving(each.with_spare.cost_after) for each in runs)
    return [shape, f"{saving:.1%}", f"{statistics.fmean(gaps):.1%}", f"{max(gaps):.1%}"]


def shapes(nodes: int, seeds: int, iterations: int) -> str:
    rows = (shape_row(shape, nodes, seeds, iterations) for shape in ("pools", "zones", "hostnames"))
    return f"""`stowplan plan --tight --move-cost 0 --launch --iterations {iterations}` on {seeds} made-up clusters of \
{nodes}
nodes in three zones for each shape of `benchmarks/shaped_clusters.py`. The gap is between the cost and the bound.

{publish.table(["Shape", "Saving", "Mean gap", "Worst gap"], rows)}"""


def few_moves(data: Path, iterations: int) -> str:
    dump, rows = alibaba_cluster.cluster_dump(data / FOLDER, nodes=500, seed=1), []
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "dump.json").write_text(json.dumps(dump))
        trace = read_trace(path)
    for share in _SHARES_MOVED:
        limit = int(share * len(trace.pods))
        plan = outcome(dump, iterations, max_moves=limit, prove=True).plan
        saving, most = plan.cost_before - plan.cost_after, plan.cost_before - plan.lower_bound
        greedy = trace.cost(trace.home) - trace.cost(drain_by_price_per_pod(trace, limit))
        savings = map("{:.1f}".format, (saving, greedy, most))
        rows.append([f"{limit:,} ({100 * share:g}%)", f"{plan.count(Move):,}", *savings, f"{saving / most:.1%}"])
    header = ["Limit (share of the pods)", "Moves", "Saving", "Greedy drain", "Proved ceiling", "Share of it"]
    return f"""`stowplan plan --tight --move-cost 0 --iterations {iterations} --max-moves N` on 500 nodes of
Alibaba's 2018 cluster (seed 1), which cost {plan.cost_before:,.1f} an hour. The greedy drain is the benchmark's own: it
empties the nodes that cost most for each of their pods, by best fit. The ceiling follows from the plan's own bound,
which knows the limit.

{publish.table(header, rows)}"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help=f"the folder that holds {FOLDER}/: measure limits on moves instead")
    parser.add_argument("--nodes", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--iterations", type=int, default=1000)
    parser.add_argument("--publish", action="store_true", help="write the result to docs/benchmarks.md")
    options = parser.parse_args()
    if options.data:
        title, body, flags = "Saving for few moves", few_moves(options.data, options.iterations), "--data DATA"
    else:
        title, body = "Pools and zones", shapes(options.nodes, options.seeds, options.iterations)
        flags = f"--nodes {options.nodes} --seeds {options.seeds}"
    command = f"python -m benchmarks.shapes {flags} --iterations {options.iterations}"
    publish.report(title, body, command=command, publish=options.publish)


if __name__ == "__main__":
    main()
