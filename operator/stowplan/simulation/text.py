"""The results as a table for people, and as a document for programs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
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


MEASURES: dict[str, Callable[[SimulationResult], str]] = {
    "Node hours": lambda each: _amount(each.node_hours),
    "Cost": lambda each: _amount(each.cost),
    "Boots": lambda each: f"{each.boots:,}",
    "Mean wait": lambda each: duration(each.mean_wait),
    "Longest wait": lambda each: duration(each.longest_wait),
    "Waiting at the end": lambda each: f"{each.left_waiting:,}",
    "Moves": lambda each: f"{each.moves:,}",
    "Sets left in part": lambda each: f"{each.sets_in_part:,}",
    "SLA breaches": lambda each: f"{each.sla_breaches:,}",
    "Node hours overloaded": lambda each: _amount(each.overloaded_hours),
}


def lines(script: Script, results: Mapping[str, SimulationResult]) -> Iterator[str]:
    rows = [["", *(TITLES[name] for name in results)]]
    rows += [[title, *map(show, results.values())] for title, show in MEASURES.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield f"Simulated {duration(script.duration)}, with the same workload and autoscaler for each scheduler."
    yield ""
    for title, *cells in rows:
        yield "  ".join(
            [title.ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))]
        )
    yield ""
    yield "The models stand for kube-scheduler's scoring rules, with one node drained at a time."


def document(script: Script, results: Mapping[str, SimulationResult]) -> dict[str, Any]:
    names = [each.name for each in fields(SimulationResult) if each.name != "samples"]
    schedulers = {
        scheduler: {"model": scheduler != "stowplan"}
        | {to_camel(name): round(getattr(result, name), 3) for name in names}
        for scheduler, result in results.items()
    }
    return {"seconds": script.duration, "seed": script.seed, "schedulers": schedulers}
