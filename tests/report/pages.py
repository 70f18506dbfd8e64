"""Plans a cluster, for the tests of the report."""

import time

from stowplan.planner.cycle import plan
from stowplan.planner.settings import Settings
from stowplan.services.forecast.curves import add_day_curves
from stowplan.services.resources import ElasticService
from tests.builders import snapshot


def planned(*objects, **choices):
    """The arguments of `render` and `gather`."""
    cluster, settings = snapshot(*objects), Settings(iterations=200, **choices)
    add_day_curves(cluster, (ElasticService.parse(each.raw) for each in cluster.resources_of("ElasticService")))
    return cluster, plan(cluster, settings, now=0, clock=time.monotonic), settings, 0
