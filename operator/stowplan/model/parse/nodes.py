"""Reads nodes, and the small cluster-wide kinds: namespaces and priority classes."""

import sys
from typing import Literal

from stowplan.model import objects, quantity
from stowplan.model.frozen import share
from stowplan.model.parse import metadata, wire
from stowplan.model.selectors import Taint


class NodeTaint(wire.Wire):
    key: str
    effect: Literal["NoSchedule", "PreferNoSchedule", "NoExecute"]
    value: str | None = None


class _NodeSpec(wire.Wire):
    unschedulable: bool | None = None
    taints: list[NodeTaint] | None = None


class _NodeStatus(wire.Wire):
    allocatable: wire.Quantities = None
    capacity: wire.Quantities = None
    conditions: list[wire.Condition] | None = None


class Node(wire.Wire):
    metadata: wire.Metadata
    spec: _NodeSpec | None = None
    status: _NodeStatus | None = None


def node(source: Node) -> objects.Node:
    meta, spec, status = source.metadata, source.spec or _NodeSpec(), source.status or _NodeStatus()
    room = quantity.exact(status.allocatable, "status.allocatable")
    ready = metadata.condition(status.conditions, "Ready")
    return objects.Node(
        key=sys.intern(meta.name),
        allocatable=share(quantity.rounded(room or quantity.exact(status.capacity, "status.capacity"))),
        labels=metadata.labels(meta),
        annotations=metadata.annotations(meta),
        taints=tuple(Taint(each.key, each.value or "", each.effect) for each in spec.taints or ()),
        cordoned=bool(spec.unschedulable),
        ready=ready is None or metadata.is_true(ready),
        hami=any(name.startswith("hami.io/node-") and name.endswith("-register") for name in meta.annotations or ()),
        **metadata.version(meta),
    )


class Namespace(wire.Wire):
    metadata: wire.Metadata


def namespace(source: Namespace) -> objects.Namespace:
    meta = source.metadata
    labels = share({**metadata.labels(meta), "kubernetes.io/metadata.name": meta.name})
    return objects.Namespace(meta.name, labels, metadata.annotations(meta))


class PriorityClass(wire.Wire):
    metadata: wire.Metadata
    value: wire.Int32 = 0
    preemption_policy: str | None = None


def priority_class(source: PriorityClass) -> objects.PriorityClass:
    return objects.PriorityClass(source.metadata.name, source.value, source.preemption_policy or "PreemptLowerPriority")
