"""Prints an answer as text for people, or as one document for programs."""

from collections.abc import Iterable, Mapping
from typing import Any

import click

from stowplan.cli import printable

output_option = click.option(
    "-o", "--output", type=click.Choice(["text", "json", "yaml"]), default="text", show_default=True
)


def show(output: str, document: Mapping[str, Any], lines: Iterable[str]) -> None:
    if output == "json":
        import json

        click.echo(json.dumps(document))
    elif output == "yaml":
        import yaml

        click.echo(yaml.dump(document, Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper), sort_keys=False).rstrip())
    else:
        click.echo("\n".join(map(printable, lines)))
