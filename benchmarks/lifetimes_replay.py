"""Replays Alibaba's 2025 GPU trace in the simulator: Stowplan beside models of the default scheduler."""

import dataclasses
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click

from benchmarks import publish
from stowplan.model.quantity import format_amount
from stowplan.simulation import running, scripting, text
from stowplan.simulation.script import POOL

BASELINES = ("most-allocated", "least-allocated")


def script_for(trace, end_error, days, drain_below, boot_cost, seed):
    """With `end_error` None, Stowplan is told no ends."""
    script = scripting.read_script(str(trace), seed=seed, end_error=end_error or 0)
    events = script.events
    if end_error is None:
        events = [dataclasses.replace(each, expected=None) for each in events]
    pace = script.pace.model_copy(update={"drain_below": drain_below})
    policy = script.policy.model_copy(update={"boot_cost": boot_cost, "spread": "Ignore"})
    return dataclasses.replace(
        script, events=events, pace=pace, policy=policy, duration=min(script.duration, days * 86_400)
    )


def play(scheduler, *choices):
    began = time.process_time()
    return running.simulate(script_for(*choices), scheduler), time.process_time() - began


def least_node_hours(script):
    """No scheduler needs fewer: in each pool, the hours of its scarcest resource, as if pods could be cut up."""
    total = 0.0
    for pool in script.pools:
        own = [
            each for each in script.events if each.app.template.constraints.nodes.selector.matches({POOL: pool.name})
        ]
        hours = [
            (each.app.template.requests, max(0, min(each.seconds, script.duration - each.at)) / 3600) for each in own
        ]
        total += max(
            sum(asked.get(name, 0) * each for asked, each in hours) / room for name, room in pool.allocatable.items()
        )
    return total


def against(result, baselines, field):
    return " / ".join(f"{getattr(result, field) / max(1, getattr(each, field)) - 1:+.1%}" for each in baselines)


@click.command(help=__doc__)
@click.option("--data", required=True, type=click.Path(exists=True, path_type=Path), help="The trace's folder.")
@click.option("--days", default=31.0, help="Replay only the first days.")
@click.option("--drain-below", default=0.5, help="The use below which the baselines try to drain a node.")
@click.option("--boot-cost", default=10.0, help="The policy's bootCost; 10 is about an hour of a CPU node.")
@click.option("--seed", default=0, help="Seed of the errors in the ends.")
@click.option("--without-ends", is_flag=True, help="Add a run in which Stowplan is told no ends.")
@click.option("--publish", "write", is_flag=True, help="Write the table into docs/benchmarks.md.")
def main(data, days, drain_below, boot_cost, seed, without_ends, write):
    trace = next(data.rglob("disaggregated_DLRM_trace.csv*"), None)
    if trace is None:
        raise click.UsageError(f"{data} holds no disaggregated_DLRM_trace.csv.gz")
    runs = {"Stowplan, exact ends": ("stowplan", 0), "Stowplan, ends wrong by up to half": ("stowplan", 0.5)}
    runs |= {"Stowplan, told no ends": ("stowplan", None)} if without_ends else {}
    runs |= {running.TITLES[name]: (name, 0) for name in BASELINES}
    with ProcessPoolExecutor() as executor:
        played = {
            title: executor.submit(play, scheduler, trace, error, days, drain_below, boot_cost, seed)
            for title, (scheduler, error) in runs.items()
        }
    baselines = [played[running.TITLES[name]].result()[0] for name in BASELINES]
    rows = []
    for title, future in played.items():
        result, seconds = future.result()
        hours, boots = (
            against(result, baselines, each) if "Stowplan" in title else "" for each in ("node_hours", "boots")
        )
        show = {name: form(getattr(result, field)) for name, (field, form) in text.MEASURES.items()}
        rows.append(
            [title, show["Node hours"], hours, show["Boots"], boots, show["Moves"], show["Mean wait"], f"{seconds:.0f}"]
        )

    script = script_for(trace, 0, days, drain_below, boot_cost, seed)
    shapes = [
        ", ".join(f"{name} {format_amount(name, each)}" for name, each in pool.allocatable.items())
        for pool in script.pools
    ]
    method = (
        f"{text.duration(script.duration)} of Alibaba's trace of recommendation services (Yang et al., NSDI 2025), "
        "with its lifetimes and its caps for each node, in [the simulator](simulate.md). The trace has no nodes, so "
        f"two pools are assumed: ({shapes[0]}) and ({shapes[1]}). Each scheduler places the pods that exist at the "
        "start by itself, and those nodes are not boots. A pod that outlives the trace has no expected end. The "
        f"baselines drain nodes that are under {drain_below:.0%} used. Stowplan moves nothing, and its policy has "
        "`spread: Ignore` and "
        f"`bootCost: {boot_cost:g}`, where a CPU node costs about 10 an hour; the default cost is too low to keep "
        "idle nodes for. No scheduler that runs every pod on time can use fewer than "
        f"{least_node_hours(script):,.0f} node hours."
    )
    relative = "Against most / least allocated"
    header = ["Scheduler", "Node hours", relative, "Boots", relative, "Moves", "Mean wait", "CPU seconds"]
    command = "python -m benchmarks.lifetimes_replay --data DATA/alibaba-gpu-2025" + " --without-ends" * without_ends
    publish.report("Replaying lifetimes", f"{method}\n\n{publish.table(header, rows)}", command=command, publish=write)


if __name__ == "__main__":
    main()
