"""`python -m benchmarks.karpenter --results FOLDER`. A run that the folder holds already is not repeated."""

import argparse
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import publish
from benchmarks.karpenter import sides, starts, summary
from benchmarks.karpenter.starts import Json
from benchmarks.karpenter.summary import BALANCED, LIMITED, OURS, UNDERUTILIZED


def saved(path: Path, make: Callable[[], Json]) -> Json:
    if not path.exists():
        path.write_text(json.dumps(make()))
        print(path.stem, "is done", flush=True)
    found: Json = json.loads(path.read_text())
    return found


def measure(folder: Path, workload: str) -> dict[str, Json]:
    start = saved(folder / f"{workload}-start.json", partial(starts.make_start, workload))

    def run(name: str, begin: sides.Begin) -> Json:
        path = folder / f"{workload}-{name}.json"
        return saved(path, partial(sides.run, workload, start, begin, path))

    results = {policy: run(policy, partial(sides.consolidate, policy=policy)) for policy in (UNDERUTILIZED, BALANCED)}
    results[OURS] = run(OURS, sides.install)
    most = results[BALANCED]["evictions"]
    within = results[OURS]["evictions"] <= most
    return results | {LIMITED: results[OURS] if within else run(LIMITED, partial(sides.install, most_moves=most))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, required=True)
    parser.add_argument("--workloads", nargs="+", choices=starts.WORKLOADS, default=list(starts.WORKLOADS))
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    options.results.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor() as pool:
        found = dict(
            zip(options.workloads, pool.map(partial(measure, options.results), options.workloads), strict=True)
        )
    command = "python -m benchmarks.karpenter --results FOLDER"
    publish.report("Beside Karpenter", summary.text(found), command=command, publish=options.publish)


main()
