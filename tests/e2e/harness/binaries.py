"""Builds the control plane from Go modules, once, into a cache outside the checkout."""

import fcntl
import functools
import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

MODULE = Path(__file__).parent / "go"
# These two need other versions of the Kubernetes libraries, so they stay out of go.mod.
SEPARATE = ["helm.sh/helm/v4/cmd/helm@v4.3.2", "sigs.k8s.io/kwok/cmd/kwok@v0.8.0"]
_KUBERNETES = ["kube-apiserver", "kube-controller-manager", "kube-scheduler"]


def kubernetes_version():
    return re.search(r"k8s\.io/kubernetes (v\S+)", (MODULE / "go.mod").read_text())[1]


def _commands(folder):
    stamp = f"-ldflags=-s -w -X k8s.io/component-base/version.gitVersion={kubernetes_version()}"
    return [["go", "build", stamp, "-o", f"{folder}/", "tool"], *(["go", "install", tool] for tool in SEPARATE)]


def _cache_folder():
    inputs = (MODULE / "go.mod").read_text() + (MODULE / "go.sum").read_text() + repr(_commands(""))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "stowplan" / f"control-plane-{hashlib.sha256(inputs.encode()).hexdigest()[:12]}"


def _build(folder):
    path = os.pathsep.join([os.environ["PATH"], "/usr/local/go/bin"])
    if not shutil.which("go", path=path):
        sys.exit("The test control plane is built with Go 1.26, and `go` is not on the PATH.")
    print(f"Building the control plane into {folder}. This takes up to 30 minutes, once.", file=sys.stderr)
    unfinished = folder.with_suffix(".unfinished")
    environment = os.environ | {"PATH": path, "CGO_ENABLED": "0", "GOBIN": str(unfinished)}
    for command in _commands(unfinished):
        subprocess.run(command, cwd=MODULE, env=environment, check=True)
    (unfinished / "server").rename(unfinished / "etcd")
    unfinished.rename(folder)


@functools.cache
def folder():
    """The folder that holds etcd, the kube-* programs, kubectl, helm and kwok."""
    cached = _cache_folder()
    cached.parent.mkdir(parents=True, exist_ok=True)
    with cached.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not cached.exists():
            _build(cached)
    return cached


def program(name):
    """The program in $STOWPLAN_TEST_BINARIES, which may hold another version of Kubernetes, or else our own."""
    if other := os.environ.get("STOWPLAN_TEST_BINARIES"):
        if missing := [each for each in _KUBERNETES if not Path(other, each).is_file()]:
            raise FileNotFoundError(f"STOWPLAN_TEST_BINARIES={other} has no {', '.join(missing)}")
        if Path(other, name).is_file():
            return Path(other, name).absolute()
    return folder() / name


@functools.cache
def minor_version():
    """Of the API server that the tests run."""
    printed = subprocess.run([program("kube-apiserver"), "--version"], check=True, capture_output=True, text=True)
    return int(printed.stdout.split(".")[1])


if __name__ == "__main__":
    print(folder())
