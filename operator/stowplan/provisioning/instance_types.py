"""Instance types that could be bought, and what the built-in catalogue knows of them."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from stowplan.groups.list_prices import Listing, listing
from stowplan.model.frozen import Resources, share
from stowplan.model.machines import region_of
from stowplan.model.objects import Node
from stowplan.model.quantity import parse_amount
from stowplan_optimizer.errors import InputError

GPU = "nvidia.com/gpu"
_GIB = 2**30
# The share that kubelets keep of each band, by the band's upper end. EKS, GKE and Karpenter agree on the CPU's.
_CPU_RESERVE = {1000: 0.06, 2000: 0.01, 4000: 0.005, 2**62: 0.0025}
_MEMORY_RESERVE = {4 * _GIB: 0.25, 8 * _GIB: 0.2, 16 * _GIB: 0.1, 128 * _GIB: 0.06, 2**62: 0.02}  # GKE's
_KERNEL_SHARE, _EVICTION_THRESHOLD = 0.025, 100 * 2**20
# Recent general, compute, memory and GPU families. A vCPU of a burstable or an old type is not worth as much.
_USUAL_TYPES = re.compile(
    r"[cmr][5-9][a-z]*\.(medium|[0-9]*x?large)|(g[4-9](dn|e)?|p[4-9][a-z]*)\.[0-9]*xlarge"
    r"|(e2|n[24][ad]?|c[234][ad]?|t2[ad])-(standard|highmem|highcpu)-[0-9]+|(a[23]|g2)-.*"
    r"|Standard_([DEF][0-9]+[a-z]*_v[3-9]|F[0-9]+s_v2|N[CD][0-9]+[a-z]*_[A-Z][0-9]+_v[0-9])"
)


@dataclass(frozen=True)
class InstanceType:
    name: str
    price: float  # on demand; 0 leaves it to the other sources of prices
    allocatable: Resources
    architecture: str = ""
    spot_price: float = 0
    currency: str = ""


def less_reserve(resource: str, nominal: int, listed: Listing | None) -> int:
    """How much of a machine's CPU or memory is usually left for pods."""
    if resource == "memory" and listed and listed.type.allocatable_memory:
        return nominal * parse_amount("memory", listed.type.allocatable_memory) // (listed.type.memory_mib * 2**20)
    bands = _CPU_RESERVE if resource == "cpu" else _MEMORY_RESERVE
    kept = sum(
        part * max(0, min(nominal, end) - start) for start, (end, part) in zip([0, *bands], bands.items(), strict=False)
    )
    if resource == "cpu":
        return nominal - round(kept)
    return max(0, round(nominal * (1 - _KERNEL_SHARE) - kept - _EVICTION_THRESHOLD)) >> 20 << 20


def listed_room(listed: Listing | None) -> dict[str, int]:
    """What the catalogue gives a type's pods. Only on AWS does the limit on pods depend on the type."""
    if listed is None or not listed.type.cores:
        return {}
    nominal = {"cpu": round(listed.type.cores * 1000), "memory": listed.type.memory_mib * 2**20}
    room = {resource: less_reserve(resource, amount, listed) for resource, amount in nominal.items()}
    counts = {GPU: listed.type.gpus, "pods": listed.type.pods * (listed.cloud.name == "AWS")}
    return room | {resource: count for resource, count in counts.items() if count}


def builtin_types(nodes: Iterable[Node]) -> list[InstanceType]:
    """The catalogue's types for these nodes' cloud and region: those in use, and those of the usual families."""
    known = [(listed, region_of(node)) for node in nodes if (listed := listing(node.instance_type))]
    if not known:
        raise InputError(
            "no node has the instance type of AWS, GCP or Azure as its label, so the built-in catalogue cannot tell "
            "which types to offer; give --instance-types a file"
        )
    name, region = Counter((listed.cloud.name, region) for listed, region in known).most_common(1)[0][0]
    in_use = {listed.name: listed.cloud for listed, _ in known if listed.cloud.name == name}
    cloud = next(iter(in_use.values()))
    region = region if region in cloud.regions else cloud.regions[0]
    wanted = (listing(each) for each in cloud.types if each in in_use or _USUAL_TYPES.fullmatch(each))
    sold = [each for each in wanted if each and each.type.cores and each.price_in(region)[1] == region]
    return [InstanceType(each.name, 0, share(listed_room(each)), each.type.architecture) for each in sold]
