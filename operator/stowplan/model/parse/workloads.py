"""Reads workloads and their disruption budgets."""

from datetime import datetime

from stowplan.model import objects
from stowplan.model.parse import metadata, pods, wire
from stowplan.model.selectors import EVERYTHING, NOTHING, selector_of
from stowplan_optimizer.errors import InputError


class _Template(wire.Wire):
    metadata: wire.TemplateMetadata | None = None
    spec: wire.PodSpec | None = None


class _RollingUpdate(wire.Wire):
    max_surge: wire.CountOrPercent = None


class _Strategy(wire.Wire):
    type: str | None = None
    rolling_update: _RollingUpdate | None = None


class _WorkloadSpec(wire.Wire):
    template: _Template | None = None
    selector: wire.LabelSelector | None = None
    replicas: wire.Count | None = None
    strategy: _Strategy | None = None
    pod_management_policy: str | None = None
    parallelism: wire.Count | None = None
    completions: wire.Count | None = None
    completion_mode: str | None = None
    suspend: bool | None = None
    active_deadline_seconds: wire.Seconds | None = None


class _WorkloadStatus(wire.Wire):
    succeeded: wire.Count | None = None
    active: wire.Count | None = None
    desired_number_scheduled: wire.Count | None = None
    conditions: list[wire.Condition] | None = None
    start_time: datetime | None = None
    completion_time: datetime | None = None


class Workload(wire.Wire):
    metadata: wire.Metadata
    spec: _WorkloadSpec
    status: _WorkloadStatus | None = None


def workload(kind: str, source: Workload) -> objects.Workload:
    meta, spec, status = source.metadata, source.spec, source.status or _WorkloadStatus()
    template, strategy = _template(kind, meta, spec.template or _Template()), spec.strategy or _Strategy()
    selector = metadata.selector(spec.selector)
    if selector in (NOTHING, EVERYTHING):  # a ReplicationController's, or a Job's that the API server has yet to write
        selector = selector_of(template.labels) if template.labels else NOTHING
    return objects.Workload(
        key=objects.workload_key(kind, template.namespace, meta.name),
        kind=kind,
        namespace=template.namespace,
        name=meta.name,
        replicas=_replicas(kind, spec, status),
        template=template,
        selector=selector,
        labels=metadata.labels(meta),
        annotations=metadata.annotations(meta),
        owner=metadata.controller(meta),
        ordered=kind == "StatefulSet" and spec.pod_management_policy != "Parallel",
        all_at_once=spec.completion_mode == "Indexed" and 1 < (spec.completions or 0) <= (spec.parallelism or 1),
        strategy=strategy.type or ("RollingUpdate" if kind == "Deployment" else ""),
        max_surge=strategy.rolling_update.max_surge if strategy.rolling_update else None,
        active_deadline_seconds=spec.active_deadline_seconds,
        started=metadata.seconds(status.start_time),
        completed=metadata.seconds(status.completion_time),
        **metadata.version(meta),
    )


def _template(kind: str, of: wire.Metadata, template: _Template) -> objects.Pod:
    own = template.metadata or wire.TemplateMetadata()
    owner = wire.OwnerReference(kind, of.name, of.uid, controller=True)
    meta = wire.Metadata(own.labels, own.annotations, name=of.name, namespace=of.namespace, owner_references=[owner])
    spec = template.spec or wire.PodSpec()
    spec.volumes = [each for each in spec.volumes or () if not each.ephemeral]  # their claims come only with a pod
    try:
        return pods.pod(wire.Pod(meta, spec))
    except InputError as error:
        raise InputError(f"spec.template.{error}") from None


def _replicas(kind: str, spec: _WorkloadSpec, status: _WorkloadStatus) -> int:
    if kind == "DaemonSet":
        return status.desired_number_scheduled or 0
    if kind != "Job":
        return 1 if spec.replicas is None else spec.replicas
    endings = ("Complete", "Failed", "FailureTarget", "SuccessCriteriaMet")
    if spec.suspend or any(metadata.is_true(metadata.condition(status.conditions, each)) for each in endings):
        return 0
    parallelism = 1 if spec.parallelism is None else spec.parallelism
    if spec.completions is None:  # a work queue starts no more pods once one has succeeded
        return (status.active or 0) if status.succeeded else parallelism
    return max(0, min(parallelism, spec.completions - (status.succeeded or 0)))


class _BudgetSpec(wire.Wire):
    selector: wire.LabelSelector | None = None
    min_available: wire.CountOrPercent = None
    max_unavailable: wire.CountOrPercent = None
    unhealthy_pod_eviction_policy: str | None = None


class _BudgetStatus(wire.Wire):
    conditions: list[wire.Condition] | None = None
    observed_generation: int | None = None
    disruptions_allowed: wire.Int32 | None = None
    current_healthy: wire.Int32 | None = None
    desired_healthy: wire.Int32 | None = None


class Budget(wire.Wire):
    metadata: wire.Metadata
    spec: _BudgetSpec
    status: _BudgetStatus | None = None
    api_version: str | None = None


def budget(source: Budget) -> objects.DisruptionBudget:
    meta, spec, status = source.metadata, source.spec, source.status or _BudgetStatus()
    selector = metadata.selector(spec.selector)
    if selector == EVERYTHING and source.api_version == "policy/v1beta1":
        selector = NOTHING
    allowed = metadata.condition(status.conditions, "DisruptionAllowed")
    if (status.observed_generation or 0) < (meta.generation or 0):
        status = _BudgetStatus()
    return objects.DisruptionBudget(
        key=metadata.key(meta),
        namespace=metadata.namespace(meta),
        selector=selector,
        min_available=spec.min_available,
        max_unavailable=spec.max_unavailable,
        always_evict_unhealthy=spec.unhealthy_pod_eviction_policy == "AlwaysAllow",
        disruptions_allowed=status.disruptions_allowed,
        current_healthy=status.current_healthy,
        desired_healthy=status.desired_healthy,
        sync_failed=allowed is not None and allowed.reason == "SyncFailed",
    )
