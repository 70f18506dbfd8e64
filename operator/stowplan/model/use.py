"""What pods really use, the objects that report it, and those that restrict a change of requests.

Amounts are millicores and bytes. A workload is named as `Kind/namespace/name`.
"""

from typing import NamedTuple

from stowplan.model.frozen import EMPTY, Resources, Value
from stowplan.model.objects import Record

PROMETHEUS, VPA, POD_METRICS = "Prometheus", "VerticalPodAutoscaler", "PodMetrics"
SOURCES = (PROMETHEUS, VPA, POD_METRICS)  # the best first
ByContainer = tuple[tuple[str, Resources], ...]


class Load(NamedTuple):
    """`cpu` is one level, or a value for each hour from midnight UTC. `memory` is the peak."""

    cpu: tuple[int, ...] = (0,)
    memory: int = 0


class ContainerUse(Value, frozen=True):
    """As in a Load, but None where it was not measured."""

    name: str
    cpu: tuple[int, ...] | None = None
    memory: int | None = None
    oom_killed: bool = False


class WorkloadUse(Record, frozen=True):
    """What the pods of one workload use. Its key names the workload."""

    source: str
    containers: tuple[ContainerUse, ...]
    long_history: bool  # whether it is enough to lower a request by
    highest: Load  # of any one pod, and so what a new pod counts
    lowest: Load
    pods: dict[str, Load | None]  # by key, each with its own reading if the source has one


class PodMetrics(Record, frozen=True):
    """One reading of the pod with the same key."""

    containers: tuple[ContainerUse, ...]


class VerticalAutoscaler(Record, frozen=True):
    workload: str
    target: ByContainer = ()
    uncapped: ByContainer = ()  # the target before the autoscaler's own minAllowed and maxAllowed
    applies: bool = True  # whether it sets the pods' requests itself
    low_confidence: bool = False
    created: float | None = None


class HorizontalAutoscaler(Record, frozen=True):
    workload: str
    scales_on: frozenset[tuple[str, str]] = frozenset()  # resources, each with its container or "" for all


class Bounds(Value, frozen=True):
    """One entry of a LimitRange. `ratio` is maxLimitRequestRatio, in thousandths."""

    per_pod: bool
    least: Resources = EMPTY
    most: Resources = EMPTY
    ratio: Resources = EMPTY
    default: Resources = EMPTY  # the limits that a new container gets if it has none


class LimitRange(Record, frozen=True):
    namespace: str
    bounds: tuple[Bounds, ...]
