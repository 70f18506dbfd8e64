"""A MigrationPlan's Execution on a cluster in memory, with no API server."""

import asyncio
from types import SimpleNamespace

from stowplan.api import MigrationPlan
from stowplan.migration.execution import Execution
from stowplan.migration.limits import MoveLog
from stowplan.migration.metrics import MigrationMetrics
from stowplan.scheduling import SchedulerCache
from tests import builders as b
from tests.planning.replay import tight


def execution_of(cluster, steps, *, approved=False, safe=False, **status):
    cache = SchedulerCache(scheduler_name="default-scheduler", scheduler_checks=False)
    for record in (cluster if safe else tight(cluster)).records():
        cache.put(record)
    operator = SimpleNamespace(
        cache=cache, state=cache.state, catalog=cache.catalog, wake=lambda: None, requeue=lambda pod: None
    )
    spec = {"steps": steps, "approved": approved}
    plan = MigrationPlan.parse(b.resource("stowplan.dev/v1alpha1", "MigrationPlan", "plan", spec=spec, status=status))
    return Execution(operator, plan, MoveLog(), MigrationMetrics({})), cache


def advanced(execution):
    """Its phase and message after a round. No request is sent, since no step is ever saved."""
    asyncio.run(execution.advance(has_turn=True))
    return execution.phase, execution.message
