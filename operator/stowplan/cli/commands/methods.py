"""`stowplan methods`: what `stowplan solve --method` can run."""

import textwrap
from itertools import groupby

import click

from stowplan.cli.output import output_option, show


@click.command()
@output_option
def command(output: str) -> None:
    """List the methods of `stowplan solve`, with what each can solve."""
    from stowplan_optimizer.methods import METHODS
    from stowplan_optimizer.methods.features import Feature, in_words

    listed = [
        {
            "name": each.name,
            "paper": each.paper,
            "summary": each.summary,
            "takes": [feature.value for feature in Feature if feature in each.takes],
        }
        for each in METHODS.values()
    ]
    lines, width = [], max(map(len, METHODS))
    for (paper, takes), methods in groupby(METHODS.values(), lambda method: (method.paper, method.takes)):
        solves = f"bin packing, also with {in_words(takes)}" if takes else "bin packing"
        heading = f"For {'any problem' if takes == frozenset(Feature) else solves}{f' ({paper})' if paper else ''}"
        lines += [*textwrap.wrap(heading, 100), *(f"  {each.name:{width}}  {each.summary}" for each in methods), ""]
    show(output, {"methods": listed}, [*lines, "Bin packing: one resource, equal hosts, and every service required."])
