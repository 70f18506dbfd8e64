"""The pods that come with a new node."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from msgspec.structs import replace

from stowplan.model.frozen import share
from stowplan.model.objects import Node, Pod
from stowplan.model.selectors import NodeFilter, NodeSelector
from stowplan.model.snapshot import Snapshot


def waiting(pod: Pod, name: str | None = None) -> Pod:
    """The pending pod that its controller would create in its place."""
    name = name or pod.name
    fresh = {"node_name": None, "phase": "Pending", "ready": False, "started": None, "deleted": None, "scheduled": None}
    return replace(pod, key=f"{pod.namespace}/{name}", name=name, uid="", nominated_node=None, **fresh)


def runs_on(daemon: Pod, node: Node) -> bool:
    return (wanted := daemon.constraints.nodes).selects(node.name, node.labels) and not wanted.barring(node.taints)


def with_affinity(pod: Pod, affinity: NodeSelector | None) -> Pod:
    return replace(pod, constraints=replace(pod.constraints, nodes=replace(pod.constraints.nodes, affinity=affinity)))


def daemons_of(snapshot: Snapshot) -> Iterator[Pod]:
    """A model of each pod that comes with a node: every DaemonSet's, and the mirror pods that most nodes have."""
    templates = [each.template for each in snapshot.workloads.values() if each.kind == "DaemonSet" and not each.deleted]
    found = {(pod.namespace, pod.name): pod for pod in templates}
    asked: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    mirrors: dict[tuple[str, str], list[Pod]] = {}
    for pod in snapshot.pods.values():
        node = snapshot.nodes.get(pod.node_name or "")
        if pod.mirror and node and not NodeFilter().barring(node.taints):
            mirrors.setdefault((pod.namespace, pod.name.removesuffix(node.name)), []).append(pod)
        elif pod.daemon and pod.owner and not pod.mirror and not pod.finished:
            # Its controller has overwritten the template's node affinity with the name of one node.
            found.setdefault((pod.namespace, pod.owner.name), with_affinity(pod, None))
            asked[pod.namespace, pod.owner.name] |= Counter(pod.requests)
    for key, pod in found.items():
        # Webhooks, LimitRanges and autoscalers change what a template asks for, so its largest real pod counts.
        requests = share(dict(asked[key])) if key in asked else pod.requests
        yield replace(pod, constraints=replace(pod.constraints, requests=requests))
    yield from (pods[0] for pods in mirrors.values() if len(pods) > max(1, len(snapshot.nodes) / 2))
