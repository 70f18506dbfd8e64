"""`stowplan approve`."""

import click

from stowplan.cli.output import output_option, show
from stowplan.cli.parameters import PATH


@click.command()
@click.argument("name", required=False)
@click.option("--kubeconfig", type=PATH, metavar="FILE", help="The kubeconfig file to use.")
@click.option("--context", metavar="NAME", help="The kubeconfig context to use.")
@output_option
def command(name: str | None, kubeconfig: str | None, context: str | None, output: str) -> None:
    """Approve a MigrationPlan, so that the operator carries it out.

    NAME may be left out when just one plan waits for approval.
    """
    import asyncio

    from stowplan.kube.credentials import load_credentials
    from stowplan.migration.approval import approve

    name, summary = asyncio.run(approve(load_credentials(kubeconfig, context), name))
    show(output, {"name": name, "approved": True, "summary": summary}, [summary])
