"""Runs the manual's shell commands, page by page, against a cluster that has the names that they use."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from stowplan.cli import main
from tests.e2e.harness import objects as o
from tests.e2e.harness.arrange import arrange
from tests.manual import ROOT, commands, pages_with

# These need a registry or never end, or CI runs them by itself. Stowplan's own flags are still parsed.
NOT_RUN = re.compile(r"^(docker|pip|dask|make|helm install|stowplan run) |--dask|stowplan\.yaml|warm_up|kubectl wait")


@pytest.fixture
def shell(cluster, release, tmp_path):
    cluster.new_namespace("shop")
    arrange(cluster, [o.node(name) for name in ("n1", "n2", "n3")], (o.deployment("cart", 3), ["n1", "n2", "n3"]))
    release_n3 = [{"action": "release", "node": "n3"}]
    cluster.create(o.pod("web-4", 3), o.elastic_service("shop", o.component("cart")), o.migration_plan("p", release_n3))
    (tmp_path / "prices.csv").write_text("name,vcpu,memory_gib,price\nlarge,8,32,0.4\n")
    for folder in ("examples", "manifests"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    path = os.pathsep.join([str(Path(sys.executable).parent), str(cluster.bin), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "KUBECONFIG": str(cluster.kubeconfig), "KUBECACHEDIR": str(tmp_path)}
    return lambda command: subprocess.run(
        ["bash", "-o", "pipefail", "-c", command], cwd=tmp_path, env=environment, capture_output=True, text=True
    )


def test_the_commands_of_the_manual_work(shell):
    for page in pages_with("sh", "console"):
        shell("kubectl get nodes,pods,elasticservices -A -o json > cluster.json").check_returncode()
        for command, shown in commands(page):
            if not NOT_RUN.search(command):
                done = shell(command.replace("NAME", "p"))
                refusals = [line for line in shown if line.startswith("stowplan: ")]
                assert done.returncode == (2 if refusals else 0), f"{page.name}: {command}\n{done.stdout}{done.stderr}"
                assert all(line in done.stderr for line in refusals)
            elif command.startswith("stowplan "):
                _, name, *arguments = shlex.split(command, comments=True)
                main.get_command(None, name).make_context(name, arguments)
