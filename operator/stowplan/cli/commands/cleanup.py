"""`stowplan cleanup`."""

import click

from stowplan.cli.output import output_option, show
from stowplan.cli.parameters import PATH
from stowplan.model.words import counted
from stowplan_optimizer.errors import NoAnswerError


@click.command()
@click.option("--kubeconfig", type=PATH, metavar="FILE", help="The kubeconfig file to use.")
@click.option("--context", metavar="NAME", help="The kubeconfig context to use.")
@output_option
def command(kubeconfig: str | None, context: str | None, output: str) -> None:
    """Undo what a removed operator has left on pods and nodes.

    It hands detached pods back to their ReplicaSets, and removes Stowplan's taints, node holds and pod deletion costs.
    Adopted pods that still wait for Stowplan are evicted, so that the default scheduler gets their replacements.
    Nodes that were launched for a plan and are still empty are returned. `helm uninstall` runs it.
    """
    import asyncio

    from stowplan.kube.credentials import load_credentials
    from stowplan.migration.clean_up import clean_up_cluster
    from stowplan.migration.surge import STILL_NEEDED

    done = asyncio.run(clean_up_cluster(load_credentials(kubeconfig, context)))
    pods, nodes = counted(len(done.pods), "detached pod"), counted(len(done.nodes), "node")
    costs = counted(len(done.deletion_costs), "deletion cost")
    lines = [f"Handed back {pods}, lifted the taints of {nodes}, and removed {costs}."]
    lines += [f"{key}: {STILL_NEEDED}. Delete it then." for key in done.still_needed]
    if done.unscheduled:
        lines.append(f"Evicted {counted(len(done.unscheduled), 'adopted pod')} that had no node yet.")
    lines += [f"{key}: it waits for Stowplan and has no controller. Create it again." for key in done.stranded]
    if done.node_claims:
        lines.append(f"Deleted {counted(len(done.node_claims), 'NodeClaim')} that plans had launched and not yet used.")
    document = {"pods": sorted(done.pods), "nodes": sorted(done.nodes), "stillDetached": done.still_needed}
    document["nodeClaims"] = sorted(done.node_claims)
    show(output, document | {"evicted": sorted(done.unscheduled), "stillWaiting": done.stranded}, lines)
    if done.errors:
        key, error = min(done.errors.items())
        raise NoAnswerError(f"cannot clean up {counted(len(done.errors), 'object')}, such as {key}: {error}")
