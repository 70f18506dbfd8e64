"""Recommended requests as strategic merge patches, in a Kustomize component for each namespace."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

from stowplan.model.objects import Workload
from stowplan.model.snapshot import Snapshot
from stowplan.whatif.resizing import quantities
from stowplan.whatif.rightsizing import Recommendation

_POD_SPEC = ("spec", "template", "spec")
_KINDS = {
    **dict.fromkeys(("Deployment", "StatefulSet", "DaemonSet", "ReplicaSet"), ("apps/v1", _POD_SPEC)),
    "ReplicationController": ("v1", _POD_SPEC),
    "CronJob": ("batch/v1", ("spec", "jobTemplate", *_POD_SPEC)),
}
_NAME = re.compile(r"[a-z0-9][-.a-z0-9]*")  # A name from a dump becomes part of a path.


def patches(snapshot: Snapshot, recommendations: Iterable[Recommendation]) -> tuple[dict[str, Any], list[str]]:
    """The documents by their relative paths, and the workloads whose requests no patch can change."""
    workloads = defaultdict(list)
    for each in recommendations:
        if each.requests and not each.by_autoscaler:
            workloads[each.workload].append(each)
    files: dict[str, Any] = {}
    unreached = []
    for key, containers in workloads.items():
        kind, namespace, name = key.split("/", 2)
        has_owner = key in snapshot.workloads and snapshot.workloads[key].owner  # It would undo the patch.
        if kind not in _KINDS or has_owner or not (_NAME.fullmatch(namespace) and _NAME.fullmatch(name)):
            unreached.append(key)
            continue
        path = f"{kind.lower()}-{name}.yaml"
        files[f"{namespace}/{path}"] = _patch(kind, namespace, name, _pod_spec(containers, snapshot.workloads.get(key)))
        head = {"apiVersion": "kustomize.config.k8s.io/v1alpha1", "kind": "Component", "patches": []}
        # With a target, a patch also suits a base that names no namespace, and is skipped by one without the workload.
        target = {"kind": kind, "name": name.replace(".", r"\.")}
        files.setdefault(f"{namespace}/kustomization.yaml", head)["patches"].append({"path": path, "target": target})
    return files, unreached


def _pod_spec(containers: Sequence[Recommendation], workload: Workload | None) -> dict[str, Any]:
    """It names the template's other containers too, or Kustomize would start the patched ones before them."""
    order: dict[str, Sequence[str]] = {}
    if workload:
        own = workload.template.constraints
        order["containers"] = [name for name, _ in own.containers if name and name not in own.sizing.sidecars]
        order["initContainers"] = own.sizing.init_order
    lists: dict[str, dict[str, Any]] = {}
    for each in containers:
        field = "initContainers" if each.sidecar else "containers"
        entries = lists.setdefault(field, {name: {"name": name} for name in order.get(field, ())})
        entries[each.container] = {"name": each.container, "resources": {"requests": quantities(each.requests)}}
    return {field: list(entries.values()) for field, entries in lists.items()}


def _patch(kind: str, namespace: str, name: str, spec: dict[str, Any]) -> dict[str, Any]:
    api_version, path = _KINDS[kind]
    body = reduce(lambda inner, field: {field: inner}, reversed(path), spec)
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name, "namespace": namespace}, **body}
