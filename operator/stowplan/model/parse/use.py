"""Reads PodMetrics, the two kinds of pod autoscaler, and LimitRanges."""

import sys

import msgspec

from stowplan.model import quantity, use
from stowplan.model.frozen import Resources, share
from stowplan.model.objects import workload_key
from stowplan.model.parse import metadata, wire
from stowplan_optimizer.errors import InputError

_OTHER_METRICS = "autoscaling.alpha.kubernetes.io/metrics"  # autoscaling/v1 keeps all but CPU there


def _amounts(source: wire.Quantities, field: str) -> Resources:
    """A measured zero is kept, since it differs from no measurement."""
    exact = quantity.exact(source, field)
    return share(dict.fromkeys(exact, 0) | quantity.rounded(exact))


class _ContainerMetrics(wire.Wire):
    name: str
    usage: wire.Quantities = None


class PodMetrics(wire.Wire):
    metadata: wire.Metadata
    containers: list[_ContainerMetrics] | None = None


def pod_metrics(source: PodMetrics) -> use.PodMetrics:
    containers = []
    for index, each in enumerate(source.containers or ()):
        used = _amounts(each.usage, f"containers[{index}].usage")
        cpu = (used["cpu"],) if "cpu" in used else None
        containers.append(use.ContainerUse(sys.intern(each.name), cpu, used.get("memory")))
    return use.PodMetrics(metadata.key(source.metadata), tuple(containers))


class _Target(wire.Wire):
    kind: str = ""
    name: str = ""


def _workload(meta: wire.Metadata, target: _Target | None) -> str:
    return workload_key(target.kind, metadata.namespace(meta), target.name) if target else ""


class _UpdatePolicy(wire.Wire):
    update_mode: str | bool | None = None  # YAML reads an unquoted Off as a boolean


class _VerticalSpec(wire.Wire):
    target_ref: _Target | None = None
    update_policy: _UpdatePolicy | None = None


class _ContainerRecommendation(wire.Wire):
    container_name: str = ""
    target: wire.Quantities = None
    uncapped_target: wire.Quantities = None


class _Recommendation(wire.Wire):
    container_recommendations: list[_ContainerRecommendation] | None = None


class _VerticalStatus(wire.Wire):
    recommendation: _Recommendation | None = None
    conditions: list[wire.Condition] | None = None


class VerticalAutoscaler(wire.Wire):
    metadata: wire.Metadata
    spec: _VerticalSpec
    status: _VerticalStatus | None = None


def vertical_autoscaler(source: VerticalAutoscaler) -> use.VerticalAutoscaler:
    meta, spec, status = source.metadata, source.spec, source.status or _VerticalStatus()
    target, uncapped = [], []
    for index, each in enumerate((status.recommendation or _Recommendation()).container_recommendations or ()):
        field = f"status.recommendation.containerRecommendations[{index}]"
        target.append((each.container_name, _amounts(each.target, f"{field}.target")))
        uncapped.append((each.container_name, _amounts(each.uncapped_target or each.target, f"{field}.uncappedTarget")))
    return use.VerticalAutoscaler(
        key=metadata.key(meta),
        workload=_workload(meta, spec.target_ref),
        target=tuple(target),
        uncapped=tuple(uncapped),
        applies=(spec.update_policy or _UpdatePolicy()).update_mode not in ("Off", False),
        low_confidence=metadata.is_true(metadata.condition(status.conditions, "LowConfidence")),
        created=metadata.seconds(meta.creation_timestamp),
    )


class _ResourceMetric(wire.Wire):
    name: str
    container: str = ""


class _Metric(wire.Wire):
    resource: _ResourceMetric | None = None
    container_resource: _ResourceMetric | None = None


class _HorizontalSpec(wire.Wire):
    scale_target_ref: _Target | None = None
    metrics: list[_Metric] | None = None
    cpu_percent: int | None = msgspec.field(default=None, name="targetCPUUtilizationPercentage")


class HorizontalAutoscaler(wire.Wire):
    metadata: wire.Metadata
    spec: _HorizontalSpec


def horizontal_autoscaler(source: HorizontalAutoscaler) -> use.HorizontalAutoscaler:
    meta, spec, metrics = source.metadata, source.spec, source.spec.metrics or []
    if raw := (meta.annotations or {}).get(_OTHER_METRICS):
        try:
            metrics += msgspec.json.decode(msgspec.json.decode(raw, type=str), type=list[_Metric])
        except msgspec.DecodeError:
            raise InputError(f"metadata.annotations.{_OTHER_METRICS}: expected a list of metrics in JSON") from None
    found = {(it.name, it.container) for each in metrics if (it := each.resource or each.container_resource)}
    if spec.cpu_percent is not None or not metrics:  # With no metric, it scales on CPU.
        found.add(("cpu", ""))
    return use.HorizontalAutoscaler(metadata.key(meta), _workload(meta, spec.scale_target_ref), frozenset(found))


class _Bounds(wire.Wire):
    type: str = ""
    min: wire.Quantities = None
    max: wire.Quantities = None
    default: wire.Quantities = None
    max_limit_request_ratio: wire.Quantities = None


class _LimitRangeSpec(wire.Wire):
    limits: list[_Bounds] | None = None


class LimitRange(wire.Wire):
    metadata: wire.Metadata
    spec: _LimitRangeSpec


def limit_range(source: LimitRange) -> use.LimitRange:
    bounds = []
    for index, each in enumerate(source.spec.limits or ()):
        if each.type in ("Container", "Pod"):
            field = f"spec.limits[{index}]"
            ratios = quantity.exact(each.max_limit_request_ratio, f"{field}.maxLimitRequestRatio")
            ratio = share({name: value // 10**6 for name, value in ratios.items() if value >= 10**9})
            least, most = _amounts(each.min, f"{field}.min"), _amounts(each.max, f"{field}.max")
            default = _amounts(each.default, f"{field}.default")
            bounds.append(use.Bounds(each.type == "Pod", least, most, ratio, default))
    return use.LimitRange(metadata.key(source.metadata), metadata.namespace(source.metadata), tuple(bounds))
