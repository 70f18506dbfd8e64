"""A set as placement sees it: which of its pods run, which must be bound together, and which have to wait."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from stowplan.api import AntiCollocation
from stowplan.model.constraints import HOSTNAME
from stowplan.model.objects import Node, Pod


@dataclass(frozen=True, slots=True)
class Hold:
    """Why a pod may not be bound, however much room there is. So no autoscaler should add a node for it.

    A message holds no count, since a scheduler retries a pod whenever its message changes.
    """

    reason: str
    message: str


@dataclass(frozen=True, slots=True)
class PodGroup:
    """The key is `Kind/namespace/name`, where the kind is ElasticService, PodGroup or, for a set of one, Pod."""

    key: str
    required: tuple[Pod, ...] = ()
    """Waiting pods that are bound together or not at all."""
    future: tuple[Pod, ...] = ()
    """Stand-ins for pods that a workload creates only after `required` run. They must fit beside `required`."""
    extras: tuple[Pod, ...] = ()
    """Waiting pods that are each bound if they fit: after `required`, or regardless once the set has `started`."""
    held: Mapping[str, Hold] = field(default_factory=dict)
    """The other waiting pods, by key."""
    bound: tuple[Pod, ...] = ()
    """The pods that have a node and are neither finished nor terminating."""
    spare: tuple[Pod, ...] = ()
    """Those of `bound` without which the set would still be whole."""
    terminating: tuple[Pod, ...] = ()
    outgoing: tuple[Pod, ...] = ()
    """Those of `bound` that a rolling update will remove once one of `extras` runs."""
    desired: int = 1
    """How many pods its workloads ask for, up to the maximum."""
    whole: bool = False
    """Whether every pod that the set needs has a node."""
    available: bool = False
    """Whether every pod that the set needs is Ready, allowing for a rolling update."""
    anti_collocation: AntiCollocation | None = None
    movable: bool = True
    price: float = 1.0
    """Its tier's price. `Catalog.value` gives each pod's worth."""
    penalty: float = 0.0
    """The service credit that is lost, beside its pods' value, if the set is not whole."""

    @property
    def title(self) -> str:
        """As in `ElasticService shop/web`."""
        return self.key.replace("/", " ", 1)

    @property
    def started(self) -> bool:
        return bool(self.bound)

    def domain_of(self, node: Node) -> str | None:
        """The node's anti-collocation domain. A node without one is closed to a set with anti-collocation."""
        key = self.anti_collocation.topology_key if self.anti_collocation else HOSTNAME
        return node.name if key == HOSTNAME else node.labels.get(key)

    def crowding(self, nodes: Mapping[str, Node], *, count_outgoing: bool = True) -> Counter[str | None]:
        """How many of its pods each domain holds.

        A rolling update with a pod in every domain could never begin. So an extra that fits nowhere else is tried
        again without counting the outgoing pods.
        """
        ignored = set() if count_outgoing else {pod.key for pod in self.outgoing}
        pods = (pod for pod in (*self.bound, *self.terminating) if pod.key not in ignored)
        return Counter(self.domain_of(node) for pod in pods if (node := nodes.get(pod.node_name or "")))
