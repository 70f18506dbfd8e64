"""Reads pods. Their constraints are worked out once for all replicas."""

import sys
from hashlib import blake2b
from weakref import WeakValueDictionary

import msgspec

from stowplan.model.constraints import PodConstraints
from stowplan.model.frozen import EMPTY, FrozenMap, Labels
from stowplan.model.objects import Condition, Pod
from stowplan.model.parse import add_ons, constraints, foreign, gpu_shares, metadata, requests, wire

_INLINE_DISKS = {field.name: field.encode_name for field in msgspec.structs.fields(wire.InlineDisk)}
_MIRROR = "kubernetes.io/config.mirror"
_OOM_KILLED = wire.ContainerState(wire.Termination("OOMKilled"))
_NO_STATUS = wire.PodStatus()
_known_constraints: WeakValueDictionary[bytes, PodConstraints] = WeakValueDictionary()


def pod(source: wire.Pod) -> Pod:
    meta, spec, status = source.metadata, source.spec, source.status or _NO_STATUS
    namespace, labels = metadata.namespace(meta), metadata.labels(meta)
    claims, host_paths, unmodelled = _volumes(spec.volumes, namespace, meta.name) if spec.volumes else ((), (), ())
    owner, annotations = metadata.controller(meta), metadata.annotations(meta)
    ready = metadata.is_true(metadata.condition(status.conditions, "Ready"))
    return Pod(
        key=f"{namespace}/{meta.name}",
        namespace=namespace,
        name=meta.name,
        constraints=_constraints(
            spec,
            status,
            namespace,
            labels,
            unmodelled,
            tuple(foreign.in_metadata(meta, spec)),
            gpu_shares.asking(annotations),
        ),
        labels=labels,
        annotations=annotations,
        claims=claims,
        ephemeral_volumes=tuple(each.name for each in spec.volumes or () if each.ephemeral) if claims else (),
        resource_claims=_claim_names(status.resource_claim_statuses) if status.resource_claim_statuses else EMPTY,
        scratch_volumes=tuple(map(sys.intern, add_ons.scratch_volumes(spec.volumes))) if spec.volumes else (),
        host_paths=host_paths,
        owner=owner,
        node_name=sys.intern(spec.node_name) if spec.node_name else None,
        phase=sys.intern(status.phase or ("Running" if spec.node_name else "Pending")),
        ready=ready,
        unready=not ready and bool(status.conditions),
        mirror=_MIRROR in (meta.annotations or ()) or (owner is not None and owner.kind == "Node"),
        one_shot=spec.restart_policy in ("Never", "OnFailure") or (owner is not None and owner.kind == "Job"),
        agent=add_ons.is_agent(spec, owner, annotations) or namespace == gpu_shares.KAI_HOLDERS,
        priority=spec.priority or 0,
        priority_class=sys.intern(spec.priority_class_name or ""),
        preemption_policy=sys.intern(spec.preemption_policy or "PreemptLowerPriority"),
        scheduler_name=sys.intern(spec.scheduler_name or "default-scheduler"),
        gates=tuple(gate.name or "" for gate in spec.scheduling_gates) if spec.scheduling_gates else (),
        scheduling_group=spec.scheduling_group.pod_group_name if spec.scheduling_group else None,
        scheduled=_unscheduled(status),
        resize_deferred=_resize(status) == "Deferred",
        oom_killed=_oom_killed(status) if status.container_statuses else (),
        nominated_node=status.nominated_node_name or None,
        active_deadline_seconds=spec.active_deadline_seconds,
        started=metadata.seconds(status.start_time),
        **metadata.version(meta),
    )


def _claim_names(statuses: list[wire.PodClaim]) -> Labels:
    return FrozenMap({each.name: each.resource_claim_name or "" for each in statuses})


def _resize(status: wire.PodStatus) -> str | None:
    """Why a resize in place is pending. Before Kubernetes 1.33 a field said so, and not a condition."""
    found = metadata.condition(status.conditions, "PodResizePending")
    return found.reason if found else status.resize


def _oom_killed(status: wire.PodStatus) -> tuple[str, ...]:
    killed: tuple[str, ...] = ()
    for each in (*(status.container_statuses or ()), *(status.init_container_statuses or ())):
        if _OOM_KILLED in (each.state, each.last_state):
            killed += (each.name or "",)
    return killed


def _unscheduled(status: wire.PodStatus) -> Condition | None:
    found = metadata.condition(status.conditions, "PodScheduled")
    if found is None or metadata.is_true(found):
        return None
    return Condition(str(found.status), found.reason or "", found.message or "")


def _volumes(
    volumes: list[wire.PodVolume], namespace: str, pod_name: str
) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
    """The pod's claims, its hostPath volumes, and its inline disks."""
    claims, local, disks = [], [], []
    for volume in volumes:
        if volume.persistent_volume_claim:
            claims.append(f"{namespace}/{volume.persistent_volume_claim.claim_name}")
        elif volume.ephemeral:
            claims.append(f"{namespace}/{pod_name}-{volume.name}")
        elif volume.host_path:
            local.append(sys.intern(volume.name))
        elif volume != wire.PodVolume(name=volume.name):
            disks += [f"an inline {kind} volume" for field, kind in _INLINE_DISKS.items() if getattr(volume, field)]
    return tuple(dict.fromkeys(claims)), tuple(local), tuple(dict.fromkeys(disks))


def _constraints(
    spec: wire.PodSpec,
    status: wire.PodStatus,
    namespace: str,
    labels: Labels,
    other: tuple[str, ...],
    marks: tuple[str, ...],
    asking: dict[str, str],
) -> PodConstraints:
    resize = metadata.condition(status.conditions, "PodResizePending")
    infeasible = resize is not None and resize.reason == "Infeasible"
    asked = (spec.containers, spec.init_containers, spec.resources, spec.overhead, spec.host_network, spec.os)
    placed = (
        spec.node_selector,
        spec.affinity,
        spec.tolerations,
        spec.topology_spread_constraints,
        spec.resource_claims,
    )
    held = (status.container_statuses, status.init_container_statuses, status.allocated_resources, status.resources)
    source = msgspec.json.encode(
        (asked, placed, held, infeasible, namespace, other, marks, asking, other and spec.volumes)
    )
    if b"atchLabelKeys" in source:
        source += msgspec.json.encode(labels)
    digest = blake2b(source, digest_size=20).digest()
    if (found := _known_constraints.get(digest)) is None:
        amounts = requests.effective_requests(spec, status, infeasible=infeasible)
        if shares := gpu_shares.shares(spec, amounts, asking):
            amounts = gpu_shares.node_requests(amounts)
        unread = () if shares else gpu_shares.unread(amounts, asking)
        found = _known_constraints[digest] = msgspec.structs.replace(
            constraints.constraints(spec, namespace, labels, amounts, other),
            foreign=tuple(dict.fromkeys(marks + unread)),
            shares=shares,
            containers=requests.by_container(spec),
            sizing=requests.sizing(spec),
            memory_limit=requests.memory_limit(spec),
        )
    return found
