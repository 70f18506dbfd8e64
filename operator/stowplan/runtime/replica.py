"""The parts of the operator that last as long as its process, whether or not it leads."""

import time

from stowplan.actuator.solver_process import SolverProcess
from stowplan.groups.adoption import AdoptionScope
from stowplan.kube.client import Api
from stowplan.kube.credentials import Credentials
from stowplan.runtime.informers import Informers
from stowplan.runtime.metrics import Metrics
from stowplan.runtime.settings import RunSettings
from stowplan.scheduling import SchedulerCache
from stowplan.scheduling.optimise import warm_up

_SOLVER_START = 20.0


class Replica:
    """`solver` places arriving pods, and `background` optimises the whole cluster."""

    def __init__(self, settings: RunSettings, api: Api, credentials: Credentials, metrics: Metrics) -> None:
        self.settings, self.api, self.metrics = settings, api, metrics
        extender = settings.binding == "extender"
        self.cache = SchedulerCache(scheduler_name=settings.scheduler_name, scheduler_checks=extender)
        self.cache.adoption = AdoptionScope(settings.adopt, credentials.namespace)
        self.informers = Informers(api, credentials, self.cache)
        self.solver = SolverProcess(warm_up, on_failure=metrics.solve_failures.labels("arrivals").inc)
        self.background = SolverProcess(warm_up, background=True, on_failure=metrics.solve_failures.labels("full").inc)
        self.solver_wanted_until = time.monotonic() + _SOLVER_START
        """Until then pods wait for the solver to start. If it takes longer it is compiling, and they go on without."""
