"""A person's shell, with the installed commands and the real kubectl and Helm on its PATH."""

import os
import subprocess
import sys
from pathlib import Path


class Shell:
    def __init__(self, cluster, folder, **variables):
        self.folder = folder
        path = os.pathsep.join([str(Path(sys.executable).parent), str(cluster.bin), os.environ["PATH"]])
        homes = dict.fromkeys(("KUBECACHEDIR", "HELM_CACHE_HOME", "HELM_CONFIG_HOME", "HELM_DATA_HOME"), str(folder))
        self.variables = {"PATH": path, "KUBECONFIG": str(cluster.kubeconfig), **homes, **variables}

    def __call__(self, command, status=0):
        """What the command prints: on standard output, or for bad input on standard error."""
        bash = ["bash", "-o", "pipefail", "-c", command]
        done = subprocess.run(bash, cwd=self.folder, env=os.environ | self.variables, capture_output=True, text=True)
        assert done.returncode == status, f"{command}\n{done.stdout}{done.stderr}"
        return done.stderr if status == 2 else done.stdout
