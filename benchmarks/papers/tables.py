"""A suite's runs as Markdown, and as a plot."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

from benchmarks.papers.runs import Run, mean_gap
from benchmarks.papers.suites import Groups, Suite
from benchmarks.publish import table

_LOSSES_SHOWN = 8


def grouped(runs: list[Run], key: Callable[[Run], str] = lambda run: run.case.group) -> Groups:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return dict(groups)


def _cells(suite: Suite, runs: list[Run]) -> list[str]:
    limits = " or ".join(f"{limit:g} s" for limit in sorted({run.limit for run in runs}))
    if failures := [run.failure for run in runs if run.failure]:
        return [limits, f"{failures[0]} on {len(failures)} of {len(runs)}", *[""] * len(suite.columns)]
    return [limits, *(cell(runs) for _, cell in suite.columns), f"{fmean(run.seconds for run in runs):.2f} s"]


def _header(suite: Suite) -> list[str]:
    return ["Limit", *(name for name, _ in suite.columns), "Mean time"]


def sample_table(suite: Suite, runs: list[Run], sizes: dict[str, int]) -> str:
    """`auto` against the published figures. `sizes` says how many instances each group has in a full run."""
    groups = grouped(runs)
    rows = [
        [name, f"{len(own)} of {sizes[name]}", *_cells(suite, own), own[0].case.published]
        for name, own in groups.items()
    ]
    return table(["`auto` on", "Instances", *_header(suite), "Published"], rows)


def methods_table(suite: Suite, runs: list[Run]) -> str:
    names = list(dict.fromkeys(run.case.name for run in runs))
    which = "; ".join(names) if len(names) <= 4 else f"{len(names)} instances"
    rows = [[f"`{method}`", *_cells(suite, own)] for method, own in grouped(runs, lambda run: run.method).items()]
    return f"Every method on the same instances ({which}):\n\n{table(['Method', *_header(suite)], rows)}"


def shortfalls(suite: Suite, instances: int, sample: list[Run], compared: list[Run]) -> str:
    """Says where the tables are less than the full run."""
    found, shared = [], len({run.case for run in compared})
    if 0 < len(sample) < instances:
        found.append(f"The figures of `auto` are from a sample: {len(sample):,} of {instances:,} instances.")
    if 0 < shared < instances:
        found.append(f"The methods are compared on a sample: {shared:,} of {instances:,} instances.")
    if any(run.method in suite.methods and run.limit < suite.paper_limit for run in compared):
        found.append(f"The paper's methods had less than the {suite.paper_limit:,g} s of a full run.")
    return " ".join(found)


def losses(sample: list[Run], compared: list[Run]) -> str:
    """Where `auto` is behind a published value or another method."""
    found = []
    for name, runs in grouped(sample).items():
        published = runs[0].case.published_gap
        if published is not None and mean_gap(runs) > published + 1e-9:
            found.append(f"{name} ({mean_gap(runs):.2f}%, published {published:g}%)")
        elif runs[0].case.is_known:
            found += [f"{run.case.name} ({run.gap:+.1f}%)" for run in runs if not run.matches]
    for name, runs in grouped(compared, lambda run: run.case.name).items():
        best = min(runs, key=lambda run: run.gap)
        if any(run.method == "auto" and run.gap > best.gap + 1e-9 for run in runs):
            found.append(f"{name} (to `{best.method}`)")
    more = f"; and {len(found) - _LOSSES_SHOWN} more" if len(found) > _LOSSES_SHOWN else ""
    return f"`auto` loses on: {'; '.join(found[:_LOSSES_SHOWN])}{more}." if found else ""


def plot(suite: Suite, runs: list[Run], path: Path) -> None:
    """Every run's gap, by group."""
    from matplotlib.figure import Figure

    groups = grouped(runs)
    height = {name: -row for row, name in enumerate(groups)}
    figure = Figure(figsize=(8, 1.9 + 0.3 * len(groups)), layout="constrained")
    axes = figure.subplots()
    for marker, (method, own) in zip("os^vDP", grouped(runs, lambda run: run.method).items(), strict=False):
        if shown := [run for run in own if run.gap < float("inf")]:
            gaps, rows = [run.gap for run in shown], [height[run.case.group] for run in shown]
            axes.scatter(gaps, rows, marker=marker, alpha=0.6, label=method)
    if published := {name: own[0].case.published_gap for name, own in groups.items() if own[0].case.published_gap}:
        axes.scatter(
            list(published.values()), [height[name] for name in published], 150, "black", "|", label="published"
        )
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(list(height.values()), list(height))
    axes.set(title=suite.title, xlabel="gap in percent (lower is better)", ylim=(0.5 - len(groups), 0.5))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
