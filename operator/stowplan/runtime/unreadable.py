"""Placeholders for objects that we cannot parse, so that the capacity they use never looks free."""

import contextlib

from msgspec.structs import replace

from stowplan.kube.client import NODES, PODS, Json, Kind
from stowplan.model.frozen import share
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.parse import parse_pod
from stowplan_optimizer.errors import InputError

_SIZE_FIELDS = ("containers", "initContainers", "overhead", "resources")
_ALL_SLOTS = share({"pods": 2**31})


def placeholder_for_unreadable(kind: Kind, raw: Json, earlier: Record | None) -> Record | None:
    """A node takes no more pods. A pod keeps its size, or else fills its node. Other kinds keep their last form."""
    if kind == NODES:
        return replace(earlier, ready=False) if isinstance(earlier, Node) else None
    if kind != PODS:
        return None
    spec = raw.get("spec") or {}
    metadata = {name: raw["metadata"].get(name) for name in ("name", "namespace", "uid", "resourceVersion", "labels")}
    plain = {name: spec.get(name) for name in ("nodeName", "schedulerName")} | {"containers": [{"name": "unread"}]}
    bare = {"metadata": metadata, "spec": plain, "status": {"phase": (raw.get("status") or {}).get("phase")}}
    pod: Pod = parse_pod(bare)
    constraints = replace(pod.constraints, requests=_ALL_SLOTS)
    with contextlib.suppress(InputError):
        constraints = parse_pod(bare | {"spec": plain | {name: spec.get(name) for name in _SIZE_FIELDS}}).constraints
    return replace(pod, constraints=replace(constraints, unmodelled=("a field that Stowplan cannot read",)))
