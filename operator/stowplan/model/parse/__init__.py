"""Turns the API's JSON into trimmed objects. Dumps, lists and watches all come through `parse_object`."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import msgspec

from stowplan.model import objects
from stowplan.model.objects import KUBEFLOW_JOBS, POD_GROUP_APIS
from stowplan.model.parse import dra, karpenter, nodes, pods, storage, use, wire, workloads
from stowplan_optimizer.errors import InputError

Source = bytes | msgspec.Raw | Mapping[str, Any]
_Read = Callable[[bytes | msgspec.Raw], objects.Record]


def _reader(schema: type, build: Callable[[Any], objects.Record], group: str = "") -> tuple[str, _Read]:
    decode: Callable[..., Any] = msgspec.json.Decoder(schema).decode
    return group, lambda text: build(decode(text))


def _letters(kind: str) -> str:
    return re.sub("[^a-z]", "", unicodedata.normalize("NFKC", kind).lower()).removesuffix("s")


_READERS = {
    "Pod": _reader(wire.Pod, pods.pod),
    "Node": _reader(nodes.Node, nodes.node),
    "Namespace": _reader(nodes.Namespace, nodes.namespace),
    "PriorityClass": _reader(nodes.PriorityClass, nodes.priority_class, "scheduling.k8s.io"),
    "PersistentVolume": _reader(storage.Volume, storage.volume),
    "PersistentVolumeClaim": _reader(storage.Claim, storage.claim),
    "StorageClass": _reader(storage.StorageClass, storage.storage_class, "storage.k8s.io"),
    "CSINode": _reader(storage.CsiNode, storage.csi_node, "storage.k8s.io"),
    "NodePool": _reader(karpenter.NodePool, karpenter.node_pool, "karpenter.sh"),
    "NodeClaim": _reader(karpenter.NodeClaim, karpenter.node_claim, "karpenter.sh"),
    "DeviceClass": _reader(dra.Class, dra.device_class, dra.GROUP),
    "DeviceTaintRule": _reader(dra.TaintRule, dra.taint_rule, dra.GROUP),
    "ResourceSlice": _reader(dra.Slice, dra.resource_slice, dra.GROUP),
    "ResourceClaim": _reader(dra.Claim, dra.claim, dra.GROUP),
    "ResourceClaimTemplate": _reader(dra.Template, dra.template, dra.GROUP),
    "PodDisruptionBudget": _reader(workloads.Budget, workloads.budget),
    "PodMetrics": _reader(use.PodMetrics, use.pod_metrics, "metrics.k8s.io"),
    "VerticalPodAutoscaler": _reader(use.VerticalAutoscaler, use.vertical_autoscaler, "autoscaling.k8s.io"),
    "HorizontalPodAutoscaler": _reader(use.HorizontalAutoscaler, use.horizontal_autoscaler),
    "LimitRange": _reader(use.LimitRange, use.limit_range),
    **{
        kind: _reader(workloads.Workload, partial(workloads.workload, kind))
        for kind in ("Deployment", "ReplicaSet", "ReplicationController", "StatefulSet", "DaemonSet", "Job")
    },
}
_KEPT_RAW = {
    "ElasticService": ("stowplan.dev",),
    "PlacementPolicy": ("stowplan.dev",),
    "MigrationPlan": ("stowplan.dev",),
    "PodGroup": POD_GROUP_APIS,
    "CronJob": ("batch",),
    "HyperNode": ("topology.volcano.sh",),
    "Topology": ("kai.scheduler",),
    "LeaderWorkerSet": ("leaderworkerset.x-k8s.io",),
    "RayCluster": ("ray.io",),
    **dict.fromkeys(KUBEFLOW_JOBS, ("kubeflow.org",)),
}
_MISSPELT = {_letters(kind): kind for kind in (*_READERS, *_KEPT_RAW)}
_CLUSTER_WIDE = {"Node", "Namespace", "PriorityClass", "PersistentVolume", "StorageClass", "CSINode"}
_CLUSTER_WIDE |= {"HyperNode", "Topology", "PlacementPolicy", "MigrationPlan", "NodePool", "NodeClaim"}
_CLUSTER_WIDE |= {"DeviceClass", "DeviceTaintRule", "ResourceSlice"}
_JSON_TYPES = {dict: "object", list: "array", str: "str", int: "int", float: "float", bool: "bool", type(None): "null"}
_CONTAINER_FIELDS = ("name", "resources", "ports", "restartPolicy")


class _Head(wire.Wire):
    kind: str | None = None
    api_version: str | None = None


_head = msgspec.json.Decoder(_Head).decode
_with_metadata = msgspec.json.Decoder(nodes.Namespace).decode


def parse_object(source: Source, kind: str | None = None, api_version: str | None = None) -> objects.Record | None:
    """Read one object, given as JSON or as a dict; None if we have no use for its kind.

    Items of a list do not say what they are, so `kind` and `api_version` can say it for them.
    Raises InputError, which names the object and the field.
    """
    text = source if isinstance(source, bytes | msgspec.Raw) else msgspec.json.encode(source)
    try:
        if kind is None or (api_version is None and kind in _KEPT_RAW):
            head = _head(text)
            kind, api_version = kind or head.kind, head.api_version or api_version
        if not kind:
            raise InputError("kind: is missing, so this is not a Kubernetes object")
        # A group with a dot belongs to a CRD, whose Node or Job is another kind. Any other odd group is a typo.
        group = (api_version or "").rpartition("/")[0]
        own_group, read = _READERS.get(kind, ("", None))
        if read and (group == own_group or "." not in group):
            return read(text)
        if kind in _KEPT_RAW and (group in _KEPT_RAW[kind] or "." not in group):
            return _resource(text, kind, group or _KEPT_RAW[kind][0], api_version)
        if (meant := _MISSPELT.get(_letters(kind))) and ("." not in group or group == _READERS.get(meant, ("",))[0]):
            raise InputError(f"kind: should be {meant}")
    except (InputError, msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{_describe(text, kind)}: {explain(error, text)}") from None
    return None


def parse_pod(source: Source) -> objects.Pod:
    return cast(objects.Pod, parse_object(source, "Pod"))


def _resource(text: bytes | msgspec.Raw, kind: str, group: str, api_version: str | None) -> objects.Resource:
    meta = _with_metadata(text).metadata
    raw = msgspec.json.decode(text) | {"kind": kind} | ({"apiVersion": api_version} if api_version else {})
    _trim(raw)
    namespace = "" if kind in _CLUSTER_WIDE else meta.namespace or "default"
    return objects.Resource(f"{group}/{kind}/{namespace}/{meta.name}", group, kind, raw)


def _trim(value: Any) -> None:
    """Drop what is bulky or may be secret: environments, commands, and the copies of them that kubectl keeps."""
    if not isinstance(value, dict):
        return
    value.pop("managedFields", None)
    value.pop("kubectl.kubernetes.io/last-applied-configuration", None)
    for name, inner in value.items():
        if name in ("containers", "initContainers") and isinstance(inner, list):
            containers = [each for each in inner if isinstance(each, dict)]
            value[name] = [{field: each[field] for field in _CONTAINER_FIELDS if field in each} for each in containers]
        else:
            _trim(inner)


def _describe(text: bytes | msgspec.Raw, kind: str | None) -> str:
    try:
        meta = msgspec.json.decode(text)["metadata"]
        name, namespace = meta["name"], meta.get("namespace") or "default"
    except (ValueError, msgspec.DecodeError, LookupError, TypeError, AttributeError, RecursionError):
        name = namespace = None
    if name in (None, ""):
        return f"a {kind[:60]} with no name" if kind else "an object"
    return f"{(kind or 'object')[:60]} " + (f"{name}" if kind in _CLUSTER_WIDE else f"{namespace}/{name}")[:320]


def explain(error: Exception, text: bytes | msgspec.Raw = b"") -> str:
    """The decoder's complaint with the field first, as in `spec.priority: expected int, got str`."""
    if isinstance(error, RecursionError):
        return "it is nested too deeply"
    if isinstance(error, InputError):
        return str(error)
    problem, _, path = str(error).replace(" | null", "").replace("`", "").partition(" - at $")
    path = _with_key(path, problem.rpartition("got ")[2], text).lstrip(".")
    if missing := re.fullmatch(r"Object missing required field (\w+)", problem):
        return f"{path}.{missing[1]}: is missing".lstrip(".")
    if "matching regex" in problem:
        problem = "expected a count or a percentage"
    problem = problem[:1].lower() + problem[1:200]
    return f"{path}: {problem}" if path else problem


def _with_key(path: str, found_type: str, text: bytes | msgspec.Raw) -> str:
    """The decoder writes `labels[...]` for a bad entry of a mapping. Find it by the type that it complains of."""
    if not path.endswith("[...]"):
        return path
    parent = path.removesuffix("[...]")
    try:
        value = msgspec.json.decode(text)
        for name, index in re.findall(r"\.(\w+)|\[(\d+)\]", parent):
            value = value[name or int(index)]
        return next(f"{parent}.{key[:320]}" for key, entry in value.items() if _JSON_TYPES[type(entry)] == found_type)
    except (ValueError, msgspec.DecodeError, LookupError, TypeError, AttributeError, RecursionError, StopIteration):
        return path
