"""Plans a cluster, for the tests of the report."""

import time

from stowplan.planner.cycle import plan
from stowplan.planner.settings import Settings
from tests.builders import snapshot


def planned(*objects, **choices):
    """The arguments of `render` and `gather`."""
    cluster, settings = snapshot(*objects), Settings(iterations=200, **choices)
    return cluster, plan(cluster, settings, now=0, clock=time.monotonic), settings, 0
