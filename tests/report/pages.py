"""Plans a cluster, for the tests of the report."""

import functools
import time

from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from stowplan.whatif.what_if import WhatIf, WhatIfCluster
from tests.builders import snapshot
from tests.planning.replay import tight


def planned(*objects, safe=False, **choices):
    """The arguments of `render` and `gather`."""
    whole = snapshot(*objects)
    cluster, settings = (
        WhatIfCluster(whole if safe else tight(whole), WhatIf()),
        PlanSettings(iterations=200, **choices),
    )
    return cluster, cluster.plan(functools.partial(plan, now=0, clock=time.monotonic), settings, 0), settings, 0
