"""What has been decided, and is not yet shown by the watch."""

from dataclasses import dataclass, field
from typing import NamedTuple

from stowplan.model.objects import Pod


class Reservation(NamedTuple):
    """Room that the cache holds under `key`, for a pod that has now come. Without a `node`, that pod must wait."""

    key: str
    node: str | None


@dataclass(eq=False, slots=True)
class AssumedPod:
    """A node for one pod. The room is counted as taken from now on."""

    pod: Pod
    node: str
    gang: "GangBinding"
    follows: bool = False
    """Its affinity is met only by other members, so kube-scheduler cannot pass it until they are bound."""
    passed_at: float | None = None
    """When kube-scheduler was last given the node."""
    let_go_at: float = 0.0
    """When a /bind for it last ended with the pod unbound."""
    trials: int = 0
    """How often kube-scheduler has offered only its own nominated node."""
    sent: bool = False
    """A binding has been sent, so the promise can no longer be taken back."""
    bound: bool = False


@dataclass(eq=False, slots=True)
class GangBinding:
    """Pods of one set that are bound together or not at all."""

    group_key: str
    made_at: float
    after: "GangBinding | None" = None
    """An earlier admission of the set, without which this one makes no sense."""
    assumed_pods: list[AssumedPod] = field(default_factory=list)
    dependants: list["GangBinding"] = field(default_factory=list)
    revoked: bool = False
    unbound: int = 0
    mark: str = ""
    """What its bindings write on the pods, once the first is sent."""

    @property
    def done(self) -> bool:
        return not self.unbound
