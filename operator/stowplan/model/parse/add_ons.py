"""Recognises what well-known add-ons put into pods: sidecars' scratch volumes, and per-node agents."""

from stowplan.model.frozen import Labels
from stowplan.model.holds import DO_NOT_DISRUPT
from stowplan.model.objects import Owner
from stowplan.model.parse import wire

# Injected sidecars refill these at every start, so a move loses nothing.
_SIDECAR_VOLUMES = {"istio-envoy", "istio-data", "istio-certs", "kuma-sidecar-tmp", "kuma-init-tmp", "vault-secrets"}
_SIDECAR_VOLUMES |= {"linkerd-proxy-init-xtables-lock", "linkerd-identity-end-entity", "consul-connect-inject-data"}
_SIDECAR_VOLUMES |= {"dapr-unix-domain-socket", "dapr-components-unix-domain-socket"}
_INSTRUMENTATION = ("opentelemetry-auto-instrumentation", "datadog-auto-instrumentation")
_BESIDE_ISTIO = {"workload-socket", "credential-socket", "workload-certs"}  # too common as names to go by alone
_DAEMON_MARK = "cluster-autoscaler.kubernetes.io/daemonset-pod"
_NOT_PER_NODE = {"ReplicaSet", "ReplicationController", "StatefulSet", "Job"}


def scratch_volumes(volumes: list[wire.PodVolume]) -> list[str]:
    """The emptyDirs on disk that may hold something of the application's."""
    known = (
        _SIDECAR_VOLUMES | _BESIDE_ISTIO if any(each.name == "istio-envoy" for each in volumes) else _SIDECAR_VOLUMES
    )
    names = (each.name for each in volumes if each.empty_dir and each.empty_dir.medium != "Memory")
    return [name for name in names if name not in known and not name.startswith(_INSTRUMENTATION)]


def is_agent(spec: wire.PodSpec, owner: Owner | None, annotations: Labels) -> bool:
    """Whether it is marked as a daemon, or a custom controller ties it to one node as the DaemonSet controller does."""
    if _DAEMON_MARK in annotations:
        return annotations[_DAEMON_MARK] == "true"
    if owner is None or owner.kind in _NOT_PER_NODE:
        return False
    if "DaemonSet" in owner.kind:
        return True
    # A database operator may tie a pod to a node too. Such a pod has a claim, or is marked so as not to be evicted.
    has_data = any(each.persistent_volume_claim or each.ephemeral for each in spec.volumes or ())
    protected = annotations.get("cluster-autoscaler.kubernetes.io/safe-to-evict", "true") != "true"
    protected |= annotations.get(DO_NOT_DISRUPT, "false") != "false"
    return _names_one_node(spec) and spec.restart_policy in (None, "Always") and not (has_data or protected)


def _names_one_node(spec: wire.PodSpec) -> bool:
    required = spec.affinity and spec.affinity.node_affinity and spec.affinity.node_affinity.required
    terms = (required.node_selector_terms if required else None) or ()
    fields = [each for term in terms for each in term.match_fields or () if each.operator == "In"]
    return len(fields) >= len(terms) and len({name for each in fields for name in each.values or ()}) == 1
