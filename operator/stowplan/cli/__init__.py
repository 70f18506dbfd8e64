"""The command line: finds the commands, and turns errors into one line and an exit status."""

import importlib
import pkgutil
import re
from typing import Any

import click

from stowplan.cli import commands
from stowplan_optimizer.errors import InputError, NoAnswerError

BAD_INPUT = 2
NO_ANSWER = 3
_KUBECTL_FLAGS = ("-n", "--namespace", "-o", "--output", "--kubeconfig", "--context")


def printable(text: str) -> str:
    """Escape control characters, so that a name from a file cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _as_kubectl_reads(args: list[str]) -> list[str]:
    """Accept what kubectl does and click does not: `-o=json`, and flags such as `-n` before the command."""
    words, start = [re.sub("^(-[no])=(?=.)", r"\1", word) for word in args], 0
    while start < len(words) and words[start].startswith(_KUBECTL_FLAGS):
        start += 2 if words[start] in _KUBECTL_FLAGS else 1
    return [*words[start : start + 1], *words[:start], *words[start + 1 :]]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{commands.__name__}.{cmd_name}").command
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, _as_kubectl_reads(args))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, NoAnswerError) as error:
            click.echo(f"stowplan: {printable(str(error))}", err=True)
            ctx.exit(BAD_INPUT if isinstance(error, InputError) else NO_ANSWER)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stowplan")
def main() -> None:
    """Pack a Kubernetes cluster's pods, and prove how close to the best the answer is."""


def kubectl_plugin() -> None:
    main(prog_name="kubectl stowplan")
