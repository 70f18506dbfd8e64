"""Whether moves pay over time: the example day and a production trace, beside the model of `MostAllocated`."""

import argparse
import copy
import dataclasses
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import replace

from benchmarks import publish
from stowplan.model.frozen import share
from stowplan.simulation import running, traces
from stowplan.simulation.meter import SimulationResult
from stowplan.simulation.scenario import Scenario
from stowplan.simulation.script import Event, Start
from stowplan.simulation.scripting import script_of
from stowplan_optimizer import documents

_DAY = Path(__file__).resolve().parents[1] / "examples" / "shop_day.yaml"
_TIGHT = {"spread": "Ignore", "headroom": {"survive": "None"}}
_THREE_DAYS = 0.0107  # the move cost that the default payback gives on the example's nodes
_EVERY_NTH_POD, _TRACE_INTERVAL = 20, "6h"


class Variant(NamedTuple):
    title: str
    scheduler: str = "stowplan"
    curves: bool = False
    gangs: bool = False
    margins: bool = False
    move_cost: float | None = None
    interval: str | None = None


_MODEL = Variant("Most allocated (model)", "most-allocated", curves=True, gangs=True)
_PLAIN = Variant("and without the margins")
ON_THE_DAY = (
    _MODEL,
    Variant("Stowplan", curves=True, gangs=True, margins=True),
    Variant("without day curves", gangs=True, margins=True),
    Variant("and without gangs", margins=True),
    _PLAIN,
    Variant("the same, with 3 days for every move to pay", move_cost=_THREE_DAYS),
)
ON_EQUAL_TERMS = (
    _MODEL,
    _PLAIN._replace(title="Stowplan, a search every 15 minutes, as in the example"),
    _PLAIN._replace(title="every 5 minutes, as by default", interval="5m"),
)
ON_THE_TRACE = (_MODEL, Variant("Stowplan, without the margins"))


def _scenario(raw: dict, variant: Variant) -> Scenario:
    raw = copy.deepcopy(raw)
    raw["policy"] |= {"moveCost": variant.move_cost} | ({} if variant.margins else _TIGHT)
    raw["policy"]["migration"] |= {"interval": variant.interval} if variant.interval else {}
    for service in raw.get("services", ()):
        service |= {} if variant.gangs else {"setPolicy": "Minimum"}
        for component in service["components"]:
            component |= {} if variant.gangs else {"minReplicas": 0}
            component |= {} if variant.curves else {"usage": component.pop("demand", None)}
    return Scenario.parse(raw)


def _without_pod_group(event: Event) -> Event:
    if not (isinstance(event, Start) and event.app.workload and event.app.group):
        return event
    template = replace(event.app.template, labels=share({"app": event.app.template.labels["app"]}))
    job = replace(event.app.workload, template=template)
    return dataclasses.replace(event, app=dataclasses.replace(event.app, template=template, workload=job, group=None))


def play_day(variant: Variant, seed: int) -> SimulationResult:
    script = script_of(_scenario(documents.only_document(documents.read_text(_DAY)), variant), seed=seed)
    if not variant.gangs:
        script = dataclasses.replace(script, events=[_without_pod_group(event) for event in script.events])
    return running.simulate(script, variant.scheduler)


def play_trace(variant: Variant, path: Path) -> SimulationResult:
    rows = traces.read_trace(documents.read_text(path))[::_EVERY_NTH_POD]
    policy = {"migration": {"mode": "Automatic", "interval": _TRACE_INTERVAL}}
    scenario = _scenario({"trace": path.name, "policy": policy}, variant)
    return running.simulate(script_of(scenario, rows), variant.scheduler)


def _table(results: dict[Variant, list[SimulationResult]], fields: dict[str, str]) -> str:
    def mean(variant: Variant, field: str) -> float:
        return fmean(getattr(each, field) for each in results[variant])

    rows = [
        [
            variant.title,
            f"{mean(variant, 'cost'):,.1f}",
            "" if variant == _MODEL else f"{mean(variant, 'cost') / mean(_MODEL, 'cost') - 1:+.1%}",
            *(f"{mean(variant, field):.3g}" for field in fields.values()),
            *([f"{own[0].cost:.1f}, {own[0].moves} moves"] if len(own) > 1 else []),
        ]
        for variant, own in results.items()
    ]
    return publish.table(["", "Cost", "Against the model", *fields, *["Seed 0"] * (len(results[_MODEL]) > 1)], rows)


def report(seeds: int, trace: Path) -> str:
    days, equal = (
        {variant: [play_day(variant, seed) for seed in range(count)] for variant in variants}
        for variants, count in ((ON_THE_DAY, seeds), (ON_EQUAL_TERMS, 2 * seeds))
    )
    months = {variant: [play_trace(variant, trace)] for variant in ON_THE_TRACE}
    harm = {"Sets left in part": "sets_in_part", "Node hours overloaded": "overloaded_hours"}
    costs = [each.cost - other.cost for each, other in zip(equal[ON_EQUAL_TERMS[-1]], equal[_MODEL], strict=True)]
    return f"""`examples/shop_day.yaml` in [the simulator](simulate.md), as means over {seeds} seeds. The model keeps no
day curves, gangs or margins, so each row takes one more of those from Stowplan. The last row fixes `moveCost`, which
turns off [the shorter payback](migration.md#moves-that-growth-would-undo).

{_table(days, {"Moves": "moves"} | harm)}

With all three gone, over {2 * seeds} seeds. One seed says little: in the last row, Stowplan's cost less the model's
ranges from {min(costs):+.1f} to {max(costs):+.1f}.

{_table(equal, {"Moves": "moves"})}

Every {_EVERY_NTH_POD}th pod of [Alibaba's trace of 31 days](#replaying-lifetimes), with \
`mode: Automatic` and a search every {_TRACE_INTERVAL}:

{_table(months, {"Moves": "moves", "Boots": "boots"})}"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds alibaba-gpu-2025/")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--publish", action="store_true", help="write the result to docs/benchmarks.md")
    options = parser.parse_args()
    if (trace := next(options.data.glob("alibaba-gpu-2025/disaggregated_DLRM_trace.csv*"), None)) is None:
        parser.error(f"{options.data} holds no alibaba-gpu-2025/disaggregated_DLRM_trace.csv")
    command = f"python -m benchmarks.moves_over_a_day --data DATA --seeds {options.seeds}"
    publish.report("Moves over a day", report(options.seeds, trace), command=command, publish=options.publish)


if __name__ == "__main__":
    main()
