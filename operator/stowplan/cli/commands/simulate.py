"""`stowplan simulate`: the operator's cycle beside models of the default scheduler, on a simulated clock."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import click

_PICTURES = (".png", ".svg", ".pdf")


@click.command()
@click.argument("file")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed of arrivals, errors and failures.")
@click.option(
    "--end-error", type=float, metavar="SHARE", help="Expected durations are wrong by up to this; 0.5 is half."
)
@click.option("--iterations", type=click.IntRange(1), metavar="N", help="The most for each of Stowplan's searches.")
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Also draw a .png, .svg or .pdf file.")
@click.option("-o", "--output", type=click.Choice(["text", "json", "yaml"]), default="text", show_default=True)
def command(
    file: str, seed: int, end_error: float | None, iterations: int | None, plot: Path | None, output: str
) -> None:
    """Compare Stowplan with models of the default scheduler on a simulated cluster.

    FILE is a scenario in YAML or JSON, a trace in CSV, or - for standard input. A seed repeats exactly.
    """
    import json

    import yaml

    from stowplan.simulation import running, scripting, text

    if end_error is not None and not 0 <= end_error <= 1:
        raise click.BadParameter("expected a number from 0 to 1", param_hint="--end-error")
    if plot:
        _check_plot(plot)
    script = scripting.read_script(file, seed=seed, end_error=end_error)
    results = {}
    for name, title in running.TITLES.items():
        with _progress_bar(title) as progress:
            results[name] = running.simulate(script, name, iterations=iterations, progress=progress)
    if output == "text":
        click.echo("\n".join(text.lines(script, results)))
    else:
        document = text.document(script, results)
        click.echo(json.dumps(document) if output == "json" else yaml.safe_dump(document, sort_keys=False).rstrip())
    if plot:
        from stowplan.simulation import plots

        with _writing(plot):
            plots.draw(results, plot)


def _check_plot(path: Path) -> None:
    """A simulation may take minutes, so find out first."""
    import importlib.util
    import tempfile

    from stowplan_optimizer.errors import InputError

    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"{path}: expected a name that ends in one of {', '.join(_PICTURES)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib; install Stowplan with its extra `plot`")
    with _writing(path):
        tempfile.TemporaryFile(dir=path.parent).close()


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    from stowplan_optimizer.errors import InputError

    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {(error.strerror or str(error)).lower()}") from None


@contextlib.contextmanager
def _progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task(title, total=1)
        yield lambda share: bar.update(task, completed=share)
