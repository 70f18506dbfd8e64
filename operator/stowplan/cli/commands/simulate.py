"""`stowplan simulate`: the operator's cycle beside models of the default scheduler, on a simulated clock."""

import importlib.util
from pathlib import Path

import click

from stowplan.cli.output import check_writable, output_option, show, writing
from stowplan.cli.parameters import PATH, Amount
from stowplan_optimizer.errors import InputError

_PICTURES = (".png", ".svg", ".pdf")


@click.command()
@click.argument("file", type=PATH)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed of arrivals, errors and failures.")
@click.option(
    "--end-error", type=Amount(0, 1), metavar="SHARE", help="Expected durations are wrong by up to this; 0.5 is half."
)
@click.option("--iterations", type=click.IntRange(1), metavar="N", help="The most for each of Stowplan's searches.")
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Also draw a .png, .svg or .pdf file.")
@output_option
def command(
    file: str, seed: int, end_error: float | None, iterations: int | None, plot: Path | None, output: str
) -> None:
    """Compare Stowplan with models of the default scheduler on a simulated cluster.

    FILE is a scenario in YAML or JSON, a trace in CSV, or - for standard input. A seed repeats exactly.
    """
    from stowplan.cli.progress import progress_bar
    from stowplan.simulation import running, scripting, text

    if plot:
        _check_plot(plot)
    script = scripting.read_script(file, seed=seed, end_error=end_error)
    results = {}
    for name, title in running.TITLES.items():
        with progress_bar(title) as progress:
            results[name] = running.simulate(script, name, iterations=iterations, progress=progress)
    show(output, text.document(script, results), text.lines(script, results))
    if plot:
        from stowplan.simulation import plots

        with writing(plot):
            plots.draw(results, plot)


def _check_plot(path: Path) -> None:
    """A simulation may take minutes, so fail first if the plot cannot be drawn."""
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"{path}: expected a name that ends in one of {', '.join(_PICTURES)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib; install Stowplan with its extra `plot`")
    check_writable(path)
