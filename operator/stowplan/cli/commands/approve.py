"""`stowplan approve`."""

import click


@click.command("approve")
@click.argument("name", required=False)
@click.option("--kubeconfig", type=click.Path(dir_okay=False), help="The kubeconfig file to use.")
@click.option("--context", help="The kubeconfig context to use.")
def command(name: str | None, kubeconfig: str | None, context: str | None) -> None:
    """Approve a MigrationPlan, so that the operator carries it out.

    NAME may be left out when just one plan waits for approval.
    """
    import asyncio

    from stowplan.cluster.credentials import load_credentials
    from stowplan.migration.approval import approve

    click.echo(asyncio.run(approve(load_credentials(kubeconfig, context), name)))
