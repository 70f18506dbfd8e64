"""Runs the suites: `python -m benchmarks.papers --data DATA`, where DATA holds bin-packing/, temporal/ and vector/."""

import functools
import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import click

from benchmarks import publish
from benchmarks.papers import tables
from benchmarks.papers.runs import Case, Run, measure
from benchmarks.papers.suites import SUITES, Quick, Suite

_SOLVERS = ("auto", "paper", "cp-sat")


@dataclass(frozen=True)
class Settings:
    data: Path
    solvers: tuple[str, ...]
    seed: int
    full: bool
    sample: int | None
    time_limit: float | None


def _in_turn(cases: list[Case], each: int | None) -> list[Case]:
    """The first case of every group, then the second of every group, and so on up to `each`."""
    seen: Counter[str] = Counter()
    ranked = []
    for case in cases:
        seen[case.group] += 1
        ranked.append((seen[case.group], case))
    return [case for rank, case in sorted(ranked, key=lambda pair: pair[0]) if each is None or rank <= each]


def _run_suite(suite: Suite, cases: list[Case], settings: Settings) -> tuple[list[Run], list[Run]]:
    """The runs of `auto` on the sample, and those of every method on the instances that are compared."""

    @functools.cache
    def run(case: Case, method: str, limit: float) -> Run:
        result = measure(case, method, limit, settings.seed)
        outcome = result.failure or f"{result.objective:g} (bound {result.bound:g}) in {result.seconds:.2f} s"
        click.echo(f"{case.name}: {method}: {outcome}", err=True)
        return result

    def limit(case: Case, most: float) -> float:
        return settings.time_limit or min(case.limit, most)

    quick = Quick(None, len(cases)) if settings.full else suite.quick
    chosen = _in_turn(cases, settings.sample or quick.sample)
    by_solver = {"auto": ("auto",), "paper": suite.methods, "cp-sat": ("cp-sat",)}
    methods = [method for solver in _SOLVERS if solver in settings.solvers for method in by_solver[solver]]
    measure(chosen[0], "auto", 0.3, settings.seed)  # loads the libraries and the compiled code
    sample = [run(case, "auto", limit(case, quick.limit)) for case in chosen if "auto" in methods]
    shared = chosen[: quick.compared] if methods != ["auto"] else []
    compared = [run(case, method, limit(case, quick.compared_limit)) for case in shared for method in methods]
    _share_bounds(sample + compared)
    return sample, compared


def _share_bounds(runs: list[Run]) -> None:
    """Judge every answer to an instance by the same bound."""
    tightest: dict[Case, float] = {}
    for run in runs:
        tightest[run.case] = min(run.bound, tightest.get(run.case, math.inf))
    for run in runs:
        run.bound = tightest[run.case]


def _section(name: str, settings: Settings, plots: Path | None) -> str:
    suite = SUITES[name]
    cases = suite.cases(settings.data, settings.seed)
    sample, compared = _run_suite(suite, cases, settings)
    parts = [f"{suite.about} Items and hosts are shuffled; the seed is {settings.seed}."]
    if sample:
        parts.append(tables.sample_table(suite, sample, Counter(case.group for case in cases)))
    if compared:
        parts.append(tables.methods_table(suite, compared))
    parts.append(tables.losses(sample, compared))
    if plots:
        tables.plot(suite, sample + compared, plots / f"papers-{name}.png")
        parts.append(f"![Gaps by group and method]({plots.name}/papers-{name}.png)")
    return "\n\n".join(filter(None, parts))


def _command(name: str, settings: Settings) -> str:
    words = ["python -m benchmarks.papers", *["--data DATA"] * SUITES[name].needs_data, f"--suite {name}"]
    words += [f"--solver {solver}" for solver in settings.solvers if settings.solvers != _SOLVERS]
    chosen = {"--seed": settings.seed, "--sample": settings.sample, "--time-limit": settings.time_limit}
    return " ".join(
        words + [f"{flag} {value:g}" for flag, value in chosen.items() if value] + ["--full"] * settings.full
    )


@click.command()
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="The public instances.")
@click.option("--suite", "suites", type=click.Choice(list(SUITES)), multiple=True, help="By default, all.")
@click.option("--solver", "solvers", type=click.Choice(_SOLVERS), multiple=True, help="By default, all.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Of the sample, the shuffling and the methods.")
@click.option("--full", is_flag=True, help="Every instance and method at the full time limits: about eight hours.")
@click.option("--sample", type=click.IntRange(1), help="Instances of each group.")
@click.option("--time-limit", type=click.FloatRange(0, min_open=True), help="Seconds for every run.")
@click.option("--plots", type=click.Path(file_okay=False, path_type=Path), help="Write the plots into this folder.")
@click.option("--publish", "publishing", is_flag=True, help="Write the tables and plots into docs/.")
def main(
    data: Path | None,
    suites: tuple[str, ...],
    solvers: tuple[str, ...],
    seed: int,
    full: bool,
    sample: int | None,
    time_limit: float | None,
    plots: Path | None,
    publishing: bool,
) -> None:
    """Compare `auto` with the published figures, each paper's own method and CP-SAT. By default, in ten minutes."""
    names = suites or tuple(SUITES)
    if any(SUITES[name].needs_data for name in names) and not (data and any(data.glob("*/best.csv"))):
        raise click.UsageError("--data must name the folder that holds bin-packing/, temporal/ and vector/")
    settings = Settings(data or Path(), solvers or _SOLVERS, seed, full, sample, time_limit)
    for name in names:
        body = _section(name, settings, publish.PLOTS if publishing else plots)
        publish.report(SUITES[name].title, body, command=_command(name, settings), publish=publishing)


if __name__ == "__main__":
    main()
