"""Reads what all objects have: names, labels, annotations, owners, times and selectors."""

import sys
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any
from weakref import WeakValueDictionary

import msgspec

from stowplan.model.frozen import EMPTY, Labels, share
from stowplan.model.objects import Owner
from stowplan.model.parse import wire
from stowplan.model.selectors import NOTHING, NodeSelector, NodeTerm, Requirement, Selector, selector_of
from stowplan_optimizer.errors import InputError

# Other annotations are dropped unread: they can be large, and can hold a copy of a pod's environment.
_KEPT = (
    "stowplan.dev/",
    "cluster-autoscaler.kubernetes.io/",
    "karpenter.sh/do-not-",
    "autoscaling.x-k8s.io/consume-provisioning-request",
    "descheduler.alpha.kubernetes.io/",
    "controller.kubernetes.io/pod-deletion-cost",
    "scheduling.k8s.io/group-name",
    "pod-group-name",
    "gang.scheduling.koordinator.sh/name",
    "leaderworkerset.sigs.k8s.io/size",
    "leaderworkerset.sigs.k8s.io/exclusive-topology",
    "leaderworkerset.sigs.k8s.io/subgroup-",
    "alpha.jobset.sigs.k8s.io/exclusive-topology",
    "gang.scheduling.koordinator.sh/min-available",
    "kueue.x-k8s.io/pod-group-",
    "kai.scheduler/topology",
    "volcano.sh/network-topology-",
    "deployment.kubernetes.io/",
    "hami.io/node-nvidia-register",
    "hami.io/vgpu-devices-allocated",
    "volcano.sh/node-vgpu-register",
    "volcano.sh/vgpu-ids-new",
    "scheduling.koordinator.sh/device-allocated",
    "gpu-fraction",
    "gpu-memory",
    "nvidia.com/use-gpu",
    "nvidia.com/nouse-gpu",
    "batch.kubernetes.io/cronjob-scheduled-timestamp",
    "volume.kubernetes.io/selected-node",
    "volume.beta.kubernetes.io/storage-class",
    "storage.alpha.kubernetes.io/migrated-plugins",
)
_scalar = msgspec.json.Decoder(str | bool | int | float | None).decode
_known_owners: WeakValueDictionary[tuple[str, str, str, str], Owner] = WeakValueDictionary()


def namespace(metadata: wire.Metadata) -> str:
    return sys.intern(metadata.namespace or "default")


def key(metadata: wire.Metadata) -> str:
    return f"{namespace(metadata)}/{metadata.name}"


def labels(metadata: wire.TemplateMetadata) -> Labels:
    return share({name: value or "" for name, value in metadata.labels.items()}) if metadata.labels else EMPTY


def annotations(metadata: wire.TemplateMetadata) -> Labels:
    if not metadata.annotations:
        return EMPTY
    return share({name: annotation(name, raw) for name, raw in metadata.annotations.items() if name.startswith(_KEPT)})


def annotation(name: str, raw: msgspec.Raw) -> str:
    """A hand-written `true` or `0.5` that lacks its quotes means the same as with them."""
    try:
        value = _scalar(raw)
    except msgspec.ValidationError:
        raise InputError(f"metadata.annotations.{name}: expected a string") from None
    return value if isinstance(value, str) else "" if value is None else bytes(raw).decode()


def controller(metadata: wire.Metadata) -> Owner | None:
    for each in metadata.owner_references or ():
        if each.controller:
            fields = each.kind, each.name, each.uid or "", each.api_version or ""
            return _known_owners.get(fields) or _known_owners.setdefault(fields, Owner(*fields))
    return None


def seconds(time: datetime | None) -> float | None:
    return None if time is None else (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def version(meta: wire.Metadata) -> dict[str, Any]:
    """The fields of `Versioned`."""
    times = {"created": seconds(meta.creation_timestamp), "deleted": seconds(meta.deletion_timestamp)}
    return {"uid": meta.uid or "", "resource_version": str(meta.resource_version or ""), **times}


def condition(conditions: list[wire.Condition] | None, kind: str) -> wire.Condition | None:
    for each in conditions or ():
        if each.type == kind:
            return each
    return None


def is_true(found: wire.Condition | None) -> bool:
    return found is not None and found.status in ("True", True)


def requirements(expressions: Iterable[wire.Expression | wire.NodeExpression] | None) -> tuple[Requirement, ...]:
    return tuple(
        Requirement(sys.intern(each.key), each.operator, frozenset(map(sys.intern, each.values or ())))
        for each in expressions or ()
    )


def selector(source: wire.LabelSelector | None) -> Selector:
    """An absent selector matches nothing, and an empty one everything."""
    if source is None:
        return NOTHING
    return Selector(selector_of(source.match_labels or {}).requirements + requirements(source.match_expressions))


def node_term(source: wire.NodeSelectorTerm) -> NodeTerm:
    """An empty term matches no node."""
    if not source.match_expressions and not source.match_fields:
        return NodeTerm(NOTHING)
    return NodeTerm(Selector(requirements(source.match_expressions)), Selector(requirements(source.match_fields)))


def node_selector(source: wire.NodeSelector | None) -> NodeSelector | None:
    return None if source is None else NodeSelector(tuple(map(node_term, source.node_selector_terms or ())))
