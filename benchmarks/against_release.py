"""Compares this checkout with another: `python -m benchmarks.against_release OTHER/.venv/bin/stowplan DUMP...`.

The two programs take turns in one run. Each ratio is this checkout's median over the other's. This checkout's
`stowplan check` verifies every plan of both, and the exit status is 1 if it refuses one of this checkout's plans.
"""

import argparse
import json
import shlex
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from benchmarks import live, publish, scheduler
from benchmarks.commands import run_stowplan

THIS = Path(sys.executable).with_name("stowplan")
_REFUSED = 3
T = TypeVar("T")


class Planned(NamedTuple):
    seconds: float
    cost: float
    unplaced: int  # A plan that places fewer pods may cost less for that reason alone.
    refused: bool


def _in_turns(measure: Callable[[Path], T], other: Path, rounds: int) -> tuple[list[T], list[T]]:
    """The results of this checkout and of the other. Which of them goes first alternates."""
    ours, theirs = [], []
    for number in range(rounds):
        for program, results in [(THIS, ours), (other, theirs)][:: -1 if number % 2 else 1]:
            results.append(measure(program))
    return ours, theirs


def _compared(ours: list[float], theirs: list[float], form: str) -> list[str]:
    this, other = statistics.median(ours), statistics.median(theirs)
    return [f"{this:{form}} / {other:{form}}", f"{this / other:.3f}" if other else ""]


def _plan(dump: Path, flags: list[str], own: list[str], program: Path) -> Planned:
    run = run_stowplan("plan", str(dump), *flags, *own * (program == THIS), program=program)
    with tempfile.NamedTemporaryFile(suffix=".json") as file:
        Path(file.name).write_text(json.dumps(run.answer))
        check = subprocess.run([THIS, "check", file.name, dump, *own], stdout=subprocess.PIPE, text=True)
    if check.returncode == _REFUSED:
        print(f"{program} on {dump}:\n{check.stdout}", file=sys.stderr)
    else:
        check.check_returncode()
    return Planned(run.seconds, run.answer["cost"]["after"], len(run.answer["unplaced"]), check.returncode == _REFUSED)


def compare_plans(other: Path, dumps: list[Path], flags: list[str], own: list[str], rounds: int) -> bool:
    """Returns whether all of this checkout's plans are valid."""
    rows, valid = [], True
    for dump in dumps:
        for program in (THIS, other):  # Untimed, since the first run compiles the code that this dump needs.
            run_stowplan("plan", str(dump), *flags, program=program)
        ours, theirs = (
            Planned(*zip(*runs, strict=True)) for runs in _in_turns(partial(_plan, dump, flags, own), other, rounds)
        )
        ratios = _compared(ours.seconds, theirs.seconds, ".2f") + _compared(ours.cost, theirs.cost, ".3f")
        counts = f"{max(ours.unplaced)} / {max(theirs.unplaced)}", f"{sum(ours.refused)} / {sum(theirs.refused)}"
        rows.append([dump, *ratios, *counts])
        print(*rows[-1], sep="  ", file=sys.stderr)
        valid &= not any(ours.refused)
    header = ["Dump", "Seconds", "Ratio", "Cost", "Ratio", "Most pods unplaced", "Plans refused"]
    print(publish.table(header, rows), end="\n\n")
    return valid


def compare_binding(other: Path, modes: list[str], pods: int, rounds: int) -> None:
    """Both operators run with this checkout's chart and CRDs."""
    work, rows = scheduler.speed(Path(), count=pods), []
    for contender in (name for name, mode in live.BINDING.items() if mode in modes):
        results = _in_turns(partial(scheduler.measure, work, contender), other, rounds)
        (our_bound, our_rate, _), (their_bound, their_rate, _) = (zip(*runs, strict=True) for runs in results)
        rows.append([contender, *_compared(our_rate, their_rate, ".0f"), f"{min(our_bound)} / {min(their_bound)}"])
    print(publish.table(["Scheduler", "Pods a second", "Ratio", "Fewest pods bound"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the other checkout's stowplan executable")
    parser.add_argument("dumps", type=Path, nargs="*", help="each a file or a folder that holds one cluster")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--plan-flags", type=shlex.split, default=[], help="for both, as --plan-flags='--iterations 50'"
    )
    parser.add_argument("--own-flags", type=shlex.split, default=[], help="for this checkout's plan and check only")
    parser.add_argument(
        "--binding", choices=live.BINDING.values(), nargs="+", help="compare binding rates on a real control plane"
    )
    parser.add_argument("--pods", type=int, default=5000, help="for --binding")
    options = parser.parse_args()
    if not (options.dumps or options.binding):
        parser.error("give a dump, or --binding")
    if options.rounds < 1 or options.pods < 5:
        parser.error("--rounds must be at least 1, and --pods at least 5")
    if missing := [path for path in (options.other, *options.dumps) if not path.exists()]:
        parser.error(f"{missing[0]} does not exist")
    other = options.other.absolute()
    print(f"Each pair is {THIS} / {other}. Rounds: {options.rounds}.\n")
    valid = not options.dumps or compare_plans(
        other, options.dumps, options.plan_flags, options.own_flags, options.rounds
    )
    if options.binding:
        compare_binding(other, options.binding, options.pods, options.rounds)
    sys.exit(0 if valid else 1)


if __name__ == "__main__":
    main()
