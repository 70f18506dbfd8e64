"""Reads the GPU shares that a pod asks of HAMi, KAI, Volcano or Koordinator."""

from collections.abc import Iterator, Mapping

from stowplan.model import quantity
from stowplan.model.frozen import Labels, Resources, share
from stowplan.model.gpu_shares import GPU, HAMI, KAI, KOORDINATOR, MIB, VOLCANO, GpuShare
from stowplan.model.parse import wire

# The nodes do not list these, or list only their sum over all cards.
_OF_ONE_CARD = (
    "nvidia.com/gpumem",
    "nvidia.com/gpucores",
    "nvidia.com/priority",
    "volcano.sh/vgpu-",
    "koordinator.sh/gpu",
)
_OWNERS = {
    "nvidia.com/gpumem": HAMI,
    "nvidia.com/gpucores": HAMI,
    "volcano.sh/vgpu-": VOLCANO,
    "volcano.sh/gpu-": VOLCANO,
    "koordinator.sh/gpu": KOORDINATOR,
    "gpu-fraction": KAI,
    "gpu-memory": KAI,
}
_HAMI = GPU, "nvidia.com/gpumem", "nvidia.com/gpumem-percentage", "nvidia.com/gpucores"
_VOLCANO = (
    "volcano.sh/vgpu-number",
    "volcano.sh/vgpu-memory",
    "volcano.sh/vgpu-memory-percentage",
    "volcano.sh/vgpu-cores",
)
_KAI = "gpu-fraction", "gpu-memory", "gpu-fraction-num-devices"
_ONLY = {"nvidia.com/use-gputype": "type", "nvidia.com/use-gpuuuid": "uuid"}
_NEVER = {"nvidia.com/nouse-gputype": "type", "nvidia.com/nouse-gpuuuid": "uuid"}
KAI_HOLDERS = "kai-resource-reservation"  # Each pod there holds a card, and ends with the last share of it.
_ASKING = frozenset({*_KAI, *_ONLY, *_NEVER})


def asking(annotations: Labels) -> dict[str, str]:
    """The annotations that `shares` reads."""
    return {name: value for name, value in annotations.items() if name in _ASKING}


def shares(spec: wire.PodSpec, requests: Resources, annotations: Mapping[str, str]) -> tuple[GpuShare, ...]:
    """None if it asks for none, or for one that cannot be read."""
    if not annotations and not any(name.startswith(_OF_ONE_CARD) for name in requests):
        return ()
    if annotations.keys() & _KAI[:2]:
        return _of_kai(annotations)
    if any(name.startswith("koordinator.sh/gpu") for name in requests):
        return _of_koordinator(requests)
    if any(name.startswith("volcano.sh/vgpu-") for name in requests):
        return tuple(_by_container(spec, VOLCANO, _VOLCANO, {}))
    return tuple(_by_container(spec, HAMI, _HAMI, annotations))


def unread(requests: Resources, annotations: Mapping[str, str]) -> tuple[str, ...]:
    """For a pod that has no `shares`: whose shares it asks for all the same, in a way that cannot be read."""
    found = {who for name in (*requests, *annotations) for prefix, who in _OWNERS.items() if name.startswith(prefix)}
    return tuple(f"a GPU share ({who})" for who in sorted(found))


def node_requests(requests: Resources) -> Resources:
    """The requests without those that a share stands for."""
    return share({name: amount for name, amount in requests.items() if not name.startswith(_OF_ONE_CARD)})


def _by_container(
    spec: wire.PodSpec, source: str, names: tuple[str, ...], annotations: Mapping[str, str]
) -> Iterator[GpuShare]:
    def texts(marks: dict[str, str]) -> tuple[tuple[str, tuple[str, ...]], ...]:
        listed = ((attribute, annotations.get(mark, "").upper().split(",")) for mark, attribute in marks.items())
        return tuple((name, found) for name, values in listed if (found := tuple(filter(None, map(str.strip, values)))))

    for container in (*(spec.init_containers or ()), *(spec.containers or ())):
        stated = container.resources or wire.Requirements()
        asked = quantity.rounded(quantity.exact({**(stated.requests or {}), **(stated.limits or {})}, "resources"))
        count, memory, percent, cores = (asked.get(name, 0) for name in names)
        if count or memory or percent or cores:
            yield GpuShare(
                source=source,
                name=container.name or "",
                count=count or 1,
                resource="" if memory or percent or cores else GPU if source == HAMI else "",
                memory=memory * MIB,
                fraction=(percent or 100) / 100,
                cores=min(cores, 100),
                only=texts(_ONLY),
                never=texts(_NEVER),
            )


def _of_kai(annotations: Mapping[str, str]) -> tuple[GpuShare, ...]:
    try:
        fraction, memory = float(annotations.get("gpu-fraction", 0)), int(annotations.get("gpu-memory", 0))
        count = int(annotations.get("gpu-fraction-num-devices", 1))
    except ValueError:
        return ()
    readable = count > 0 and ((0 < fraction <= 1 and not memory) or (0 < memory < 2**40 and not fraction))
    return (GpuShare(source=KAI, count=count, fraction=fraction, memory=memory * MIB),) if readable else ()


def _of_koordinator(requests: Resources) -> tuple[GpuShare, ...]:
    """The amounts are for all of the pod's cards together. Above 100, each 100 is a card."""
    both = requests.get("koordinator.sh/gpu", 0)
    ratio, cores = requests.get("koordinator.sh/gpu-memory-ratio", both), requests.get("koordinator.sh/gpu-core", both)
    memory, most = requests.get("koordinator.sh/gpu-memory", 0), max(ratio, cores)
    count = requests.get("koordinator.sh/gpu.shared") or (most // 100 if most % 100 == 0 else 0) or 1
    if most > 100 * count or not (ratio or memory):
        return ()
    return (
        GpuShare(
            source=KOORDINATOR, count=count, memory=memory // count, fraction=ratio / count / 100, cores=cores // count
        ),
    )
