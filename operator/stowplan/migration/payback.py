"""How long a saving is expected to last, and so how soon the moves for it have to pay.

It ends when the cluster grows into the room that was freed. The recent past stands for the near future: a pool that
has grown by n nodes within the last t hours is expected to want its nth freed node back within t hours.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from stowplan.api import PlacementPolicySpec, seconds
from stowplan.groups.prices import move_cost, node_price
from stowplan.model.objects import Node, Pod
from stowplan.model.snapshot import Snapshot

_POOL_LABELS = (
    "karpenter.sh/nodepool",
    "eks.amazonaws.com/nodegroup",
    "cloud.google.com/gke-nodepool",
    "kubernetes.azure.com/agentpool",
)
_FIRST_NODES_WITHIN = 600  # seconds of a pool's oldest node: these set the pool up, and show no growth
_SHARE = 0.5  # of the time that a saving is expected to last. Moves that only break even are not worth making.
_SHORTEST = 9000  # seconds. A node with one or two pods is always worth emptying.


class GoneNode(NamedTuple):
    pool: Hashable
    created: float
    last_seen: float


class NodeHistory:
    """The nodes that have gone. A new leader knows of none, and judges by the ages of those that are there."""

    def __init__(self) -> None:
        self._nodes: dict[str, Node] = {}
        self._seen_at = 0.0
        self.gone: tuple[GoneNode, ...] = ()

    def observe(self, nodes: Mapping[str, Node], policy: PlacementPolicySpec, now: float) -> None:
        left = (node for name, node in self._nodes.items() if name not in nodes or nodes[name].uid != node.uid)
        news = (GoneNode(_pool(node), node.created, self._seen_at) for node in left if node.created is not None)
        oldest = now - seconds(policy.payback) / _SHARE
        self.gone = tuple(each for each in (*self.gone, *news) if each.last_seen > oldest)
        self._nodes, self._seen_at = dict(nodes), now


class Payback(NamedTuple):
    seconds: float
    move_cost: float | None = None  # None where the policy's own holds


def expected_payback(snapshot: Snapshot, policy: PlacementPolicySpec, gone: Iterable[GoneNode], now: float) -> Payback:
    """The policy's `payback` or less: the mean over the nodes that the free room would let a plan remove."""
    longest = seconds(policy.payback)
    pools: dict[Hashable, list[Node]] = defaultdict(list)
    changes: dict[Hashable, list[tuple[float, int]]] = defaultdict(list)
    for node in snapshot.nodes.values():
        pools[pool := _pool(node)].append(node)
        changes[pool] += [] if node.created is None else [(node.created, 1)]
    for each in gone:
        changes[each.pool] += [(each.created, 1), (max(each.created, each.last_seen) + 1, -1)]
    times = {pool: [_SHARE * time for time in _times_to_grow(changes[pool], now)] for pool in pools}
    if policy.move_cost is not None or not any(own and own[0] < longest for own in times.values()):
        return Payback(longest)
    pods: dict[str | None, list[Pod]] = defaultdict(list)
    for pod in snapshot.pods.values():
        if not (pod.finished or pod.terminating):
            pods[pod.node_name].append(pod)
    in_use = {name for name in snapshot.nodes if any(not pod.daemon for pod in pods[name])}
    used = {pool: own for pool, nodes in pools.items() if (own := [node for node in nodes if node.name in in_use])}
    spare = {pool: _spare_nodes(nodes, pods) for pool, nodes in used.items()}
    least = 0 if any(spare.values()) else 1  # A full pool may still trade a node for a cheaper one.
    lasting = [
        min(longest, times[pool][rank]) if rank < len(times[pool]) else longest
        for pool, count in spare.items()
        for rank in range(max(least, count))
    ]
    if not lasting or (expected := max(_SHORTEST, round(fmean(lasting)))) >= longest:
        return Payback(longest)
    prices = (node_price(snapshot.nodes[name], policy) for name in in_use)
    return Payback(expected, move_cost(policy.model_copy(update={"payback": f"{expected}s"}), prices))


def _pool(node: Node) -> Hashable:
    """Growth in one pool says nothing of the room in another."""
    has_gpus = any(amount and name.endswith("/gpu") for name, amount in node.allocatable.items())
    return has_gpus, *(node.labels.get(key) for key in _POOL_LABELS)


def _times_to_grow(changes: Sequence[tuple[float, int]], now: float) -> list[float]:
    """How far back one must look to see the pool grow by one node, by two, and so on. Empty if it never grew.

    A node that comes and goes ten times is growth by one.
    """
    added = [at for at, change in changes if change > 0]
    if not added or max(added) - min(added) <= _FIRST_NODES_WITHIN:
        return []
    times, growth = list[float](), 0
    for at, change in sorted(changes, reverse=True):
        growth = max(0, growth + change)
        if growth > len(times):
            times.append(max(0, now - at))
    return times


def _spare_nodes(nodes: Sequence[Node], pods: Mapping[str | None, list[Pod]]) -> int:
    """How many average nodes their free room amounts to, in the scarcest resource."""
    room, used = Counter[str](), Counter[str]()
    for node in nodes:
        room.update(node.allocatable)
        for pod in pods[node.name]:
            used.update(pod.requests)
    fill = max((used[name] / amount for name, amount in room.items() if amount), default=1.0)
    return max(0, int(len(nodes) * (1 - fill)))
