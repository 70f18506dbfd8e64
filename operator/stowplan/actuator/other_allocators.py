"""Tells whether another scheduler may be about to write an allocation that it chose before it could see ours.

The API server accepts one device in two claims, and kube-scheduler does not look again after choosing. So we wait for
the pods that it may be placing, and give way if one of them gets our device.
"""

from stowplan.model.objects import Pod
from stowplan.scheduling import SchedulerCache

NOTICED_WITHIN = 0.2
"""Seconds after which another scheduler is taken to know of our allocation."""
_RETRY_SHOWS_WITHIN = 1.0  # A pod that was refused before shows no sign of a new attempt until its first write.
LONGEST_WAIT = 5.0


class OtherAllocators:
    """Make one `NOTICED_WITHIN` after the write. Pods that come later are placed in the knowledge of it."""

    def __init__(self, cache: SchedulerCache, node: str) -> None:
        self._state, self._source, self._node = cache.state, cache.state.dra, node
        pods = [*(self._state.pods[key] for key in self._source.waiting), *self._state.pods_on(node)]
        self._pods = [pod for pod in pods if pod.scheduler_name != cache.scheduler_name and self._lacks_devices(pod)]

    def busy_with(self, waited: float) -> Pod | None:
        """A pod to wait for. After `LONGEST_WAIT`, only one that kube-scheduler says it is binding to the node."""
        pods = (self._state.pods.get(pod.key) for pod in self._pods)
        for pod in filter(self._lacks_devices, filter(None, pods)):
            if pod.nominated_node == self._node and not pod.node_name:
                return pod
            unjudged = pod.scheduled is None and pod.nominated_node is None
            if waited < (LONGEST_WAIT if unjudged or pod.node_name else _RETRY_SHOWS_WITHIN):
                return pod
        return None

    def _lacks_devices(self, pod: Pod) -> bool:
        source, node = self._source, self._state.nodes.get(self._node)
        if pod.node_name not in (None, self._node) or pod.gates or pod.finished or pod.terminating or pod.placeholder:
            return False
        if any(use.claim and not use.claim.allocation for use in source.claims.uses(pod)):
            return True
        extended = source.claims.extended_claim(pod)
        return bool(source.served(pod, node)) and not (extended and extended.allocation)
