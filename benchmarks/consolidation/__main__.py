"""Runs the benchmark: `python -m benchmarks.consolidation --data DATA`."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import publish
from benchmarks.commands import Run, run_stowplan
from benchmarks.consolidation import peers
from benchmarks.consolidation.trace import WAITING, Trace, material_bound, read_trace, replay

SAMPLE_NODES, SAMPLE_SECONDS, WHOLE_SECONDS = 500, 10, 60
SMALL_NODES, SMALL_RUNS = 10, 5
HEADER = ("Input", "Method", "Cost", "Over the material bound", "Moves, as a share of the pods", "Unplaced")
HEADER += ("Wall time", "Peak memory")
METHOD = f"""
`stowplan plan --tight --move-cost 0` on Alibaba's 2018 production cluster with its real placement. The material bound
is the cost of the cheapest nodes whose total capacity covers all requests. The benchmark computes it, and replays
every step of Stowplan's plans, with its own code. A pod that moves twice counts twice. Stowplan's wall time is that
of the whole command, from reading the dump to printing the plan; the others' is that of the search alone.

`drain` empties one node at a time, as autoscalers do, by best fit on the others. The best of three node orders counts.
CP-SAT gets the same time limit and today's placement as a hint. It may send each pod to {peers.CP_SAT_TARGETS} random
nodes only, as the full model has millions of variables, and its answer is a placement with no order of steps. It is
not run on the whole cluster.
"""


def run_plan(dump: Path, *flags: str) -> Run:
    return run_stowplan("plan", str(dump), "--tight", "--move-cost", "0", *flags)


def compare(label: str, dump: Path, run: Run, seconds: int) -> Iterator[tuple[object, ...]]:
    trace = read_trace(dump)
    bound = material_bound(trace)

    def row(method: str, where: np.ndarray, wall: str = "", memory: str = "", moves: int | None = None) -> tuple:
        cost, unplaced = trace.cost(where), int((where == WAITING).sum())
        moves = int(((where != trace.home) & (trace.home != WAITING)).sum()) if moves is None else moves
        shares = f"{cost / bound - 1:.2%}", f"{moves / len(where):.1%}"
        return f"{label} (bound {bound:,.1f})", method, f"{cost:,.1f}", *shares, f"{unplaced:,}", wall, memory

    yield row("as it stands", trace.home)
    others: dict[str, Callable[[], np.ndarray | None]] = {
        "drain": lambda: peers.drain(trace, seconds),
        "CP-SAT": lambda: peers.cp_sat(trace, seconds, seed=0),
    }
    for method, solve in others.items():
        start = time.monotonic()
        if (where := solve()) is not None:
            yield row(method, where, f"{time.monotonic() - start:.1f} s")
    moves = sum(step["action"] == "move" for step in run.answer["steps"])
    yield row("**Stowplan**", verified(trace, run.answer), f"{run.seconds:.1f} s", f"{run.megabytes:,.0f} MiB", moves)


def verified(trace: Trace, plan: dict) -> np.ndarray:
    where = replay(trace, plan["steps"])
    if abs(trace.cost(where) - plan["cost"]["after"]) > 1e-6 or plan["cost"]["lowerBound"] > plan["cost"]["after"]:
        raise ValueError(f"the steps end at a cost of {trace.cost(where)}, but the plan states {plan['cost']}")
    return where


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds alibaba-lra/")
    parser.add_argument("--seeds", type=int, nargs="*", default=[1, 2, 3], help="samples of 500 nodes")
    parser.add_argument("--skip-whole", action="store_true", help="leave out the whole cluster")
    parser.add_argument("--publish", action="store_true", help="write the result into docs/benchmarks.md")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:

        def make_dump(*flags: str) -> Path:
            path = Path(folder, f"dump{''.join(flags)}.json")
            with path.open("wb") as file:
                converter = [sys.executable, "-m", "benchmarks.alibaba_cluster", "--data", options.data]
                subprocess.run([*converter, *flags], stdout=file, check=True)
            return path

        small = make_dump("--nodes", str(SMALL_NODES))
        run_plan(small)  # fills the cache of compiled code
        small_seconds = statistics.median(run_plan(small).seconds for _ in range(SMALL_RUNS))
        cases = [
            (
                f"{SAMPLE_NODES} nodes, seed {seed}",
                make_dump(f"--nodes={SAMPLE_NODES}", f"--seed={seed}"),
                SAMPLE_SECONDS,
            )
            for seed in options.seeds
        ]
        cases += [] if options.skip_whole else [("whole cluster", make_dump(), WHOLE_SECONDS)]
        # A child's peak memory starts at its parent's, so the plans run while this process is still small.
        runs = [run_plan(dump, "--time-limit", str(seconds)) for _, dump, seconds in cases]
        rows = [
            row
            for (label, dump, seconds), run in zip(cases, runs, strict=True)
            for row in compare(label, dump, run, seconds)
        ]
    small_result = f"A dump of {SMALL_NODES} nodes takes {small_seconds:.2f} s from start to end"
    small_result += f" (median of {SMALL_RUNS} runs, compiled code cached)."
    body = f"{METHOD}\n{publish.table(HEADER, rows)}\n\n{small_result}"
    command = "python -m benchmarks.consolidation --data DATA"
    publish.report("Consolidating a real cluster", body, command=command, publish=options.publish)


if __name__ == "__main__":
    main()
