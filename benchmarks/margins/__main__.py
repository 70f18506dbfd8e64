"""Plans each dump with the safe defaults and with `--tight`: `python -m benchmarks.margins DUMP...`."""

import argparse
import gzip
import json
import shlex
import sys
from pathlib import Path

from benchmarks.commands import run_stowplan
from benchmarks.margins.referee import Referee
from benchmarks.publish import table

_HEADER = ("Cluster", "Plan", "Cost", "Share of the tight saving", "Over its bound", "Seconds")
_VERDICTS = ("Workloads worse", "Nodes whose loss strands more")


def rows(dump: Path, flags: list[str], *, judged: bool) -> list[list[str]]:
    runs = {
        name: run_stowplan("plan", str(dump), *flags, *more) for name, more in (("safe", []), ("tight", ["--tight"]))
    }
    verdicts = dict.fromkeys(runs, ("", ""))
    if judged:
        with (gzip.open if dump.suffix == ".gz" else open)(dump, "rb") as file:
            referee = Referee(json.load(file)["items"])
        before = referee.stranded(referee.before)
        for name, run in runs.items():
            after = referee.after(run.answer["steps"])
            verdicts[name] = str(len(referee.worse_workloads(after))), str(len(referee.stranded(after) - before))
    tight, found = runs["tight"].answer["cost"], []
    for name, run in runs.items():
        cost = run.answer["cost"]
        share = (cost["before"] - cost["after"]) / (tight["before"] - tight["after"] or 1)
        figures = f"{cost['before']:.2f} -> {cost['after']:.2f}", f"{share:.0%}"
        gap = f"{cost['after'] / cost['lowerBound'] - 1:.1%}"
        found.append([dump.name.split(".")[0], name, *figures, gap, f"{run.seconds:.1f}", *verdicts[name]])
    print(*found, sep="\n", file=sys.stderr)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dumps", type=Path, nargs="+", help="each a List in JSON")
    parser.add_argument("--plan-flags", type=shlex.split, default=[], help="more flags for `stowplan plan`")
    parser.add_argument("--no-referee", action="store_true", help="for clusters of thousands of nodes")
    options = parser.parse_args()
    found = [row for dump in options.dumps for row in rows(dump, options.plan_flags, judged=not options.no_referee)]
    print(table((*_HEADER, *_VERDICTS), found))


if __name__ == "__main__":
    main()
