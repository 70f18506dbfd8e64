"""Placements that are decided, and that the informers do not show yet."""

from dataclasses import dataclass, field
from typing import NamedTuple

from stowplan.model.objects import Pod


class Reservation(NamedTuple):
    """The reservation, by its key in the cache, that an arriving pod may use. Without a `node`, the pod must wait."""

    key: str
    node: str | None
    shares: tuple[str, ...] = ()  # the keys of other reservations whose room the pod may use, since their plan says so


@dataclass(eq=False, slots=True)
class AssumedPod:
    """A pod whose node is chosen. As in kube-scheduler, its requests count there before it is bound."""

    pod: Pod
    node: str
    gang: "GangBinding"
    follows: bool = False
    """Its affinity is met only by other members, so kube-scheduler cannot pass it until they are bound."""
    shares: tuple[str, ...] = ()
    """As in `Reservation`."""
    has_claims: bool = False
    """It gets devices through ResourceClaims."""
    passed_at: float | None = None
    """When kube-scheduler was last given the node."""
    let_go_at: float = 0.0
    """When a /bind for it last ended with the pod unbound."""
    cleared: bool = False
    """kube-scheduler has called /bind for this node, so all of its filters and extenders accept it."""
    trials: int = 0
    """How often kube-scheduler has offered only its own nominated node."""
    sent: bool = False
    """A binding has been sent, so it can no longer be revoked."""
    bound: bool = False


@dataclass(eq=False, slots=True)
class GangBinding:
    """Pods of one gang that are bound together or not at all."""

    group_key: str
    made_at: float
    after: "GangBinding | None" = None
    """An earlier binding of the same gang, which must finish first."""
    assumed_pods: list[AssumedPod] = field(default_factory=list)
    dependants: list["GangBinding"] = field(default_factory=list)
    revoked: bool = False
    unbound: int = 0
    mark: str = ""
    """The annotation that its bindings write on the pods, once the first is sent."""

    @property
    def done(self) -> bool:
        return not self.unbound
