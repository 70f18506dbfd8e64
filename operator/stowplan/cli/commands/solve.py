"""`stowplan solve`: the optimizer on a problem file."""

from typing import Any

import click

from stowplan.cli.garbage import rare_collections
from stowplan.cli.output import output_option, show
from stowplan.cli.parameters import PATH, dask_executor

_ITEMS_SHOWN = 20
_HOSTS_SHOWN = 6


@click.command()
@click.argument("file", type=PATH)
@click.option("--method", default="auto", show_default=True, metavar="NAME", help="`stowplan methods` lists them.")
@click.option("--time-limit", type=float, metavar="S", help="Seconds: 10 by default, or no limit with --iterations.")
@click.option("--gap", type=float, default=0.0, metavar="G", help="Stop once proved this close; 0.01 is 1%.")
@click.option("--seed", type=int, default=0, metavar="N", help="Seed of the random choices.")
@click.option("--iterations", type=int, metavar="N", help="Stop after this many; a seed then repeats exactly.")
@click.option("--dask", metavar="ADDRESS", help="Solve the parts of a large problem on this Dask cluster.")
@output_option
def command(file: str, output: str, dask: str | None, **settings: Any) -> None:
    """Place the services of a problem FILE on its hosts.

    FILE is YAML or JSON, a BPPLIB, .vbp or temporal instance, or - for standard input. Ctrl-C ends the search and
    prints the best answer so far.
    """
    from stowplan.cli.progress import progress_line
    from stowplan_optimizer import formats, methods
    from stowplan_optimizer.solver import solve

    methods.find(settings["method"])  # Reading a large file takes a while, so a misspelt name is reported first.
    with rare_collections():
        problem = formats.read_problem(file)
    with dask_executor(dask) as executor, progress_line() as progress:
        solution = solve(problem, progress=progress, executor=executor, **settings)
    assignment = solution.assignment
    services = len({key.partition("/")[0] for key in assignment})
    hosts = len({host for placed in assignment.values() for host in placed})
    proof = f"no answer exceeds {solution.bound:.10g} (gap {solution.gap:.2%})" if solution.gap else "proved the best"
    lines = [
        f"Objective {solution.objective:.10g}: {proof}. Method {solution.method}, {solution.seconds:.2f} s.",
        f"Services placed: {services:,} of {len(problem.services):,}. Hosts in use: {hosts:,}.",
    ]
    for key, placed in list(assignment.items())[:_ITEMS_SHOWN]:
        more = f" and {len(placed) - _HOSTS_SHOWN:,} more" if len(placed) > _HOSTS_SHOWN else ""
        lines.append(f"  {key}: {', '.join(placed[:_HOSTS_SHOWN])}{more}")
    if len(assignment) > _ITEMS_SHOWN:
        lines.append(f"  ... and {len(assignment) - _ITEMS_SHOWN:,} more items; -o json lists them all")
    show(output, solution.to_dict(), lines)
