"""Where a cluster's free GPUs are, and which pods keep them apart."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from stowplan.model.devices import GpuCounts
from stowplan.model.machines import is_gpu
from stowplan.model.objects import Pod
from stowplan.state.cluster_state import ClusterState
from stowplan.state.pins import Pin

WhyStay = Callable[[Pod], Pin | None]
MOVABLE = "movable"
_TINY = 1e-6


class NodeGpus(NamedTuple):
    """If the node's GPUs are partly in use, `holder` is a pod that uses them: one with a `pin`, if there is any."""

    name: str
    counts: GpuCounts
    holder: str = ""
    pin: Pin | None = None

    @property
    def cause(self) -> str:
        return self.pin.ban.value if self.pin else MOVABLE


def gpu_nodes(state: ClusterState) -> list[str]:
    table = state.table
    rows = [row for name, row in table.resources.items() if is_gpu(name)]
    listed = (table.names[column] for column in np.flatnonzero(table.capacity[rows].any(axis=0)))
    return sorted({*listed, *state.devices.nodes})


def read_node(state: ClusterState, name: str, why_stay: WhyStay) -> NodeGpus:
    found = NodeGpus(name, counts := state.devices.gpus(name))
    if min(counts.allocated, counts.free) < _TINY:
        return found
    users = sorted((pod for pod in state.pods_on(name) if state.devices.uses_gpus(pod)), key=lambda pod: pod.key)
    for pod in users:
        if pin := why_stay(pod):
            return NodeGpus(name, counts, pod.key, pin)
    return found._replace(holder=users[0].key) if users else found


def total(counts: Iterable[GpuCounts]) -> GpuCounts:
    return GpuCounts(*(round(math.fsum(column), 6) for column in zip(*counts, strict=True)))


def amount(gpus: float) -> str:
    return f"{gpus:,.2f}".rstrip("0").rstrip(".")


def gpus_are(gpus: float, what: str) -> str:
    """As in `1 GPU is free` and `2.5 GPUs are free`."""
    return f"{amount(gpus)} {'GPU is' if amount(gpus) == '1' else 'GPUs are'} {what}"
