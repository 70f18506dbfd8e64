"""A `Script` is a simulation's input: node pools, and timed events. Scenario files and traces are converted to it.

Times are seconds from the start.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

from stowplan.api import AntiCollocation, PlacementPolicySpec, Tier
from stowplan.model.frozen import Resources
from stowplan.model.objects import Pod, Record, Workload
from stowplan.model.parse import parse_object
from stowplan.simulation.scenario import NodeFailure, Pace

SCHEDULER = "stowplan"
NAMESPACE = "default"
POOL = "stowplan.dev/pool"


@dataclass(frozen=True)
class Pool:
    """A node pool: identical nodes, which the autoscaler adds and removes."""

    name: str
    allocatable: Resources
    price: float | None = None
    minimum: int = 0
    maximum: int = 100_000
    zones: int = 1

    def holds(self, pod: Pod) -> bool:
        fits = all(amount <= self.allocatable.get(name, 0) for name, amount in pod.requests.items())
        return fits and pod.constraints.nodes.selector.matches({POOL: self.name})


@dataclass(frozen=True, eq=False)
class SimulatedGroup:
    """A pod group, with the ElasticService or PodGroup that declares it. Only one with a tier has an SLA."""

    resource: Record
    anti_collocation: AntiCollocation | None = None
    tier: Tier | None = None


@dataclass(frozen=True, eq=False)
class App:
    """Identical pods: the replicas of one component, one run of a job, or a trace's pods of one app and size."""

    template: Pod
    workload: Workload | None = None
    group: SimulatedGroup | None = None
    minimum: int | None = None  # how many of these pods its pod group needs; by default, all replicas
    usage: tuple[int, ...] | None = None  # the millicores that a pod really uses in each hour; by default, its request
    movable: bool = True
    batch: bool = False  # whether a pod starts its work again if it loses its node


@dataclass(frozen=True, slots=True)
class Scale:
    at: float
    app: App
    replicas: int


@dataclass(frozen=True, slots=True)
class Start:
    """Creates `count` pods that run for `seconds`. The scheduler is told `expected` as their duration."""

    at: float
    app: App
    count: int
    seconds: float
    expected: float | None


Event = Scale | Start | NodeFailure


@dataclass(frozen=True)
class Script:
    epoch: float  # the start, in seconds since 1970
    duration: float
    pools: list[Pool]
    events: list[Event]
    policy: PlacementPolicySpec
    pace: Pace
    resources: list[Record]
    seed: int


def record(api_version: str, kind: str, name: str, spec: Mapping[str, Any]) -> Record:
    """An object as the operator would read it from the API server."""
    metadata = {"name": name, "namespace": NAMESPACE}
    return cast(Record, parse_object({"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": spec}))


def pod_template(
    app: str, requests: Mapping[str, object], pool: str | None, annotations: Mapping[str, str] | None = None
) -> dict[str, Any]:
    return {
        "metadata": {"labels": {"app": app}, "annotations": annotations or {}},
        "spec": {
            "schedulerName": SCHEDULER,
            "nodeSelector": {POOL: pool} if pool else {},
            "containers": [{"name": "app", "resources": {"requests": requests}}],
        },
    }


def workload(kind: str, name: str, template: Mapping[str, Any]) -> Workload:
    """A ReplicaSet or a Job."""
    spec = {"selector": {"matchLabels": template["metadata"]["labels"]}, "template": template}
    return cast(Workload, record("batch/v1" if kind == "Job" else "apps/v1", kind, name, spec))
