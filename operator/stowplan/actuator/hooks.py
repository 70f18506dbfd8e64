"""The parts of the running operator that migration uses."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

from prometheus_client import CollectorRegistry

from stowplan.actuator.events import Events
from stowplan.actuator.solver_process import SolverProcess
from stowplan.groups import Catalog, PodGroup
from stowplan.kube.client import Api
from stowplan.model.objects import Pod
from stowplan.plan.plan import Plan
from stowplan.scheduling import Arrivals, SchedulerCache
from stowplan.state.cluster_state import ClusterState


@dataclass(frozen=True)
class Operator:
    """Valid for one leader session. Use it only from the event loop."""

    api: Api
    """Its writes raise FencedError once the Lease is lost."""
    cache: SchedulerCache
    arrivals: Arrivals
    events: Events
    registry: CollectorRegistry
    wake: Callable[[], None]
    """Call it after ending a reservation, so that waiting pods are looked at now."""
    is_current: Callable[[], bool]
    """Whether the informers are connected. While they are not, the state may be stale."""
    background: SolverProcess
    """A process of low priority for long solves."""
    executor: Executor | None
    """Where a long solve runs the parts of a large problem, if not on this machine. It can be pickled."""
    record_plan: Callable[[Plan, float], None]
    """Feeds the metrics with a full optimisation's cost, lower bound and seconds."""
    report_pause: Callable[[str | None], None]
    """Puts why migration is paused, if it is, into the PlacementPolicy's status."""

    @property
    def state(self) -> ClusterState:
        return self.cache.state

    @property
    def catalog(self) -> Catalog:
        return self.cache.catalog

    def requeue(self, pod: Pod) -> None:
        """Have the scheduling cycle look at the pod's group again."""
        self.cache.changes.groups.add(self.catalog.key_of(pod))
        self.wake()

    def unplaced(self) -> list[PodGroup]:
        """The gangs that found no room, each with only the pods that could be bound if there were some."""
        return [each.pod_group for each in self.arrivals.parked.values()]
