"""Writes manifests/ from the chart: `python -m tools.manifests`."""

import subprocess
from pathlib import Path
from typing import Any

import yaml

from tests.e2e.harness import binaries
from tools.crds import HEADER, ROOT

NAMESPACE = "stowplan-system"
_ATTACH = """\
#
# For a kube-scheduler that you already run: add these to its KubeSchedulerConfiguration, keeping its own profiles,
# and apply attach/stowplan.yaml. Every pod of that scheduler then passes through the extender: see docs/install.md.
"""


def _render(*settings: str) -> list[dict[str, Any]]:
    command = [binaries.folder() / "helm", "template", "stowplan", ROOT / "helm" / "stowplan", "--namespace", NAMESPACE]
    command.append("--no-hooks")  # kubectl would run the cleanup Job at once.
    settings = ("scheduler.image.tag=" + binaries.kubernetes_version(), *settings)
    done = subprocess.run([*command, *(f"--set={each}" for each in settings)], check=True, stdout=subprocess.PIPE)
    return [_without_helm(each) for each in yaml.safe_load_all(done.stdout) if each]


def _without_helm(item: dict[str, Any]) -> dict[str, Any]:
    for label in ("app.kubernetes.io/managed-by", "helm.sh/chart"):
        item["metadata"]["labels"].pop(label)
    return item


class _WithBlockText(yaml.SafeDumper):
    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def _installation(items: list[dict[str, Any]]) -> str:
    namespace = {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": NAMESPACE}}
    return HEADER + yaml.dump_all([namespace, *items], Dumper=_WithBlockText, sort_keys=False)


def files() -> dict[Path, str]:
    usual = _render()
    (config_text,) = next(each for each in usual if each["kind"] == "ConfigMap")["data"].values()
    config = yaml.safe_load(config_text)
    attached = {name: config[name] for name in ("apiVersion", "kind", "profiles", "extenders")}
    attached["extenders"][0]["urlPrefix"] = f"http://stowplan-extender.{NAMESPACE}.svc:8888"
    folder = ROOT / "manifests"
    return {
        folder / "stowplan.yaml": _installation(usual),
        folder / "scheduler-config.yaml": HEADER + config_text,
        folder / "attach" / "stowplan.yaml": _installation(_render("scheduler.enabled=false")),
        folder / "attach" / "scheduler-config.yaml": HEADER + _ATTACH + yaml.safe_dump(attached, sort_keys=False),
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
