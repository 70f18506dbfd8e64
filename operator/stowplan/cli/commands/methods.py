"""`stowplan methods`: what `stowplan solve --method` can run."""

import click


@click.command()
@click.option("-o", "--output", type=click.Choice(["text", "json"]), default="text", show_default=True)
def command(output: str) -> None:
    """List the methods of `stowplan solve`, with what each can solve."""
    import json
    import textwrap
    from itertools import groupby

    from stowplan_optimizer.methods import METHODS
    from stowplan_optimizer.methods.features import Feature, in_words

    if output == "json":
        listed = [
            {
                "name": method.name,
                "paper": method.paper,
                "summary": method.summary,
                "takes": [feature.value for feature in Feature if feature in method.takes],
            }
            for method in METHODS.values()
        ]
        click.echo(json.dumps({"methods": listed}))
        return
    width = max(map(len, METHODS))
    for (paper, takes), methods in groupby(METHODS.values(), lambda method: (method.paper, method.takes)):
        solves = f"bin packing, also with {in_words(takes)}" if takes else "bin packing"
        heading = f"For {'any problem' if takes == frozenset(Feature) else solves}{f' ({paper})' if paper else ''}"
        click.secho(textwrap.fill(heading, 100), bold=True)
        for method in methods:
            click.echo(f"  {method.name:{width}}  {method.summary}")
        click.echo()
    click.echo("Bin packing: one resource, equal hosts, and every service required.")
