"""Plans a cluster, for the tests of the report."""

import time

from stowplan.api import ElasticService
from stowplan.groups.forecast.curves import add_day_curves
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from tests.builders import snapshot


def planned(*objects, **choices):
    """The arguments of `render` and `gather`."""
    cluster, settings = snapshot(*objects), PlanSettings(iterations=200, **choices)
    add_day_curves(cluster, (ElasticService.parse(each.raw) for each in cluster.resources_of("ElasticService")))
    return cluster, plan(cluster, settings, now=0, clock=time.monotonic), settings, 0
