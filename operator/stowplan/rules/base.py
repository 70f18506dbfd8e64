"""What a placement rule can be asked. Like a kube-scheduler plugin, a rule overrides only the hooks that it needs."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from stowplan.groups import Catalog
from stowplan.model.constraints import PodConstraints
from stowplan.model.frozen import EMPTY, Resources
from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.placement_index import PlacementIndex
from stowplan.model.refusals import Refusal
from stowplan.model.topology_counts import TopologyCounts
from stowplan.translation import ProblemBuilder

Locate = Callable[[Pod], str | None]
"""Gives each pod's node in some placement."""


class Remedy(NamedTuple):
    """A change that lifts a refusal: to the pod's `constraints` or, without any, to something outside the pod."""

    words: str
    constraints: PodConstraints | None = None
    size: float = 1.0  # 1 is dropping a whole constraint


class PlacementRule:
    """Pods of one `shape` and `variant` must be alike to every rule, since the planner judges replicas once."""

    def __init__(self, index: PlacementIndex, counts: TopologyCounts, catalog: Catalog, scheduler_checks: bool) -> None:
        self.index, self.counts, self.catalog, self.scheduler_checks = index, counts, catalog, scheduler_checks
        self.start()

    def start(self) -> None:
        """Set up the rule's own counts."""

    def tracks(self, pod: Pod) -> bool:
        """Whether `observe` and `record` keep anything about such a pod. Loading a cluster skips them if not."""
        return False

    def observe(self, old: Record | None, new: Record | None) -> Iterable[str] | None:
        """An object was added, changed or removed. Returns the nodes whose `used` that changes, if any."""

    def record(self, pod: Pod, node: str, change: int) -> None:
        """A pod came to a node (1) or left it (-1)."""

    def variant(self, pod: Pod) -> Hashable:
        """What the rule tells running pods of one shape apart by, if anything."""

    def prefilter(self, pod: Pod) -> Refusal | None:
        """What rules out every node alike."""

    def node_test(self, pod: Pod) -> NodeTest | None:
        """What the pod asks of a node, whatever runs there. The nodes that pass equal tests are cached."""

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        """Why the pods that are placed keep this one off the node. The pod itself is on no node."""

    def is_last_resort(self, pod: Pod, node: Node) -> bool:
        """Whether the pod should take this node, which accepts it, only if no other does."""
        return False

    def demand(self, pod: Pod) -> Resources:
        """The pod's size in the rule's resources. Each resource is a row of the NodeTable and of the Problem."""
        return EMPTY

    def least_demand(self, pod: Pod) -> Resources:
        """For a bound: the amounts of `demand` that are smaller for a pod that stays where it is."""
        return EMPTY

    def capacity(self, node: Node) -> Mapping[str, int]:
        """The node's size in those resources. Where several rules name a resource, the least counts."""
        return EMPTY

    def used(self, node: str) -> Mapping[str, int]:
        """The summed `demand` of the node's pods."""
        return EMPTY

    def smallest_node(self, pod: Pod) -> Mapping[str, int]:
        """The allocatable resources that an empty node needs for this pod."""
        return EMPTY

    def constrain(self, builder: ProblemBuilder) -> None:
        """State the rule to the optimizer. For a bound (`builder.task.relaxed`), state only what every plan obeys."""

    def ties(self, pod: Pod) -> Iterable[Hashable]:
        """The constraints that link this pod to pods on other nodes, so that the order of their steps matters."""
        return ()

    def stranded(self, tie: Any, before: Locate) -> Iterable[str]:
        """The keys of the moved pods whose departure leaves one of the `ties` worse off than it was `before`."""
        return ()

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        """For `explain`: what would lift a refusal, if it is one of this rule's."""
