"""What a node's labels say of the machine behind it: its region, its capacity type and its physical GPUs."""

import math
import re

from stowplan.model.constraints import ZONE
from stowplan.model.gpu_shares import koordinator_cards, registered_cards
from stowplan.model.objects import Node

SPOT, ON_DEMAND = "spot", "on-demand"
ZONE_LABELS = (ZONE, "failure-domain.beta.kubernetes.io/zone")
TYPE_LABELS = ("node.kubernetes.io/instance-type", "beta.kubernetes.io/instance-type")
ARCH_LABELS = ("kubernetes.io/arch", "beta.kubernetes.io/arch")
_REGION_LABELS = ("topology.kubernetes.io/region", "failure-domain.beta.kubernetes.io/region")
# AWS's us-east-1a, GCP's us-central1-a and Azure's eastus-1
_REGION_OF_ZONE = re.compile(r"([a-z-]+-[0-9])[a-z]|([a-z]+-[a-z]+[0-9]+)-[a-z]|([a-z]+[0-9]?)-[0-9]")
_SPOT_LABELS = {
    "karpenter.sh/capacity-type": ("spot",),
    "eks.amazonaws.com/capacityType": ("spot",),
    "cloud.google.com/gke-spot": ("true",),
    "cloud.google.com/gke-preemptible": ("true",),
    "cloud.google.com/gke-provisioning": ("spot", "preemptible"),
    "kubernetes.azure.com/scalesetpriority": ("spot",),
    "kubernetes.azure.com/priority": ("spot",),
    "node.kubernetes.io/lifecycle": ("spot",),
    "node-role.kubernetes.io/spot-worker": ("", "true"),
    "node-lifecycle": ("spot",),
    "lifecycle": ("spot", "ec2spot"),
}
_SHARING_LABELS = ("nvidia.com/gpu.replicas", "cloud.google.com/gke-max-shared-clients-per-gpu")
_MIG_PROFILE = re.compile(r"\b([1-7])g\.[0-9]+gb")
_MIG_SLICES = 7
# The profiles of which a card holds fewer than its seven slices suggest, from the MIG manager of NVIDIA's GPU Operator.
_MIG_IN_A_CARD = {f"1g.{memory}gb": 4 for memory in (6, 20, 24, 35, 36, 45, 47)} | {"2g.12gb": 2, "2g.48gb": 2}


def zone_of(node: Node) -> str:
    return next((node.labels[key] for key in ZONE_LABELS if key in node.labels), "")


def region_of(node: Node) -> str:
    if region := next((node.labels[key] for key in _REGION_LABELS if key in node.labels), ""):
        return region.lower()
    found = _REGION_OF_ZONE.fullmatch(zone_of(node))
    return "".join(found.groups("")) if found else ""


def capacity_type(node: Node) -> str:
    labels = node.labels
    spot = any(labels[key].lower() in _SPOT_LABELS[key] for key in labels.keys() & _SPOT_LABELS.keys())
    return SPOT if spot else ON_DEMAND


def physical_gpus(node: Node) -> int:
    """Its cards. Time-slicing, MPS, MIG and HAMi each advertise one card as several GPUs."""
    labels = node.labels
    if cards := registered_cards(node.annotations) or koordinator_cards(node.allocatable):
        return len(cards)
    if listed := node.annotations.get("hami.io/node-nvidia-register", "").count("GPU-"):
        return listed
    advertised = sum(amount for name, amount in node.allocatable.items() if name.endswith(("/gpu", "/gpu.shared")))
    replicas = max(1, *(_count(labels.get(key, "")) for key in _SHARING_LABELS))
    devices = _count(labels.get("nvidia.com/gpu.count", "")) or _count(
        labels.get("aliyun.accelerator/nvidia_count", "")
    )
    # With MIG's single strategy the GPUs, and their count in the label, are all partitions of one size.
    product = labels.get("nvidia.com/gpu.product", "") + " " + labels.get("cloud.google.com/gke-gpu-partition-size", "")
    if part := mig_part(product, product):
        return math.ceil((devices or advertised / replicas) / math.floor(1 / part + 1e-9))
    cut = sum(mig_part(name, product) * amount for name, amount in node.allocatable.items() if "/mig-" in name)
    return devices or math.ceil(advertised / replicas + cut - 1e-9)


def mig_part(name: str, product: str = "") -> float:
    """How much of a card the MIG profile in this name takes, or 0 if it names none."""
    if not (profile := _MIG_PROFILE.search(name)):
        return 0.0
    copies = 4 if profile[0] == "1g.10gb" and "40GB" in product else _MIG_IN_A_CARD.get(profile[0])
    return 1 / copies if copies else int(profile[1]) / _MIG_SLICES


def is_gpu(resource: str) -> bool:
    """Whether an extended resource counts GPUs, or partitions or time slices of them."""
    return resource.endswith(("/gpu", "/gpu.shared")) or "/mig-" in resource


def gpu_units(node: Node) -> dict[str, float]:
    """How much of a physical GPU one unit is, for each of the node's extended resources that counts GPUs."""
    if not (listed := {name: amount for name, amount in node.allocatable.items() if amount and is_gpu(name)}):
        return {}
    product = node.labels.get("nvidia.com/gpu.product", "")
    units = {name: part for name in listed if (part := mig_part(name, product))}
    uncut = max(physical_gpus(node) - math.ceil(sum(unit * listed[name] for name, unit in units.items()) - 1e-9), 0)
    others = sum(amount for name, amount in listed.items() if name not in units)
    return {name: units.get(name) or uncut / others for name in listed}


def _count(text: str) -> int:
    return int(text) if text.isdecimal() and len(text) < 6 else 0
