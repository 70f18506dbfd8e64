"""The ElasticService resource."""

from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from stowplan.api import base
from stowplan.api.base import Condition, Count, LabelKey, LabelSelector, Model, Name, PositiveCount, Resource, Timestamp
from stowplan.api.demand import Demand, DemandStatus

_RANGE_RULE = "minReplicas exceeds maxReplicas"


class Component(Model):
    """One kind of pod in the service."""

    model_config = base.server_rules({"!has(self.maxReplicas) || self.minReplicas <= self.maxReplicas": _RANGE_RULE})

    name: Name
    """Names the component in messages and in the status."""
    selector: LabelSelector
    """The component's pods, in the service's namespace. A pod belongs to the first component that selects it."""
    min_replicas: Count = 1
    """The fewest pods with which the service starts. It is lowered to what the component's workloads ask for."""
    max_replicas: PositiveCount | None = None
    """The most pods that are placed, not counting the surge of a rolling update. No limit by default."""
    demand: Demand | None = None
    """The CPU that one pod uses over a day. By default its request."""

    @model_validator(mode="after")
    def _range_is_ordered(self) -> Self:
        if self.max_replicas is not None and self.min_replicas > self.max_replicas:
            raise ValueError(_RANGE_RULE)
        return self


class AntiCollocation(Model):
    """Keeps the service's pods apart."""

    topology_key: LabelKey = "kubernetes.io/hostname"
    """The node label whose values are the domains, such as topology.kubernetes.io/zone."""
    max_per_domain: PositiveCount = 1
    """The most pods of the service, over all components, in one domain."""


class Topology(Model):
    """Keeps the service's pods in one domain of a node label, such as a rack or an NVLink clique."""

    required: LabelKey | None = None
    """The pods run on nodes with one value of this label, or else wait."""
    preferred: LabelKey | None = None
    """The pods start on nodes with one value of this label if they fit there, or else in few of its domains."""


class ElasticServiceSpec(Model):
    """Which pods form the service, and how they are placed."""

    components: list[Component] = Field(min_length=1, max_length=64, json_schema_extra=base.keyed_by("name"))
    """The kinds of pod that start together."""
    set_policy: Literal["Whole", "Minimum"] = "Whole"
    """Whole places all that the workloads ask for now, or none of it. Minimum places every component's minReplicas
    together, and then as many more as fit."""
    anti_collocation: AntiCollocation | None = None
    """Keeps the service's pods apart. By default they may share a node."""
    topology: Topology | None = None
    """Keeps the service's pods together, in the tightest domain that fits. By default they may be anywhere."""
    tier: Name | None = None
    """A tier of the PlacementPolicy: Silver, Gold or Platinum unless it lists others. Higher-priced tiers win when room
    is short. By default, the cheapest that the namespace may use."""
    migration: Literal["Allowed", "Never"] = "Allowed"
    """Whether running pods may be moved to other nodes."""

    @model_validator(mode="after")
    def _components_are_distinct(self) -> Self:
        base.require_unique([component.name for component in self.components], "components")
        return self


class SlaRecord(Model):
    """The service's availability in the current billing period."""

    period_start: Timestamp
    """When the billing period began."""
    accounted_until: Timestamp
    """The time up to which the figures below are counted."""
    available: bool
    """Whether the whole gang was Ready at that time."""
    downtime_seconds: float = Field(default=0, ge=0)
    """How long the service has been unavailable in this period."""
    remaining_downtime_seconds: float = Field(default=0, ge=0)
    """How much longer it may be unavailable before its tier's objective is breached."""
    availability: float = 100
    """The percentage of this period so far in which it was available."""
    breached: bool = False
    """Whether the objective is breached in this period."""
    breaches: int = 0
    """The number of periods in which the objective was breached."""


class WorkloadSize(Model):
    """How many pods one of the service's workloads had."""

    workload: str
    """Its kind and name, as in Deployment/web. For pods of no known workload, the name of their component."""
    pods: Count
    """The pods that had a node."""


class ElasticServiceStatus(Model):
    """What the operator last saw."""

    observed_generation: int | None = None
    """The generation of the spec that was seen."""
    tier: str | None = None
    """The tier in effect."""
    desired: int | None = None
    """The pods that the workloads ask for, up to maxReplicas."""
    bound: int | None = None
    """The pods that have a node."""
    waiting: int | None = None
    """The pods that wait for a node."""
    last_whole: list[WorkloadSize] | None = None
    """Under Whole, the size at which the service last ran whole. Lost pods are replaced up to it, even while a
    scale-up waits."""
    conditions: list[Condition] = Field(default=[], json_schema_extra=base.keyed_by("type"))
    """Valid: the tier is granted, no demand is capped, and no other service selects the same pods. Placed: the whole
    gang has nodes."""
    demand: list[DemandStatus] = Field(default=[], json_schema_extra=base.keyed_by("name"))
    """The demand by which each component that states one is placed."""
    sla: SlaRecord | None = None
    """Availability in the current billing period, counted from when the service was first available."""


class ElasticService(Resource):
    """Groups the pods of Deployments, StatefulSets and Jobs into a gang that starts whole or not at all."""

    plural: ClassVar[str] = "elasticservices"
    namespaced: ClassVar[bool] = True

    spec: ElasticServiceSpec
    status: ElasticServiceStatus = Field(default_factory=ElasticServiceStatus)
