import importlib.metadata
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete
from click.testing import CliRunner

from stowplan.cli import main, printable

ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def output(*command):
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=True).stdout


def test_help_loads_nothing_slow():
    script = "import sys, stowplan.cli\nstowplan.cli.main(['--help'], standalone_mode=False)\nprint(*sys.modules)"
    loaded = set(output(sys.executable, "-c", script).split())
    assert "stowplan.cli.commands.plan" in loaded
    assert not loaded & {"numpy", "numba", "pydantic", "kubernetes", "kopf", "aiohttp", "rich", "yaml"}


def test_the_kubectl_plugin_knows_its_name_and_version():
    assert output("kubectl-stowplan", "--help").startswith("Usage: kubectl stowplan ")
    assert importlib.metadata.version("stowplan") in output("kubectl-stowplan", "--version")


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_bash_completes_flags():
    typed = "COMP_WORDS=(stowplan plan --max); COMP_CWORD=2; _stowplan_completion stowplan"
    assert output("bash", "-c", f"source <(stowplan completion bash); {typed}; echo $COMPREPLY") == "--max-moves\n"


@pytest.mark.parametrize("words", ["plan", "check", "solve", "simulate", "explain pod web", "plan --add"])
def test_the_shell_is_told_to_complete_file_names(words):
    completions = ShellComplete(main, {}, "stowplan", "").get_completions(words.split(), "clu")
    assert [each.type for each in completions] == ["file"]


@pytest.mark.parametrize("words", ["methods -o=json", "-o json methods", "--output=json methods"])
def test_flags_may_be_written_as_for_kubectl(words):
    assert json.loads(CliRunner().invoke(main, words.split()).stdout)["methods"]


def test_control_characters_never_reach_the_terminal():
    assert printable("naïve\x1b[2J\n\u202e") == "naïve\\x1b[2J\\n\\u202e"
