"""The results as a table for people, and as a document for programs."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from pydantic.alias_generators import to_camel

from stowplan.simulation.meter import SimulationResult
from stowplan.simulation.running import TITLES
from stowplan.simulation.script import Script


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length, 1):g} {unit}"
    return f"{seconds:.0f} s"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 10_000 else f"{value:,.1f}"


# By title: the result's field, and how to show it.
MEASURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "Node hours": ("node_hours", _amount),
    "Cost": ("cost", _amount),
    "Boots": ("boots", "{:,}".format),
    "Mean wait": ("mean_wait", duration),
    "Longest wait": ("longest_wait", duration),
    "Waiting at the end": ("left_waiting", "{:,}".format),
    "Moves": ("moves", "{:,}".format),
    "Sets left in part": ("sets_in_part", "{:,}".format),
    "SLA breaches": ("sla_breaches", "{:,}".format),
    "Node hours overloaded": ("overloaded_hours", _amount),
}


def lines(script: Script, results: Mapping[str, SimulationResult]) -> Iterator[str]:
    rows = [["", *(TITLES[name] for name in results)]]
    for title, (field, show) in MEASURES.items():
        rows.append([title, *(show(getattr(result, field)) for result in results.values())])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield f"Simulated {duration(script.duration)}, with the same workload and autoscaler for each scheduler."
    yield ""
    for title, *cells in rows:
        yield "  ".join([title.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
    yield ""
    yield f"Costs are in {script.policy.prices.currency}."
    yield "The models stand for kube-scheduler's scoring rules, with one node drained at a time."


def document(script: Script, results: Mapping[str, SimulationResult]) -> dict[str, Any]:
    schedulers = {
        scheduler: {"model": scheduler != "stowplan"}
        | {to_camel(field): round(getattr(result, field), 3) for field, _ in MEASURES.values()}
        for scheduler, result in results.items()
    }
    return {
        "seconds": script.duration,
        "seed": script.seed,
        "currency": script.policy.prices.currency,
        "schedulers": schedulers,
    }
