"""`stowplan completion`: the script that lets a shell complete commands and flags."""

import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def command(ctx: click.Context, shell: str) -> None:
    """Print the script for shell completion.

    For bash, add `source <(stowplan completion bash)` to ~/.bashrc.
    """
    completion = get_completion_class(shell)
    assert completion is not None
    click.echo(completion(ctx.find_root().command, {}, "stowplan", "_STOWPLAN_COMPLETE").source())
