"""The search against a real solver process, which keeps its own copy of the cluster."""

import asyncio
import os
from types import SimpleNamespace

from stowplan.actuator.solver_process import SolverProcess
from stowplan.migration.headroom_holds import HeadroomHolds
from stowplan.migration.metrics import MigrationMetrics
from stowplan.migration.search import Search
from stowplan.model.parse import parse_pod
from stowplan.scheduling import SchedulerCache
from tests.builders import node, pod, snapshot


def test_each_search_sees_the_cluster_as_it_is_even_if_the_solver_was_replaced():
    cache, worker, costs = (
        SchedulerCache(scheduler_name="stowplan", scheduler_checks=False),
        SolverProcess(os.getpid),
        [],
    )
    for record in snapshot([node(name, price=1) for name in "abc"]).records():
        cache.put(record)
    operator = SimpleNamespace(
        cache=cache,
        state=cache.state,
        catalog=cache.catalog,
        background=worker,
        executor=None,
        record_plan=lambda plan, _: costs.append(plan.outlook.cost),
    )
    search = Search(operator, SimpleNamespace(ended={}), MigrationMetrics({}), HeadroomHolds(operator, None))

    async def fill_the_nodes():
        for name in "abc":
            cache.put(parse_pod(pod(name, name, cpu=4)))
            await search._look(frozenset())
            if name == "b":
                worker.stop()

    try:
        asyncio.run(fill_the_nodes())
    finally:
        worker.stop()
    assert costs == [1, 2, 3]
