"""What a replica has for as long as it runs, whether or not it leads."""

from dataclasses import dataclass

from stowplan.actuator.worker import Worker
from stowplan.cluster.api import Api
from stowplan.planner.arrivals import Ledger
from stowplan.runtime.feed import Feed
from stowplan.runtime.metrics import Metrics
from stowplan.runtime.settings import Settings


@dataclass(frozen=True)
class Replica:
    settings: Settings
    api: Api
    ledger: Ledger
    feed: Feed
    metrics: Metrics
    solver: Worker
    """For arrivals."""
    background: Worker
    """For the full optimisation."""
    solver_wanted_until: float
    """Until then a solver that is still starting is waited for. Later it must be compiling, and pods go on without."""
