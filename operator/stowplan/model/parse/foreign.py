"""Recognises the hard topology fields of other schedulers in a pod. Stowplan models none of them."""

from collections.abc import Iterator

from stowplan.model.parse import wire

# Each annotation with the text that its value must contain, and what it then means.
_ANNOTATIONS = {
    "kai.scheduler/segment-topology-required-placement": (b"", "a required topology for segments (KAI)"),
    "gang.scheduling.koordinator.sh/network-topology-spec": (b"MustGather", "a hard network topology (Koordinator)"),
}
_KUEUE = ("kueue.x-k8s.io/podset-required-topology", "kueue.x-k8s.io/podset-slice-required-topology")


def in_metadata(meta: wire.Metadata, spec: wire.PodSpec) -> Iterator[str]:
    for name, value in (meta.annotations or {}).items():
        if name in _ANNOTATIONS and _ANNOTATIONS[name][0] in bytes(value):
            yield _ANNOTATIONS[name][1]
        # Kueue admits a pod by writing its domain into the nodeSelector. A replacement may be given another.
        elif name in _KUEUE and (spec.node_name or not (spec.node_selector or spec.scheduling_gates)):
            yield "a required topology (Kueue)"
