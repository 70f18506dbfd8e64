"""Reads a running cluster once. It only lists, and never writes."""

from pathlib import Path

from stowplan.cluster.api import NODES, PODS, Kind, list_objects
from stowplan.cluster.credentials import load_credentials
from stowplan.cluster.parse import parse_object
from stowplan.cluster.snapshot import Snapshot
from stowplan_optimizer.errors import InputError

# Without budgets no move is known to be safe. A pod whose claim cannot be read simply stays.
_REQUIRED = (NODES, PODS, Kind("policy/v1", "PodDisruptionBudget", "poddisruptionbudgets"))
_OPTIONAL = (
    Kind("v1", "PersistentVolume", "persistentvolumes"),
    Kind("v1", "PersistentVolumeClaim", "persistentvolumeclaims"),
    Kind("v1", "Namespace", "namespaces"),
    Kind("storage.k8s.io/v1", "StorageClass", "storageclasses"),
    Kind("storage.k8s.io/v1", "CSINode", "csinodes"),
    Kind("scheduling.k8s.io/v1", "PriorityClass", "priorityclasses"),
    Kind("apps/v1", "Deployment", "deployments"),
    Kind("apps/v1", "ReplicaSet", "replicasets"),
    Kind("apps/v1", "StatefulSet", "statefulsets"),
    Kind("apps/v1", "DaemonSet", "daemonsets"),
    Kind("batch/v1", "Job", "jobs"),
    Kind("batch/v1", "CronJob", "cronjobs"),
    Kind("stowplan.dev/v1alpha1", "ElasticService", "elasticservices"),
    Kind("stowplan.dev/v1alpha1", "PlacementPolicy", "placementpolicies"),
    Kind("scheduling.k8s.io/v1beta1", "PodGroup", "podgroups"),
    Kind("scheduling.x-k8s.io/v1alpha1", "PodGroup", "podgroups"),
    Kind("scheduling.volcano.sh/v1beta1", "PodGroup", "podgroups"),
)
KINDS = _REQUIRED + _OPTIONAL


def read_cluster(kubeconfig: str | Path | None = None, context: str | None = None) -> Snapshot:
    """A kind that the cluster does not serve is skipped, and so, with a note, is an optional one we may not list."""
    credentials = load_credentials(kubeconfig, context)
    snapshot, forbidden = Snapshot(), []
    for kind in KINDS:
        try:
            for raw in list_objects(credentials, [kind]):
                if record := parse_object(raw, kind.name, kind.api_version):
                    snapshot.add(record)
        except InputError as error:
            if kind in _REQUIRED or getattr(error.__cause__, "status", None) != 403:
                raise
            forbidden.append(kind.plural)
    if not snapshot.nodes:
        raise InputError(f"the cluster at {credentials.server} has no nodes")
    if forbidden:
        snapshot.notes.append(f"Not allowed to list {', '.join(dict.fromkeys(forbidden))}; planned without them.")
    return snapshot
