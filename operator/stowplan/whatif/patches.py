"""Recommended requests as strategic merge patches, in a Kustomize component for each namespace."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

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
        files[f"{namespace}/{path}"] = _patch(kind, namespace, name, containers)
        head = {"apiVersion": "kustomize.config.k8s.io/v1alpha1", "kind": "Component", "patches": []}
        # With a target, a patch also suits a base that names no namespace, and is skipped by one without the workload.
        target = {"kind": kind, "name": name.replace(".", r"\.")}
        files.setdefault(f"{namespace}/kustomization.yaml", head)["patches"].append({"path": path, "target": target})
    return files, unreached


def _patch(kind: str, namespace: str, name: str, containers: Sequence[Recommendation]) -> dict[str, Any]:
    api_version, path = _KINDS[kind]
    spec: dict[str, Any] = {}
    for each in containers:
        container = {"name": each.container, "resources": {"requests": quantities(each.requests)}}
        spec.setdefault("initContainers" if each.sidecar else "containers", []).append(container)
    body = reduce(lambda inner, field: {field: inner}, reversed(path), spec)
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name, "namespace": namespace}, **body}
