"""Prints a result: as text for people, as one document for programs, or in a file."""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from stowplan.cli import printable
from stowplan_optimizer.errors import InputError

output_option = click.option(
    "-o", "--output", type=click.Choice(["text", "json", "yaml"]), default="text", show_default=True
)


def show(output: str, document: Mapping[str, Any], lines: Iterable[str]) -> None:
    if output == "json":
        click.echo(json.dumps(document))
    elif output == "yaml":
        import yaml

        click.echo(yaml.dump(document, Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper), sort_keys=False).rstrip())
    else:
        click.echo("\n".join(map(printable, lines)))


def check_writable(path: Path) -> None:
    """Fail before any long work if the path cannot be written. An existing file is not touched."""
    with writing(path):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{path}: {'it is a folder' if path.is_dir() else 'its folder does not exist'}")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path}: cannot be written")


def make_empty_folder(path: Path) -> None:
    """Files that an earlier run left would pass for this one's, and others are not ours to replace."""
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)
        if any(path.iterdir()):
            raise InputError(f"{path}: the folder is not empty")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {(error.strerror or str(error)).lower()}") from None
