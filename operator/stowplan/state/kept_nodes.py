"""The nodes that are never given back, and the pods that stay on them."""

from msgspec.structs import replace

from stowplan.model.holds import AUTOSCALER_MARKS, DO_NOT_DISRUPT, our_marks
from stowplan.model.karpenter import POOL_LABEL
from stowplan.model.objects import Node, Pod
from stowplan.model.quantity import parse_duration
from stowplan.rules.nominated import NominatedRule
from stowplan.state.cluster_state import ClusterState
from stowplan.state.node_pools import removals_allowed
from stowplan.state.pins import Ban, Pin

_CONTROL_PLANE = {f"node-role.kubernetes.io/{role}" for role in ("control-plane", "controlplane", "master", "etcd")}


class KeptNodes:
    """A marked or virtual node keeps all its pods.

    Any other keeps one, so that no plan empties it and counts that as a saving. The rest may still make room.
    """

    def __init__(self, state: ClusterState, now: float, *, ignore_marks: bool) -> None:
        self._state, self._now, self._ignore_marks = state, now, ignore_marks
        self._pins: dict[str, Pin | None] = {}
        self._keepers: dict[str, str | None] = {}

    def why_keep(self, node: Node) -> Pin | None:
        """Why the node may not be given back, even if it is empty."""
        if node.key not in self._pins:
            self._pins[node.key] = self._find_pin(node)
        return self._pins[node.key]

    def keeps_arrivals(self, node: Node) -> bool:
        """Whether a pod that comes to the node may not leave it again."""
        return (pin := self.why_keep(node)) is not None and self._keeper(node, pin) is None

    def pin_on(self, pod: Pod, node: Node) -> Pin | None:
        if (pin := self.why_keep(node)) is None or (keeper := self._keeper(node, pin)) is None:
            return pin
        return replace(pin, text=f"{pin.text}, so emptying it saves nothing") if keeper == pod.key else None

    def _keeper(self, node: Node, pin: Pin) -> str | None:
        """The one pod that stays, or None if all do: one with a claim if there is any, and of those the smallest."""
        if node.key not in self._keepers:
            there = self._state.workload_pods_on(node.key) if pin.ban is Ban.NODE_KEPT else []
            own = [(not pod.claims, pod.requests.get("cpu", 0), pod.key) for pod in there if pod.node_name == node.key]
            self._keepers[node.key] = min(own)[-1] if own else None
        return self._keepers[node.key]

    def _find_pin(self, node: Node) -> Pin | None:
        if not self._ignore_marks and (mark := _mark_on(node)):
            return mark
        if node.virtual:
            return Pin(Ban.VIRTUAL_NODE, "the node is serverless or virtual")
        if not _CONTROL_PLANE.isdisjoint(node.labels):
            return Pin(Ban.NODE_KEPT, "the node is part of the control plane")
        if volume := self._state.local_volumes.bound_on(node):
            return Pin(Ban.NODE_KEPT, f"the node holds the local volume {volume}", "move that data elsewhere", volume)
        if nominees := self._state.rule(NominatedRule).waiting_for(node.key):
            return Pin(Ban.NODE_KEPT, f"the pod {nominees[0].key} is nominated to the node", "wait until it is bound")
        return self._held_by_pool(node) if self._state.catalog.policy.nodes.launches else None

    def _held_by_pool(self, node: Node) -> Pin | None:
        if (pool := self._state.objects.node_pools.get(node.labels.get(POOL_LABEL, ""))) is None:
            return None
        if pool.static:
            return Pin(Ban.NODE_KEPT, f"the NodePool {pool.key} has a fixed number of nodes")
        if not removals_allowed(pool, 1, self._now):
            text = f"the budgets of the NodePool {pool.key} allow no disruption now"
            return Pin(Ban.NODE_KEPT, text, "let them allow the reason Empty", pool.key)
        # Karpenter would keep the node for such a pod, but not once we have deleted its claim.
        for pod in self._state.pods_on(node.key):
            if pod.daemon and not pod.terminating and protects(pod, DO_NOT_DISRUPT, self._now):
                text = f"the daemon {pod.key} is annotated {DO_NOT_DISRUPT}"
                return Pin(Ban.NODE_KEPT, text, "remove that annotation", DO_NOT_DISRUPT)
        return None


def protects(pod: Pod, mark: str, now: float) -> bool:
    """Whoever wrote a value that we cannot read still meant to protect the pod."""
    if (value := pod.annotations.get(mark)) is None or value.lower() == "false":
        return False
    duration = parse_duration(value)
    return duration is None or pod.started is None or now < pod.started + duration


def _mark_on(node: Node) -> Pin | None:
    """The mark that forbids emptying this node or giving it back. Our own are meant only for autoscalers."""
    for mark in AUTOSCALER_MARKS:
        if node.annotations.get(mark, "false").lower() != "false" and mark not in our_marks(node.annotations):
            return Pin(Ban.NODE_MARKED, f"the node is annotated {mark}", "remove that annotation", mark)
    return None
