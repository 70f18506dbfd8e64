"""A pod's scheduling constraints: requests, node and pod affinity, topology spread and host ports."""

import msgspec

from stowplan.model.devices import DeviceRequest
from stowplan.model.frozen import EMPTY, Resources, Value
from stowplan.model.selectors import NodeFilter, NodeTerm, Selector

UNREACHED_DOMAINS = 1_000_000  # as minDomains, it makes a spread constraint's maxSkew a cap on every domain
HOSTNAME = "kubernetes.io/hostname"
ZONE = "topology.kubernetes.io/zone"
ANY_NODE = NodeFilter()


def domain_word(key: str) -> str:
    return {HOSTNAME: "node", ZONE: "zone"}.get(key, key)


class PodTerm(Value, frozen=True):
    """Which pods an affinity term is about, and the node label whose equal values make one domain.

    The pod's own namespace and its `matchLabelKeys` are already filled in, so equal terms match the same pods.
    """

    selector: Selector
    topology_key: str
    namespaces: frozenset[str]
    namespace_selector: Selector | None = None

    @property
    def scope(self) -> frozenset[str] | None:
        """The namespaces that it can match, or None if that depends on their labels."""
        return self.namespaces if self.namespace_selector is None else None


class SpreadScope(Value, frozen=True):
    """The nodes that a spread constraint counts: those with all of `keys` that pass `nodes`, the inclusion policies."""

    keys: frozenset[str]
    nodes: NodeFilter


class Spread(Value, frozen=True):
    """A topology spread constraint. It counts the pods of `term` that are not terminating, on the nodes of `scope`."""

    term: PodTerm
    scope: SpreadScope
    max_skew: int = 1
    min_domains: int = 1


class HostPort(Value, frozen=True):
    port: int
    protocol: str = "TCP"
    address: str = "0.0.0.0"

    def clashes(self, other: "HostPort") -> bool:
        return (self.port, self.protocol) == (other.port, other.protocol) and (
            self.address == other.address or "0.0.0.0" in (self.address, other.address)
        )

    def __str__(self) -> str:
        return f"{self.port}/{self.protocol}"


class PodClaim(Value, frozen=True):
    """An entry of `spec.resourceClaims`. It names a ResourceClaim or a ResourceClaimTemplate."""

    name: str
    claim: str = ""
    template: str = ""


class Preferences(Value, frozen=True):
    """Soft constraints, with their weights. A pod term's weight is negative for anti-affinity."""

    nodes: tuple[tuple[int, NodeTerm], ...] = ()
    pods: tuple[tuple[int, PodTerm], ...] = ()
    spread: tuple[Spread, ...] = ()


class Sizing(Value, frozen=True):
    """What a change of a pod's requests has to respect."""

    limits: tuple[tuple[str, Resources], ...] = ()  # of the containers and sidecars that have any
    sidecars: tuple[str, ...] = ()  # the init containers that keep running
    init: tuple[tuple[Resources, Resources], ...] = ()  # the requests and limits of the other init containers
    init_order: tuple[str, ...] = ()  # the names of both kinds


class PodConstraints(msgspec.Struct, frozen=True, cache_hash=True, weakref=True):
    """The part of a pod's spec that decides where it can go. Replicas share one.

    `requests` are effective requests in the scheduler's units (millicores, bytes, counts), and include `pods: 1`.
    `unmodelled` names the hard constraints that only kube-scheduler can check, and `foreign` those of other schedulers,
    which nothing here checks. `containers` has each one's own requests, by name.
    """

    requests: Resources = EMPTY
    nodes: NodeFilter = ANY_NODE
    affinity: tuple[PodTerm, ...] = ()
    anti_affinity: tuple[PodTerm, ...] = ()
    spread: tuple[Spread, ...] = ()
    ports: tuple[HostPort, ...] = ()
    preferences: Preferences | None = None
    operating_system: str = ""
    unmodelled: tuple[str, ...] = ()
    foreign: tuple[str, ...] = ()
    device_claims: tuple[PodClaim, ...] = ()
    shares: tuple[DeviceRequest, ...] = ()  # of GPUs, which another scheduler hands out
    containers: tuple[tuple[str, Resources], ...] = ()
    inline_disks: tuple[tuple[str, str], ...] = ()  # the CSI driver and identity of each disk named in the pod itself
    sizing: Sizing = Sizing()
    memory_limit: int = 0  # of the containers that have one. It is only reported.

    @property
    def needs_set_up(self) -> bool:
        """Whether kube-scheduler prepares something for the pod that it takes back if the binding fails."""
        return bool(self.unmodelled or self.device_claims)
