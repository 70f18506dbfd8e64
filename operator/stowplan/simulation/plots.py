"""Draws the results. Only this module needs matplotlib."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stowplan.simulation.meter import SimulationResult
from stowplan.simulation.running import TITLES
from stowplan.simulation.text import MEASURES

_COLOURS = dict(zip(TITLES, ("#0072b2", "#e69f00", "#999999"), strict=True))
_OVER_TIME = {"Nodes": "nodes", "Boots so far": "boots", "Pods waiting": "waiting"}
_TOTALS = [title for title in MEASURES if title not in ("Cost", "Longest wait", "Waiting at the end")]


def draw(results: Mapping[str, SimulationResult], path: Path) -> None:
    figure = Figure(figsize=(12, 8), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(3, 1))
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    series = left.subplots(len(_OVER_TIME), sharex=True, height_ratios=(2, 1, 1))
    in_days = next(iter(results.values())).samples[-1].hour > 72
    for axes, (title, field) in zip(series, _OVER_TIME.items(), strict=True):
        _over_time(axes, results, field, 24 if in_days else 1)
        axes.set_title(title, loc="left")
    series[-1].set_xlabel("days" if in_days else "hours")
    figure.legend(*series[0].get_legend_handles_labels(), loc="outside upper left", ncols=len(results), frameon=False)
    for axes, title in zip(right.subplots(len(_TOTALS)), _TOTALS, strict=True):
        _totals(axes, results, title)
    figure.savefig(path, dpi=110)


def _over_time(axes: Axes, results: Mapping[str, SimulationResult], field: str, hours: int) -> None:
    for layer, (name, result) in enumerate(results.items()):
        times = [each.hour / hours for each in result.samples]
        values = [getattr(each, field) for each in result.samples]
        axes.step(times, values, where="pre", label=TITLES[name], color=_COLOURS[name], linewidth=1.3, zorder=9 - layer)
    axes.margins(x=0)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.3)


def _totals(axes: Axes, results: Mapping[str, SimulationResult], title: str) -> None:
    field, show = MEASURES[title]
    values = [getattr(each, field) for each in results.values()]
    bars = axes.barh(list(results), values, color=[_COLOURS[name] for name in results])
    axes.bar_label(bars, list(map(show, values)), padding=3, fontsize=9)
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_xlim(0, 1.35 * max(values) or 1)
    axes.invert_yaxis()
    axes.set_axis_off()
