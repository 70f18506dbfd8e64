"""Nodes and pods with GPUs, as each scheduler that shares them writes them."""

import json

from tests import builders as b

GPU = "nvidia.com/gpu"


def plain_node(name, cards=8, cpu=96, **options):
    return b.node(name, cpu, "768Gi", resources={GPU: cards}, **options)


def plain_pod(name, node=None, cards=1, cpu=4, **options):
    return b.pod(name, node, cpu, "16Gi", resources={GPU: cards}, **options)


def hami_node(name, cards=2, memory=1000, kind="NVIDIA-A100", **options):
    listed = [
        {"id": f"GPU-{name}-{k}", "count": 10, "devmem": memory, "devcore": 100, "type": kind, "health": True}
        for k in range(cards)
    ]
    return plain_node(name, 10 * cards, annotations={"hami.io/node-nvidia-register": json.dumps(listed)}, **options)


def hami_pod(name, node=None, memory=None, card=None, annotations=None, **options):
    """Of a card with 1000 MB. Without `memory` it asks for the whole card."""
    given = {} if card is None else {"hami.io/vgpu-devices-allocated": f"GPU-{node}-{card},NVIDIA,{memory or 1000},0:;"}
    resources = {GPU: 1, "nvidia.com/gpumem": memory}
    return b.pod(name, node, resources=resources, annotations=given | (annotations or {}), **options)


def volcano_node(name, cards=2, **options):
    listed = "".join(f"GPU-{name}-{k},10,1000,NVIDIA-A100,true,hami-core:" for k in range(cards))
    resources = {"volcano.sh/vgpu-number": 10 * cards}
    return b.node(name, 96, resources=resources, annotations={"volcano.sh/node-vgpu-register": listed}, **options)


def volcano_pod(name, node=None, memory=None, card=None, **options):
    given = {} if card is None else {"volcano.sh/vgpu-ids-new": f"GPU-{node}-{card},NVIDIA,{memory or 1000},0:;"}
    resources = {"volcano.sh/vgpu-number": 1, "volcano.sh/vgpu-memory": memory}
    return b.pod(name, node, resources=resources, annotations=given, **options)


def koordinator_node(name, cards=2, **options):
    amounts = {"gpu-core": 100 * cards, "gpu-memory-ratio": 100 * cards, "gpu-memory": f"{1000 * cards}Mi"}
    return b.node(name, 96, resources={f"koordinator.sh/{key}": amount for key, amount in amounts.items()}, **options)


def koordinator_pod(name, node=None, memory=1000, card=None, **options):
    resources = {"koordinator.sh/gpu-memory-ratio": str(memory // 10), "koordinator.sh/gpu-core": "1"}
    written = json.dumps(
        {"gpu": [{"minor": card, "resources": resources | {"koordinator.sh/gpu-memory": f"{memory}Mi"}}]}
    )
    given = {} if card is None else {"scheduling.koordinator.sh/device-allocated": written}
    return b.pod(name, node, resources=resources, annotations=given, **options)


def kai_node(name, cards=2, **options):
    return plain_node(name, cards, labels={"nvidia.com/gpu.memory": "1000"}, **options)


def kai_pod(name, node=None, memory=1000, card=None, **options):
    labels = {} if card is None else {"runai-gpu-group": f"{node}-{card}"}
    return b.pod(name, node, labels=labels, annotations={"gpu-fraction": str(memory / 1000)}, **options)


def kai_holder(node, card):
    labels = {"runai-gpu-group": f"{node}-{card}"}
    return plain_pod(
        f"holder-{node}-{card}", node, cpu=0, labels=labels, namespace="kai-resource-reservation", owner=None
    )


SCHEDULERS = {
    "HAMi": (hami_node, hami_pod),
    "Volcano": (volcano_node, volcano_pod),
    "Koordinator": (koordinator_node, koordinator_pod),
    "KAI": (kai_node, kai_pod),
}
