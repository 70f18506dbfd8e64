"""What a replica has for as long as it runs, whether or not it leads."""

from dataclasses import dataclass

from stowplan.actuator.solver_process import SolverProcess
from stowplan.kube.client import Api
from stowplan.runtime.informers import Informers
from stowplan.runtime.metrics import Metrics
from stowplan.runtime.settings import RunSettings
from stowplan.scheduling import SchedulerCache


@dataclass(frozen=True)
class Replica:
    settings: RunSettings
    api: Api
    cache: SchedulerCache
    informers: Informers
    metrics: Metrics
    solver: SolverProcess
    """For arrivals."""
    background: SolverProcess
    """For the full optimisation."""
    solver_wanted_until: float
    """Until then a solver that is still starting is waited for. Later it must be compiling, and pods go on without."""
