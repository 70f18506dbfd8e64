"""`stowplan check`."""

import dataclasses
import time

import click

from stowplan.cli import NO_ANSWER
from stowplan.cli.cluster_options import ClusterOptions, cluster_options
from stowplan.cli.output import output_option, show
from stowplan.cli.parameters import PATH

_MOST_SHOWN = 20


@click.command()
@click.argument("plan", type=PATH)
@cluster_options
@output_option
def command(plan: str, cluster: ClusterOptions, output: str) -> None:
    """Verify that a saved plan's steps are valid one after another, and that it costs what it says.

    PLAN is what `stowplan plan -o json` printed, or a MigrationPlan. Give the same what-ifs that it was made with. With
    no dump, the current cluster is read. The exit status is 3 if the plan does not hold.
    """
    from stowplan.model.money import money
    from stowplan.model.words import counted
    from stowplan.whatif import checking
    from stowplan_optimizer import documents

    document, now = documents.load_document(plan), time.time()
    with documents.naming(plan):
        saved = checking.parse_plan(document)
    result = checking.check(saved, cluster.scenario(now), now)
    problems, cost = result.problems, {"before": result.cost_before, "after": result.cost_after}
    if problems:
        lines = [f"The plan does not hold: {counted(len(problems), 'problem')}."]
        for each in problems[:_MOST_SHOWN]:
            lines.append(f"  step {each.step}, {each.text}" if each.step else f"  {each.text}")
        if more := problems[_MOST_SHOWN:]:
            lines.append(f"  ... and {len(more):,} more (-o json lists them)")
    else:
        steps = counted(len(saved.steps), "step")
        before, after = (money(each, result.currency) for each in cost.values())
        lines = [f"The plan holds: {steps}, from {before} to {after} an hour."]
    document = {"valid": not problems, "problems": list(map(dataclasses.asdict, problems))}
    show(output, document | {"cost": cost, "currency": result.currency}, lines)
    if problems:
        raise click.exceptions.Exit(NO_ANSWER)
