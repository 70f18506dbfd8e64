"""Places Alibaba's GPU pods by Stowplan, BestFit and FGD: `python -m benchmarks.gpus --data DATA`.

No result depends on the clock. With `--results`, each run is saved as it ends, and is not made again.
"""

import argparse
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean

from benchmarks import publish
from benchmarks.gpus import trace
from benchmarks.gpus.experiments import Maker, with_departures, without_departures
from benchmarks.gpus.peers import BestFit, Fgd
from benchmarks.gpus.product import MOST_MOVES, Stowplan
from stowplan.cli.garbage import rare_collections

FIRST_SEED, SETTLING, MEASURED = 42, 8_000, 8_000
ARRIVALS: dict[str, Maker] = {"BestFit": BestFit, "FGD": Fgd, "Stowplan": Stowplan}
WITH_PLANS: dict[str, Maker] = {"BestFit": BestFit, "FGD": Fgd, "Stowplan": partial(Stowplan, plans=True)}
Run = Callable[[str, Callable[[], dict[str, float]]], dict[str, float]]


def saving_in(folder: Path | None) -> Run:
    def run(name: str, experiment: Callable[[], dict[str, float]]) -> dict[str, float]:
        if folder and (folder / f"{name}.json").exists():
            return json.loads((folder / f"{name}.json").read_text())
        with rare_collections():
            print(name, result := experiment(), file=sys.stderr, flush=True)
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{name}.json").write_text(json.dumps(result))
        return result

    return run


def filling(folder: Path, lists: list[str], seeds: range, run: Run) -> str:
    rows, machines = [], trace.machines(folder)
    for name in lists:
        listed, cells = trace.jobs(folder, name), []
        for who, make in ARRIVALS.items():
            runs = [
                run(f"{name}-{who}-{seed}", partial(without_departures, make, machines, listed, seed)) for seed in seeds
            ]
            cells.append(f"{mean(each['allocated'] for each in runs):.2f}")
        rows.append([name, *cells[:2], f"{trace.published(folder, name):.2f}", cells[2]])
    return f"""**The published protocol.** The list is shuffled, and cut or filled with random copies until it asks
for 130% of the GPUs. Pods come one at a time, and none leaves, moves or is tried again. The table has the percentage
of the GPUs that is allocated at the end, as the mean of {_counted(seeds)}. FGD's published figures are means of ten
other shuffles.

{publish.table(["List", "BestFit", "FGD", "FGD as published", "Stowplan"], rows)}"""


def turning_over(folder: Path, seeds: range, run: Run) -> str:
    rows, machines, listed = [], trace.machines(folder), trace.jobs(folder, "default")
    for who, make in WITH_PLANS.items():
        experiment = partial(with_departures, make, machines, listed, settling=SETTLING, measured=MEASURED)
        runs = [run(f"departures-{who}-{seed}", partial(experiment, seed)) for seed in seeds]
        placed, large = (sum(each[key] for each in runs) for key in ("large placed", "large"))
        allocated, moves = (mean(each[key] for each in runs) for key in ("allocated", "moves"))
        rows.append([who, f"{allocated:.2f}%", f"{placed / large:.0%} ({placed} of {large})", f"{moves:.1f}"])
    return f"""**With departures**, on the default list, with {_counted(seeds)}. Before each arrival, pods chosen at
random end until the rest, refused ones included, ask for at most 95% of the GPUs. So 95% is the most that can be
allocated. A refused pod is lost. When a pod with several GPUs finds no room, Stowplan's planner may make up to
{MOST_MOVES} moves for it; every pod may move, and a move takes no time. After the cluster is filled, {SETTLING:,}
arrivals settle it and {MEASURED:,} are measured.

{publish.table(["Scheduler", "GPUs allocated", "8-GPU pods placed", "Moves for 1,000 arrivals"], rows)}"""


def _counted(seeds: range) -> str:
    return f"{len(seeds)} seeds" if len(seeds) > 1 else "one seed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help=f"the folder that holds {trace.FOLDER}")
    parser.add_argument("--lists", nargs="*", choices=trace.LISTS, default=list(trace.LISTS))
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--departure-seeds", type=int, default=2)
    parser.add_argument("--results", type=Path, help="a folder for the result of each run")
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    folder, run = options.data / trace.FOLDER, saving_in(options.results)
    parts = [
        """Alibaba's 2023 trace has 1,213 nodes with 6,212 GPUs. It is by Weng, Yang, Yu, Wang, Tang, Yang and Zhang,
whose paper "Beware of Fragmentation" (USENIX ATC 2023) also gives Fragmentation Gradient Descent (FGD). BestFit and
FGD are written here after their simulator, and FGD is told the whole list beforehand. Stowplan runs its own
scheduling cycle and planner in memory, with its default prices and no [margins](margins.md), and sees only the pods
that have come. The nodes are simulated, and their GPUs are DRA devices with consumable capacity. An audit counts
every card by itself, and fails if one is overfilled, or if a pod is refused that fits."""
    ]
    if options.lists:
        parts.append(filling(folder, options.lists, range(FIRST_SEED, FIRST_SEED + options.seeds), run))
    if options.departure_seeds:
        parts.append(turning_over(folder, range(FIRST_SEED, FIRST_SEED + options.departure_seeds), run))
    command = (
        f"python -m benchmarks.gpus --data DATA --seeds {options.seeds} --departure-seeds {options.departure_seeds}"
    )
    if options.lists != list(trace.LISTS):
        command += " ".join([" --lists", *options.lists])
    publish.report("GPUs", "\n\n".join(parts), command=command, publish=options.publish)


if __name__ == "__main__":
    main()
