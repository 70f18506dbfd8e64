"""Reads Karpenter's NodePools and NodeClaims."""

from typing import Any, Literal

import msgspec

from stowplan.model import karpenter, quantity
from stowplan.model.frozen import Resources, share
from stowplan.model.parse import metadata, wire
from stowplan.model.parse.nodes import NodeTaint
from stowplan.model.selectors import Requirement, Selector, Taint
from stowplan_optimizer.errors import InputError

# A claim that has these is replaced when its pool's template changes, as Karpenter's own are.
_HASHES = ("karpenter.sh/nodepool-hash", "karpenter.sh/nodepool-hash-version")


class _Requirement(wire.Wire):
    key: str
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist", "Gt", "Lt", "Gte", "Lte"]
    values: list[str] | None = None


class _ClassRef(wire.Wire):
    name: str
    kind: str = ""
    group: str = ""


class _ClaimSpec(wire.Wire):
    node_class_ref: _ClassRef | None = None
    requirements: list[_Requirement] | None = None
    taints: list[NodeTaint] | None = None
    startup_taints: list[NodeTaint] | None = None
    expire_after: str | None = None
    termination_grace_period: str | None = None


class _Template(wire.Wire):
    metadata: wire.TemplateMetadata | None = None
    spec: _ClaimSpec | None = None


class _Budget(wire.Wire):
    nodes: wire.CountOrPercent = None
    reasons: list[str] | None = None
    schedule: str | None = None
    duration: str | None = None


class _Disruption(wire.Wire):
    consolidation_policy: str | None = None
    consolidate_after: str | None = None
    budgets: list[_Budget] | None = None


class _PoolSpec(wire.Wire):
    template: _Template | None = None
    disruption: _Disruption | None = None
    limits: wire.Quantities = None
    weight: wire.Int32 | None = None
    replicas: wire.Count | None = None


class _Status(wire.Wire):
    conditions: list[wire.Condition] | None = None
    resources: wire.Quantities = None
    capacity: wire.Quantities = None
    node_name: str | None = None


class NodePool(wire.Wire):
    metadata: wire.Metadata
    spec: _PoolSpec | None = None
    status: _Status | None = None


class NodeClaim(wire.Wire):
    metadata: wire.Metadata
    spec: _ClaimSpec | None = None
    status: _Status | None = None


def node_pool(source: NodePool) -> karpenter.NodePool:
    meta, spec, status = source.metadata, source.spec or _PoolSpec(), source.status or _Status()
    template, disruption = spec.template or _Template(), spec.disruption or _Disruption()
    claim, claim_meta = template.spec or _ClaimSpec(), template.metadata or wire.TemplateMetadata()
    labels = {**metadata.labels(claim_meta), karpenter.POOL_LABEL: meta.name}
    if (ref := claim.node_class_ref) and ref.group and ref.kind:
        labels[f"{ref.group}/{ref.kind.lower()}"] = ref.name
    hashes = {name: raw for name, raw in (meta.annotations or {}).items() if name in _HASHES}
    annotations = (claim_meta.annotations or {}) | hashes
    ready, after = metadata.condition(status.conditions, "Ready"), disruption.consolidate_after or "0s"
    claim_spec: dict[str, Any] = msgspec.to_builtins(claim)
    return karpenter.NodePool(
        key=meta.name,
        uid=meta.uid or "",
        requirements=Selector(tuple(map(_requirement, claim.requirements or ()))),
        labels=share(labels),
        taints=tuple(Taint(each.key, each.value or "", each.effect) for each in claim.taints or ()),
        limits=share(dict.fromkeys(spec.limits or (), 0) | _amounts(spec.limits, "spec.limits")),
        used=_amounts(status.resources, "status.resources"),
        budgets=tuple(map(_budget, [_Budget()] if disruption.budgets is None else disruption.budgets)),
        weight=spec.weight or 0,
        consolidation_policy=disruption.consolidation_policy or "WhenEmptyOrUnderutilized",
        consolidate_after=None if after == "Never" else _seconds(after, "spec.disruption.consolidateAfter"),
        ready=meta.deletion_timestamp is None and (ready is None or metadata.is_true(ready)),
        static=spec.replicas is not None,
        claim_annotations=share({name: metadata.annotation(name, raw) for name, raw in annotations.items()}),
        claim_spec=claim_spec,
    )


def node_claim(source: NodeClaim) -> karpenter.NodeClaim:
    meta, status = source.metadata, source.status or _Status()
    launched = metadata.condition(status.conditions, "Launched")
    explained = launched and not metadata.is_true(launched) and launched.reason != "AwaitingReconciliation"
    # A claim gets its type's and its zone's labels only once it is launched.
    # Until then its requirements give its price and size.
    required = (source.spec or _ClaimSpec()).requirements or ()
    certain = {
        each.key: each.values[0] for each in required if each.operator == "In" and each.values and len(each.values) == 1
    }
    return karpenter.NodeClaim(
        key=meta.name,
        uid=meta.uid or "",
        created=metadata.seconds(meta.creation_timestamp),
        deleted=metadata.seconds(meta.deletion_timestamp),
        labels=share({**certain, **metadata.labels(meta)}),
        annotations=metadata.annotations(meta),
        capacity=_amounts(status.capacity, "status.capacity"),
        node_name=status.node_name or None,
        launched=metadata.is_true(launched),
        initialized=metadata.is_true(metadata.condition(status.conditions, "Initialized")),
        drifted=metadata.is_true(metadata.condition(status.conditions, "Drifted")),
        trouble=(launched.message or "")[:300] if launched and explained else "",
    )


def _amounts(quantities: wire.Quantities, field: str) -> Resources:
    return share(quantity.rounded(quantity.exact(quantities, field)))


def _seconds(text: str, field: str) -> float:
    if (seconds := quantity.parse_duration(text)) is None:
        raise InputError(f"{field}: {text[:64]!r} is not a duration such as 30s or 1h")
    return seconds


def _requirement(source: _Requirement) -> Requirement:
    values = source.values or []
    if source.operator not in ("Gte", "Lte"):
        return Requirement(source.key, source.operator, frozenset(values))
    step = -1 if source.operator == "Gte" else 1
    limits = (str(int(value) + step) for value in values if value.isdecimal() and len(value) < 19)
    return Requirement(source.key, source.operator[:2], frozenset(limits))


def _budget(source: _Budget) -> karpenter.NodeBudget:
    duration = _seconds(source.duration or "0s", "spec.disruption.budgets.duration")
    nodes = "10%" if source.nodes is None else source.nodes
    return karpenter.NodeBudget(nodes, frozenset(source.reasons or ()), source.schedule or "", duration)
