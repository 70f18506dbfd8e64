"""Builds the control plane from Go modules, once, into a cache outside the checkout."""

import fcntl
import functools
import hashlib
import json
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
KARPENTER_MODULE = Path(__file__).parent / "go-karpenter"
_KARPENTER = "sigs.k8s.io/karpenter"
_LISTENERS = 'BindAddress: fmt.Sprintf(":%d"', 'BindAddress: fmt.Sprintf("127.0.0.1:%d"'


def kubernetes_version():
    return re.search(r"k8s\.io/kubernetes (v\S+)", (MODULE / "go.mod").read_text())[1]


def _commands(folder):
    stamp = f"-ldflags=-s -w -X k8s.io/component-base/version.gitVersion={kubernetes_version()}"
    return [["go", "build", stamp, "-o", f"{folder}/", "tool"], *(["go", "install", tool] for tool in SEPARATE)]


def _built(name, module, recipe, build):
    """The cached folder that `build` fills. It is built again when the module or the recipe changes."""
    inputs = (module / "go.mod").read_text() + (module / "go.sum").read_text() + repr(recipe)
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cached = cache / "stowplan" / f"{name}-{hashlib.sha256(inputs.encode()).hexdigest()[:12]}"
    cached.parent.mkdir(parents=True, exist_ok=True)
    with cached.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not cached.exists():
            path = os.pathsep.join([os.environ["PATH"], "/usr/local/go/bin"])
            if not shutil.which("go", path=path):
                sys.exit("The test control plane is built with Go 1.26, and `go` is not on the PATH.")
            print(f"Building {cached}. This takes up to 30 minutes, once.", file=sys.stderr)
            unfinished = cached.with_suffix(".unfinished")
            build(unfinished, os.environ | {"PATH": path, "CGO_ENABLED": "0", "GOBIN": str(unfinished)})
            unfinished.rename(cached)
    return cached


def _build_control_plane(folder, environment):
    for command in _commands(folder):
        subprocess.run(command, cwd=MODULE, env=environment, check=True)
    (folder / "server").rename(folder / "etcd")


def _build_karpenter(folder, environment):
    """No flag keeps Karpenter's two listeners on loopback, so it is built from a copy with those addresses changed."""

    def go(*arguments):
        options = {"cwd": folder, "env": environment, "check": True, "stdout": subprocess.PIPE}
        return subprocess.run(["go", *arguments], **options).stdout

    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(KARPENTER_MODULE, folder)
    source = folder / "source"
    original = json.loads(go("mod", "download", "-json", _KARPENTER))["Dir"]
    shutil.copytree(original, source, copy_function=shutil.copyfile)
    subprocess.run(["chmod", "-R", "u+w", source], check=True)
    listening = source / "pkg/operator/operator.go"
    text = listening.read_text()
    assert text.count(_LISTENERS[0]) == 2, "Karpenter opens its listeners in another way now"
    listening.write_text(text.replace(*_LISTENERS))
    go("mod", "edit", f"-replace={_KARPENTER}=./source")
    go("build", "-ldflags=-s -w", "-o", "karpenter", f"{_KARPENTER}/kwok")
    for definitions in ("pkg/apis/crds", "kwok/apis/crds"):
        shutil.copytree(source / definitions, folder / "crds", dirs_exist_ok=True)
    shutil.rmtree(source)


@functools.cache
def folder():
    """The folder that holds etcd, the kube-* programs, kubectl, helm and kwok."""
    return _built("control-plane", MODULE, _commands(""), _build_control_plane)


@functools.cache
def karpenter_folder():
    """The folder that holds `karpenter`, with the kwok provider, and its `crds`."""
    return _built("karpenter", KARPENTER_MODULE, _LISTENERS, _build_karpenter)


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
    print(folder(), karpenter_folder(), sep="\n")
