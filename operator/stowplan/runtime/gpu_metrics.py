"""The gauges for GPUs. They are worked out for each scrape, a few nodes at a time."""

import time
from collections import defaultdict

from prometheus_client import CollectorRegistry, Gauge

from stowplan.kube.slices import in_slices
from stowplan.state.cluster_state import ClusterState
from stowplan.state.free_gpus import MOVABLE, NodeGpus, gpu_nodes, read_node, total
from stowplan.state.movability import Movability


class GpuMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(name, text, labels, namespace="stowplan", registry=registry)

        self._allocated = gauge("gpus_allocated", "Physical GPUs that pods hold. A share counts as its part.")
        self._free = gauge("gpus_free", "Physical GPUs that no pod holds.")
        self._stranded = gauge("gpus_stranded", "The free GPUs that none of the cluster's GPU pods could use.")
        self._most_free = gauge("gpus_most_free_on_a_node", "The most free GPUs that one node has.")
        self._apart = gauge("gpus_kept_apart", "Free GPUs on partly used nodes, by what holds the pods there.", "cause")
        self._causes = {MOVABLE}

    async def refresh(self, state: ClusterState | None) -> None:
        """Without a state, as on a standby, every gauge is zero."""
        nodes = await _read(state) if state else []
        counts = total(each.counts for each in nodes)
        self._allocated.set(counts.allocated)
        self._free.set(counts.free)
        self._stranded.set(counts.stranded)
        self._most_free.set(max((each.counts.free for each in nodes), default=0))
        apart = defaultdict[str, float](float)
        for each in nodes:
            apart[each.cause] += each.counts.free if each.holder else 0
        self._causes |= apart.keys()
        for cause in self._causes:
            self._apart.labels(cause).set(apart[cause])


async def _read(state: ClusterState) -> list[NodeGpus]:
    names, now = gpu_nodes(state), time.time()
    why_stay = Movability(state, now).why_stay
    return [read_node(state, name, why_stay) async for name in in_slices(names) if name in state.nodes]
