"""`stowplan explain`."""

import dataclasses
import time

import click

from stowplan.cli.cluster_options import ClusterOptions, cluster_options
from stowplan.cli.output import output_option, show


@click.command()
@click.argument("kind", type=click.Choice(["pod", "service", "node"], case_sensitive=False))
@click.argument("name")
@cluster_options
@output_option
def command(kind: str, name: str, cluster: ClusterOptions, output: str) -> None:
    """Say why a pod or a service waits or stays, or what keeps a node, and the smallest change that would help.

    NAME may be NAMESPACE/NAME. With no file, the current cluster is read.
    """
    from stowplan.planning.context import PlanningContext
    from stowplan.planning.settings import PlanSettings
    from stowplan.whatif.explaining import Explainer

    now = time.time()
    explainer = Explainer(PlanningContext(cluster.scenario(now).snapshot, PlanSettings(), now))
    found = {"pod": explainer.pod, "service": explainer.service, "node": explainer.node}[kind](name, cluster.namespace)
    lines = [f"{found.subject[0].upper()}{found.subject[1:]} {found.summary}."]
    for title, entries in (("Why", found.reasons), ("GPUs", found.gpus), ("What would help", found.changes)):
        lines += ["", title, *(f"  {entry}" for entry in entries)] if entries else []
    show(output, dataclasses.asdict(found), lines)
