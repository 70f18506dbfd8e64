"""The PlacementPolicy resource."""

from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from typing import Annotated, ClassVar, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field, PrivateAttr, field_validator, model_validator

from stowplan.api.base import (
    Condition,
    Duration,
    DurationOrZero,
    Model,
    Name,
    PositiveCount,
    Price,
    Resource,
    keyed_by,
    require_unique,
)
from stowplan.api.demand import DemandPolicy
from stowplan.model.money import DOLLARS
from stowplan.model.objects import PriceList
from stowplan_optimizer.methods import METHODS

POLICY_NAME = "default"

Percent = Annotated[float, Field(ge=0, le=100, strict=True)]
TimeOfDay = Annotated[str, Field(pattern=r"^([01][0-9]|2[0-3]):[0-5][0-9]$")]
NamespacePattern = Annotated[str, Field(pattern=r"^[-a-z0-9*]+$", max_length=63)]
Day = Literal["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


class Tier(Model):
    """A class of service, and its service level agreement."""

    name: Name
    """What services write as their tier."""
    price: float = Field(gt=0, le=1_000_000, strict=True)
    """What the tier's pods are worth for their size, relative to other tiers'."""
    availability: Percent = 99
    """The objective: the percentage of each billing period in which a service's whole gang is Ready."""
    billing_period: Duration = "30d"
    """The time over which availability is counted."""
    service_credit: Percent = 10
    """The percentage of a period's fee that a breach of the objective forfeits."""
    namespaces: list[NamespacePattern] = Field(default=["*"], max_length=1024)
    """The namespaces that may use the tier, where * stands for any text. All by default."""

    def is_granted_to(self, namespace: str) -> bool:
        return any(fnmatchcase(namespace, pattern) for pattern in self.namespaces)


def _default_tiers() -> list[Tier]:
    return [
        Tier(name="Silver", price=1, availability=99, service_credit=10),
        Tier(name="Gold", price=2, availability=99.9, service_credit=25),
        Tier(name="Platinum", price=4, availability=99.99, service_credit=50),
    ]


class Prices(Model):
    """What nodes cost an hour. A node's annotation stowplan.dev/hourly-price comes first."""

    currency: str = Field(default=DOLLARS, pattern="^[A-Z]{3}$")
    """The ISO 4217 code of every price in the policy and in the nodes' annotations, and of every sum in a plan."""
    instance_types: dict[str, Price] = Field(default={})
    """The on-demand price of each value of the label node.kubernetes.io/instance-type."""
    spot_instance_types: dict[str, Price] = Field(default={})
    """The same for spot nodes."""
    spot_percent: float = Field(default=35, gt=0, le=100, strict=True)
    """What a spot node costs, as a percentage of the on-demand price, where no spot price is known."""
    discount: float = Field(default=0, ge=0, lt=100, strict=True)
    """The percentage taken off the on-demand list prices of Karpenter, the catalogue and --instance-types."""
    exchange_rate: float | None = Field(default=None, gt=0, le=1_000_000, strict=True)
    """What one US dollar is in the currency. Without it, list prices in dollars are used only if that is USD."""
    per_core: Price = 0.03
    """For other nodes, the price of an allocatable core."""
    per_gib: Price = Field(default=0.004, alias="perGiB")
    """For other nodes, the price of an allocatable GiB of memory."""
    per_gpu: Price = Field(default=1.0, alias="perGPU")
    """For other nodes, the price of a GPU."""

    _lists: Mapping[str, PriceList] = PrivateAttr(default={})
    _cards: Callable[[str], int] | None = PrivateAttr(default=None)

    @property
    def lists(self) -> Mapping[str, PriceList]:
        """Prices from outside the resource, which the Catalog attaches so that a policy is enough to price a node."""
        return self._lists

    def published_cards(self, node: str) -> int:
        """The GPUs that DRA drivers list for the node. The Catalog attaches those too."""
        return self._cards(node) if self._cards else 0

    def with_lists(self, lists: Mapping[str, PriceList], cards: Callable[[str], int] | None = None) -> Self:
        copy = self.model_copy()
        copy._lists, copy._cards = lists, cards
        return copy

    def rate_of(self, currency: str) -> float | None:
        """What one unit of a currency is in the policy's, if that is known. No currency means the policy's own."""
        return 1.0 if currency in ("", self.currency) else self.exchange_rate if currency == DOLLARS else None

    def at_rates(self, amounts: Mapping[str, int]) -> float:
        """The hourly cost of a node's room or a pod's requests."""
        gpus = sum(amount for name, amount in amounts.items() if name.endswith("/gpu"))
        cores, gibibytes = amounts.get("cpu", 0) / 1000, amounts.get("memory", 0) / 2**30
        return cores * self.per_core + gibibytes * self.per_gib + gpus * self.per_gpu


class Window(Model):
    """Hours in which moves may start."""

    days: list[Day] = Field(default=["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], min_length=1, max_length=7)
    """The days on which the window opens. Every day by default."""
    start: TimeOfDay
    """When it opens, as HH:MM."""
    end: TimeOfDay
    """When it closes, as HH:MM: on the next day unless that is later than the start."""


class MigrationPolicy(Model):
    """Whether, when and how fast running pods are moved."""

    mode: Literal["Disabled", "Propose", "Automatic"] = "Propose"
    """Disabled moves nothing. Propose writes MigrationPlans for a person to approve. Automatic also approves them."""
    interval: Duration = "5m"
    """The time between two searches for a plan."""
    margin: Percent = 1
    """A plan is written when its saving exceeds its move costs by this percentage of the cluster's cost."""
    min_age: DurationOrZero = "10m"
    """No pod is moved for savings from a node younger than this, or from a workload that was scaled within this time.
    0s turns that off."""
    max_parallel: PositiveCount = 5
    """The most moves under way at a time."""
    max_moves_per_hour: PositiveCount | None = None
    """The most moves started in any hour. No limit by default."""
    hours: list[Window] = Field(default=[], max_length=32)
    """When moves may start. At any time by default."""
    time_zone: str = Field(default="UTC", max_length=64)
    """The IANA time zone of the hours, such as Europe/Paris."""
    move_timeout: Duration = "10m"
    """How long a move may take, from its first try to a Ready replacement."""
    surge: bool = Field(default=True, strict=True)
    """Move the pod of a Deployment with one replica by starting its replacement first. Two copies then run for a
    moment, as in a rolling update; a Deployment with the Recreate strategy is never moved so."""
    allow: list[Literal["Scratch", "KubeSystem"]] = Field(default=[], max_length=8)
    """Pods that may move although they stay by default. Scratch: those with emptyDir volumes, whose data is lost.
    KubeSystem: those in kube-system that have no PodDisruptionBudget."""
    deletion_cost: bool = Field(default=False, strict=True)
    """Keep controller.kubernetes.io/pod-deletion-cost set on Deployments' pods, so that scaling down empties nodes."""

    @field_validator("time_zone")
    @classmethod
    def _zone_exists(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"{name!r} is not an IANA time zone") from None
        return name


class Headroom(Model):
    """The room that is left free on the nodes."""

    survive: Literal["Node", "Zone", "None"] = "Node"
    """Moves leave room for the pods of any one lost node, or of any zone. Waiting pods may use that room."""
    max_fill: float = Field(default=100, ge=1, le=100, strict=True)
    """No move or binding fills a node's CPU or memory beyond this percentage of what it has allocatable."""
    hold: bool = Field(default=True, strict=True)
    """Once Stowplan carries out plans, annotate the nodes that an autoscaler would drain into the room for a loss."""


class NodePolicy(Model):
    """Whether nodes are bought and returned, and what may be spent."""

    launch: Literal["Never", "Karpenter"] = "Never"
    """With Karpenter, plans launch nodes as NodeClaims of its NodePools, and delete the claims of nodes that they
    release. With Never, no node is bought or deleted."""
    max_hourly_cost: Price | None = None
    """No node is launched that would bring the hourly cost of all nodes, empty ones too, above this."""
    max_launches: PositiveCount = 20
    """The most nodes that one plan launches."""
    launch_timeout: Duration = "10s"
    """A NodeClaim that has no instance after this time is deleted, and the next choice is tried."""

    @property
    def launches(self) -> bool:
        return self.launch != "Never"


def _known_method(name: str) -> str:
    if name not in METHODS:
        raise ValueError(f"there is no method {name!r}; `stowplan methods` lists them")
    return name


class PlacementPolicySpec(Model):
    """The administrator's settings."""

    tiers: list[Tier] = Field(
        default_factory=_default_tiers, min_length=1, max_length=32, json_schema_extra=keyed_by("name")
    )
    """The tiers that services may use. By default Silver, Gold and Platinum, priced 1, 2 and 4, for everyone."""
    prices: Prices = Field(default_factory=Prices)
    payback: Duration = "3d"
    """A move is charged one hour of the cheapest node in use, and must earn that back within this time."""
    move_cost: Price | None = None
    """The hourly saving that makes one move worth while. If set, it is used in place of payback."""
    boot_cost: Price = 0.05
    """What starting an empty node costs, in the unit of the prices."""
    headroom: Headroom = Field(default_factory=Headroom)
    spread: Literal["Keep", "Ignore"] = "Keep"
    """Keep spreads each workload's replicas and honours its soft rules. With Ignore, those rules only break ties."""
    method: Annotated[str, AfterValidator(_known_method)] = Field("auto", json_schema_extra={"enum": [*METHODS]})
    """The optimizer's method. Where it cannot express the cluster, auto is used, and an Event says why."""
    demand: DemandPolicy = Field(default_factory=DemandPolicy)
    migration: MigrationPolicy = Field(default_factory=MigrationPolicy)
    nodes: NodePolicy = Field(default_factory=NodePolicy)
    reservation_timeout: Duration = "2m"
    """How long room is reserved for a DaemonSet's or a StatefulSet's next pod, if that pod does not come."""
    preemption: Literal["Never", "Allowed"] = "Never"
    """Whether less valuable pods, of no higher priority, may be evicted for a gang that fits in no other way."""

    @model_validator(mode="after")
    def _tiers_are_distinct(self) -> Self:
        require_unique([tier.name for tier in self.tiers], "tiers")
        return self


class PlacementPolicyStatus(Model):
    """What the operator last saw."""

    conditions: list[Condition] = Field(default=[], json_schema_extra=keyed_by("type"))
    """Active: this is the policy in effect. MigrationPaused: moves have failed in several workloads in a row."""


class PlacementPolicy(Resource):
    """Tiers, prices and the limits on moving pods, for the whole cluster. Only the one named `default` counts."""

    plural: ClassVar[str] = "placementpolicies"

    spec: PlacementPolicySpec = Field(default_factory=PlacementPolicySpec)
    status: PlacementPolicyStatus = Field(default_factory=PlacementPolicyStatus)
