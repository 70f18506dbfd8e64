"""Runs the suites: `python -m benchmarks.papers --data DATA`, where DATA holds bin-packing/, temporal/ and vector/."""

import math
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import click

from benchmarks import publish
from benchmarks.papers import tables
from benchmarks.papers.results import Results, Trial, default_path
from benchmarks.papers.runs import Case, Run, measure
from benchmarks.papers.suites import SUITES, Suite

_SOLVERS = ("auto", "paper", "cp-sat")
_SECONDS = click.FloatRange(0, min_open=True)


@dataclass(frozen=True)
class Settings:
    data: Path
    solvers: tuple[str, ...]
    seed: int
    sample: int | None
    time_limit: float | None
    compare: int | None
    compare_time_limit: float | None


def _in_turn(cases: list[Case], each: int | None) -> list[Case]:
    """The first case of every group, then the second of every group, and so on up to `each`."""
    seen: Counter[str] = Counter()
    ranked = []
    for case in cases:
        seen[case.group] += 1
        ranked.append((seen[case.group], case))
    return [case for rank, case in sorted(ranked, key=lambda pair: pair[0]) if each is None or rank <= each]


def _trials(suite: Suite, cases: list[Case], settings: Settings) -> tuple[list[Trial], list[list[Trial]]]:
    """Those of `auto` alone, and for each instance that is compared those of every method."""
    chosen = _in_turn(cases, settings.sample)
    by_solver = {"auto": ("auto",), "paper": suite.methods, "cp-sat": ("cp-sat",)}
    methods = [method for solver in _SOLVERS if solver in settings.solvers for method in by_solver[solver]]

    def compared(case: Case, method: str) -> Trial:
        usual = suite.paper_limit if method in suite.methods else settings.time_limit or case.limit
        return Trial(case, method, settings.compare_time_limit or usual)

    alone = [Trial(case, "auto", settings.time_limit or case.limit) for case in chosen if "auto" in methods]
    shared = chosen[: settings.compare] if methods != ["auto"] else []
    return alone, [[compared(case, method) for method in methods] for case in shared]


def _run(trials: list[Trial], results: Results, seed: int, deadline: float) -> list[Trial]:
    """Make the runs that are not saved, until the deadline. Returns those that are left."""
    left = [trial for trial in dict.fromkeys(trials) if results.get(trial) is None]
    if left and time.monotonic() < deadline:
        measure(left[0].case, "auto", 0.3, seed)  # loads the libraries and the compiled code
    while left and time.monotonic() < deadline:
        results.add(run := measure(*left.pop(0), seed))
        outcome = run.failure or f"{run.objective:g} (bound {run.bound:g}) in {run.seconds:.2f} s"
        click.echo(f"{run.case.name}: {run.method}: {outcome}", err=True)
    return left


def _share_bounds(runs: list[Run]) -> None:
    """Judge every answer to an instance by the same bound."""
    tightest: dict[Case, float] = {}
    for run in runs:
        tightest[run.case] = min(run.bound, tightest.get(run.case, math.inf))
    for run in runs:
        run.bound = tightest[run.case]


def _section(name: str, settings: Settings, results: Results, deadline: float, plots: Path | None) -> str | None:
    """None if no run has been made yet."""
    suite = SUITES[name]
    cases = suite.cases(settings.data, settings.seed)
    alone, together = _trials(suite, cases, settings)
    if left := _run([*alone, *(trial for own in together for trial in own)], results, settings.seed, deadline):
        hours = sum(trial.limit for trial in left) / 3600
        click.echo(f"{name}: {len(left):,} runs are left, whose limits add up to {hours:.2f} hours", err=True)
    sample = [run for trial in alone if (run := results.get(trial))]
    compared = [run for own in together if all(runs := [results.get(trial) for trial in own]) for run in runs]
    if not (sample or compared):
        return None
    _share_bounds(sample + compared)
    parts = [f"{suite.about} Items and hosts are shuffled; the seed is {settings.seed}."]
    if sample:
        parts.append(tables.sample_table(suite, sample, Counter(case.group for case in cases)))
    if compared:
        parts.append(tables.methods_table(suite, compared))
    parts += [tables.shortfalls(suite, len(cases), sample, compared), tables.losses(sample, compared)]
    if plots:
        tables.plot(suite, sample + compared, plots / f"papers-{name}.png")
        parts.append(f"![Gaps by group and method]({plots.name}/papers-{name}.png)")
    return "\n\n".join(filter(None, parts))


def _command(name: str, settings: Settings) -> str:
    words = ["python -m benchmarks.papers", *["--data DATA"] * SUITES[name].needs_data, f"--suite {name}"]
    words += [f"--solver {solver}" for solver in settings.solvers if settings.solvers != _SOLVERS]
    numbers = ((field, value) for field, value in vars(settings).items() if value and isinstance(value, int | float))
    return " ".join(words + [f"--{field.replace('_', '-')} {value:g}" for field, value in numbers])


@click.command()
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="The public instances.")
@click.option("--suite", "suites", type=click.Choice(list(SUITES)), multiple=True, help="By default, all.")
@click.option("--solver", "solvers", type=click.Choice(_SOLVERS), multiple=True, help="By default, all.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Of the sample, the shuffling and the methods.")
@click.option("--sample", type=click.IntRange(1), help="Instances of each group. By default, all.")
@click.option("--time-limit", type=_SECONDS, help="Seconds for each run of auto and CP-SAT.")
@click.option("--compare", type=click.IntRange(1), help="Instances on which every method runs. By default, all.")
@click.option("--compare-time-limit", type=_SECONDS, help="Seconds for each of those runs, in place of the paper's.")
@click.option("--minutes", type=click.FloatRange(0), default=math.inf, help="Start no run later, and say what is left.")
@click.option("--results", type=click.Path(dir_okay=False, path_type=Path), help="Where runs are saved and read.")
@click.option("--plots", type=click.Path(file_okay=False, path_type=Path), help="Write the plots into this folder.")
@click.option("--publish", "publishing", is_flag=True, help="Write the tables and plots into docs/.")
def main(data, suites, solvers, minutes, results, plots, publishing, **numbers) -> None:
    """Compare `auto` with the published figures, each paper's own method and CP-SAT.

    The whole takes days. Each run is saved, and the same command goes on where it was stopped.
    """
    names, deadline = suites or tuple(SUITES), time.monotonic() + 60 * minutes
    if any(SUITES[name].needs_data for name in names) and not (data and any(data.glob("*/best.csv"))):
        raise click.UsageError("--data must name the folder that holds bin-packing/, temporal/ and vector/")
    settings, path = Settings(data or Path(), solvers or _SOLVERS, **numbers), results or default_path()
    click.echo(f"Results are kept in {path}", err=True)
    for name in names:
        saved = Results(path, name, settings.seed)
        if body := _section(name, settings, saved, deadline, publish.PLOTS if publishing else plots):
            publish.report(SUITES[name].title, body, command=_command(name, settings), publish=publishing)


if __name__ == "__main__":
    main()
