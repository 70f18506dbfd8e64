"""`stowplan generate`: each paper's random instances, as problem files."""

from typing import Any

import click

from stowplan.cli.parameters import Amount

_MOST = 1_000_000


@click.group()
def command() -> None:
    """Print a paper's random instance as a problem file for `stowplan solve`."""


def _option(name: str, kind: click.ParamType[Any], default: Any, meaning: str) -> click.Option:
    return click.Option([name], type=kind, default=default, show_default=default is not None, help=meaning)


def _count(name: str, default: int | None, meaning: str, most: int = _MOST) -> click.Option:
    return _option(name, click.IntRange(1, most), default, meaning)


def _add(name: str, summary: str, *options: click.Option) -> None:
    def print_problem(output: str, **arguments: Any) -> None:
        from stowplan_optimizer import formats, generators

        click.echo(formats.problem_text(getattr(generators, name)(**arguments), output), nl=False)

    seed = _option("--seed", click.IntRange(0), 0, "The same seed gives the same problem.")
    output = click.Option(["-o", "--output"], type=click.Choice(["json", "yaml"]), default="json", show_default=True)
    command.add_command(click.Command(name, callback=print_problem, params=[*options, seed, output], help=summary))


_add(
    "elastic",
    "Optional, anti-collocated services on hosts of 20 to 40 units.",
    _count("--hosts", 220, "Number of hosts.", most=50_000),
    _option("--ratio", Amount(0, 50), 10, "Machines for each host."),
    _option("--alpha", Amount(0, 1), None, "Start from a placement; a move costs this share of a machine's value."),
    _option("--new", Amount(0, 1), 0.2, "With --alpha: the share of machines that have newly arrived."),
)
_add("partition", "Items of 12 to 40 for hosts of 100.", _count("--items", 10_000, "Number of items."))
_add(
    "periodic",
    "Jobs whose demand follows a daily wave, for hosts of 20.",
    _option("--tasks", click.Choice(["large", "medium", "small"]), "medium", "Mean demands up to 10, 5 or 1."),
    _option("--amplitude", click.Choice(["large", "small"]), "large", "Up to the whole mean, or half of it."),
    _count("--jobs", 100, "Number of jobs.", most=10_000),
)
_add(
    "temporal",
    "Jobs with lifetimes for servers of 100, with fire-ups.",
    _count("--jobs", 100, "Number of jobs."),
    _count("--horizon", None, "Jobs start before this time; by default, the number of jobs.", most=10**9),
    _option("--durations", click.Choice(["short", "long"]), "short", "10 to 30, or 20 to 60."),
    _option("--sizes", click.Choice(["small", "large"]), "small", "25 to 50, or 25 to 75."),
)
_add(
    "vector",
    "Uniform vectors for hosts of 1,000 in every resource.",
    _count("--items", 20, "Number of items.", most=100_000),
    _count("--resources", 3, "Number of resources.", most=100),
    _count("--largest", 1000, "The greatest size.", most=1000),
)
