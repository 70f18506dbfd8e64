"""`stowplan methods`: what `stowplan solve --method` can run."""

import textwrap
from collections.abc import Iterator
from itertools import groupby

import click

from stowplan.cli.output import output_option, show


@click.command()
@output_option
def command(output: str) -> None:
    """List the methods of `stowplan solve`, with what each can solve."""
    from stowplan_optimizer.methods import METHODS
    from stowplan_optimizer.methods.features import Feature

    listed = [
        {
            "name": method.name,
            "paper": method.paper,
            "summary": method.summary,
            "takes": [feature.value for feature in Feature if feature in method.takes],
        }
        for method in METHODS.values()
    ]
    show(output, {"methods": listed}, _lines())


def _lines() -> Iterator[str]:
    from stowplan_optimizer.methods import METHODS
    from stowplan_optimizer.methods.features import Feature, in_words

    width = max(map(len, METHODS))
    for (paper, takes), methods in groupby(METHODS.values(), lambda method: (method.paper, method.takes)):
        solves = f"bin packing, also with {in_words(takes)}" if takes else "bin packing"
        heading = f"For {'any problem' if takes == frozenset(Feature) else solves}{f' ({paper})' if paper else ''}"
        yield from textwrap.wrap(heading, 100)
        yield from (f"  {method.name:{width}}  {method.summary}" for method in methods)
        yield ""
    yield "Bin packing: one resource, equal hosts, and every service required."
