"""How much of the search's saving a plan keeps in a full cluster, how close its proof is, and what few moves save."""

import argparse
import functools
import statistics
import time
from pathlib import Path

from benchmarks import alibaba_cluster, publish
from benchmarks.alibaba_lra import FOLDER
from benchmarks.shaped_clusters import SHAPES, cluster_dump
from stowplan.plan.plan import Plan
from stowplan.plan.step import Move
from stowplan.planning import cycle
from stowplan.planning.settings import PlanSettings
from stowplan.whatif.what_if import WhatIf, WhatIfCluster, replayed
from tests.builders import snapshot

_TIGHT = {"headroom.survive": "None", "spread": "Ignore"}
_SHARES_MOVED = (0.02, 0.05, 0.1)


def _plan(dump: dict, iterations: int, max_moves: int | None = None) -> tuple[Plan, Plan, float]:
    """The plan, that with a spare node if it borrows one, and the least cost of any layout that the search found."""
    cluster, now = WhatIfCluster(snapshot(dump["items"]), WhatIf(launch=True, policy=_TIGHT)), time.time()
    reports, plans = [], []
    planner = functools.partial(cycle.plan, now=now, clock=time.monotonic, progress=reports.append)

    def noting(*arguments) -> Plan:
        plans.append(planner(*arguments))
        return plans[-1]

    last = cluster.plan(noting, PlanSettings(iterations=iterations, move_cost=0, max_moves=max_moves), now)
    if problems := replayed(cluster.snapshot, last.steps, now)[1]:
        raise RuntimeError(f"the plan is not valid: {problems[0].text}")
    return plans[0], last, min([last.cost_after, *(each.cost for each in reports if each.cost is not None)])


def shape_row(shape: str, nodes: int, seeds: int, iterations: int) -> list[object]:
    runs = [_plan(cluster_dump(SHAPES[shape], nodes, seed), iterations) for seed in range(seeds)]
    possible = sum(plan.cost_before - least for plan, _, least in runs)
    kept = [sum(run[which].cost_before - run[which].cost_after for run in runs) / possible for which in (0, 1)]
    gaps = [1 - last.lower_bound / last.cost_after for _, last, _ in runs]
    saving, empty = possible / sum(plan.cost_before for plan, *_ in runs), sum(not plan.steps for plan, *_ in runs)
    return [
        shape,
        f"{saving:.1%}",
        empty,
        *map("{:.0%}".format, kept),
        f"{statistics.fmean(gaps):.1%}",
        f"{max(gaps):.1%}",
    ]


def shapes(nodes: int, seeds: int, iterations: int) -> str:
    header = ["Shape", "The search's saving", "Plans with no step", "Saving kept", "With `--launch`", "Mean gap"]
    table = publish.table([*header, "Worst gap"], (shape_row(shape, nodes, seeds, iterations) for shape in SHAPES))
    return f"""`stowplan plan --tight --move-cost 0 --iterations {iterations}` on {seeds} made-up clusters of {nodes}
nodes in three zones for each shape of `benchmarks/shaped_clusters.py`. The search's saving is that of its best layout,
whether or not any order of moves reaches it. The gap is between the cost under `--launch` and the proved bound. Every
plan is validated.

{table}"""


def few_moves(data: Path, iterations: int) -> str:
    dump, rows = alibaba_cluster.cluster_dump(data / FOLDER, nodes=500, seed=1), []
    pods = sum(item["kind"] == "Pod" for item in dump["items"])
    for share in _SHARES_MOVED:
        plan = _plan(dump, iterations, limit := int(share * pods))[0]
        saving, most = plan.cost_before - plan.cost_after, plan.cost_before - plan.lower_bound
        rows.append(
            [f"{limit} ({share:.0%})", plan.count(Move), f"{saving:.1f}", f"{most:.1f}", f"{saving / most:.1%}"]
        )
    table = publish.table(["Limit (share of the pods)", "Moves", "Saving", "Proved ceiling", "Share of it"], rows)
    return f"""`stowplan plan --tight --move-cost 0 --iterations {iterations} --max-moves N` on 500 nodes of
Alibaba's 2018 cluster (seed 1), which cost {plan.cost_before:,.1f} an hour. The ceiling follows from the plan's own
bound, which knows the limit.

{table}"""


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
        title, body = "Full clusters, pools and zones", shapes(options.nodes, options.seeds, options.iterations)
        flags = f"--nodes {options.nodes} --seeds {options.seeds}"
    command = f"python -m benchmarks.shapes {flags} --iterations {options.iterations}"
    publish.report(title, body, command=command, publish=options.publish)


if __name__ == "__main__":
    main()
