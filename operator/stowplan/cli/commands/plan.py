"""`stowplan plan`: where a cluster's waiting pods go, and which nodes can be given back."""

from __future__ import annotations

import dataclasses
import functools
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stowplan.cli.cluster_options import ClusterOptions, cluster_options
from stowplan.cli.output import check_writable, make_empty_folder, output_option, show, writing
from stowplan.cli.parameters import PATH, Amount, dask_executor

if TYPE_CHECKING:
    from stowplan.plan.plan import Plan
    from stowplan.whatif.what_if import WhatIfCluster

_COUNT = click.IntRange(0, 2**31 - 1)


@click.command()
@click.option(
    "--time-limit",
    type=Amount(0, 1e9),
    metavar="S",
    help="Seconds to plan for: by default 10, or 1 for each 1,000 pods if that is more.",
)
@click.option(
    "--gap",
    type=Amount(0, 1),
    metavar="G",
    help="Stop once proved this close: by default 0.001, or 0.005 from 1,000 pods on.",
)
@click.option("--method", metavar="NAME", help="One of `stowplan methods`: by default the policy's, which is auto.")
@click.option("--seed", type=_COUNT, metavar="N", help="Seed of the random choices.")
@click.option("--iterations", type=_COUNT, metavar="N", help="End each search after this many; a seed then repeats.")
@click.option(
    "--move-cost",
    type=Amount(0, 1e9),
    metavar="PRICE",
    help="The hourly saving that makes one move worth while: by default set by the policy's payback time.",
)
@click.option("--max-moves", type=_COUNT, metavar="N", help="The most moves; a pod that moves twice counts twice.")
@click.option("--dask", metavar="ADDRESS", help="Solve the parts of a large cluster on this Dask cluster.")
@cluster_options
@output_option
@click.option("--all", "everything", is_flag=True, help="In text, list every step and reason.")
@click.option("--report", type=PATH, metavar="FILE", help="Also write the plan as a web page that works offline.")
@click.option("--patches", type=PATH, metavar="DIR", help="With --rightsize: write the requests into a new folder.")
def command(
    cluster: ClusterOptions,
    output: str,
    everything: bool,
    report: str | None,
    patches: str | None,
    dask: str | None,
    **choices: Any,
) -> None:
    """Plan where waiting pods go and which nodes can be given back, and prove how good that is.

    Save a cluster with `kubectl get nodes,pods,pdb,pv,pvc,deploy,rs,sts -A -o json`, or give no file to read the
    current one. Ctrl-C ends the search and prints the best plan so far.
    """
    from stowplan.cli.progress import status_line
    from stowplan.plan import text
    from stowplan.planning.cycle import plan
    from stowplan.planning.effort import PlanningProgress
    from stowplan.planning.settings import PlanSettings
    from stowplan_optimizer import interrupts, jit, methods

    methods.find(choices["method"] or "auto")
    if report is not None:
        check_writable(Path(report))
    if patches is not None:
        if not cluster.rightsize:
            raise click.UsageError("--patches needs --rightsize")
        make_empty_folder(Path(patches))
    status, stop = ["starting"], threading.Event()

    def note(progress: PlanningProgress) -> None:
        status[0] = progress.activity + ("" if progress.cost is None else f": {progress.cost:,.2f} with the moves")

    with dask_executor(dask) as executor:
        given = {name: value for name, value in choices.items() if value is not None}
        settings, now = PlanSettings(executor=executor, **given), time.time()
        scenario = cluster.scenario(now)
        with interrupts.on_first_interrupt(stop.set), status_line(lambda: status[0]):
            planner = functools.partial(plan, now=now, clock=jit.clock, stop=stop, progress=note)
            found = scenario.plan(planner, settings, now, stop)
            found = scenario.with_saving_split(scenario.with_cost_by_namespace(found), planner, settings, now, stop)
    if patches is not None:
        found = _with_patches(found, scenario, Path(patches))
    show(output, found.to_dict(), text.lines(found, everything=everything))
    if report is not None:
        from stowplan.report import render

        page = render(scenario, found, settings, now)
        with writing(path := Path(report)):
            path.write_text(page, encoding="utf-8")


def _with_patches(plan: Plan, scenario: WhatIfCluster, folder: Path) -> Plan:
    """Write the patches, and note in the plan where they are."""
    import yaml

    from stowplan.model.words import first_of
    from stowplan.whatif.patches import patches

    files, unreached = patches(scenario.snapshot, scenario.recommendations)
    for name, document in files.items():
        with writing(path := folder / name):
            path.parent.mkdir(exist_ok=True)
            path.write_text(yaml.safe_dump(document, sort_keys=False), encoding="utf-8")
    notes = [f"The patches are in {folder}, in a Kustomize component for each namespace."] if files else []
    if unreached:
        notes.append(f"No patch can change the requests of {first_of(unreached)}: change them where they are set.")
    return dataclasses.replace(plan, notes=notes + plan.notes)
