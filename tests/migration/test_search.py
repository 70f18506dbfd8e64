"""The search against a real solver process, which keeps its own copy of the cluster."""

import asyncio
import os
from types import SimpleNamespace

import pytest

from stowplan.actuator.solver_process import SolverProcess
from stowplan.migration.headroom_holds import HeadroomHolds
from stowplan.migration.metrics import MigrationMetrics
from stowplan.migration.search import Search
from stowplan.model.parse import parse_pod
from stowplan.runtime.metrics import Metrics
from stowplan.scheduling import SchedulerCache
from tests.builders import node, pod, resource, snapshot
from tests.planning.replay import policy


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


def test_the_operator_counts_the_methods_and_says_when_the_policys_is_refused():
    cache, metrics, events = SchedulerCache(scheduler_name="default-scheduler", scheduler_checks=False), Metrics(), []
    first_fit = resource("stowplan.dev/v1alpha1", "PlacementPolicy", "default", None, spec={"method": "first-fit"})
    nodes = [node(name, price=price) for price, name in enumerate("abcd", 1)]
    for record in snapshot(nodes, [pod(name, name) for name in "abcd"], first_fit).records():
        cache.put(record)

    async def call(function, *arguments, timeout):
        return function(*arguments)

    operator = SimpleNamespace(
        cache=cache,
        state=cache.state,
        catalog=cache.catalog,
        background=SimpleNamespace(call=call),
        executor=None,
        record_plan=metrics.record_plan,
        events=SimpleNamespace(record=lambda subject, *text, **_: events.append((subject["kind"], *text))),
    )
    search = Search(operator, SimpleNamespace(ended={}), MigrationMetrics({}), HeadroomHolds(operator, None))
    search._saves_more = lambda *_: False
    asyncio.run(search._look(frozenset()))
    assert events[0][:2] == ("PlacementPolicy", "MethodRefused")
    assert "first-fit cannot express this cluster, which has nodes that differ in price" in events[0][2]
    counted = next(each for each in metrics.registry.collect() if each.name == "stowplan_solves").samples
    assert [(each.labels["cycle"], all(each.labels.values())) for each in counted if each.value] == [("full", True)]


@pytest.mark.parametrize(("ended_meanwhile", "proposed"), [({}, 1), ({"uid": None}, 0)])
def test_a_search_that_outlasts_a_plan_does_not_propose_its_steps_again(ended_meanwhile, proposed):
    cache, created = SchedulerCache(scheduler_name="default-scheduler", scheduler_checks=False), []
    scattered = [[node(name, price=1), pod(name, name)] for name in "ab"]
    for record in snapshot(scattered, policy(migration={"minAge": "0s"})).records():
        cache.put(record)

    async def call(function, *arguments, timeout):
        store.ended |= ended_meanwhile
        return function(*arguments)

    async def create(body):
        created.append(body)

    store = SimpleNamespace(open={}, ended={}, create=create)
    operator = SimpleNamespace(
        cache=cache,
        state=cache.state,
        catalog=cache.catalog,
        background=SimpleNamespace(call=call),
        executor=None,
        record_plan=lambda *_: None,
        events=SimpleNamespace(record=lambda *_: None),
    )
    asyncio.run(Search(operator, store, MigrationMetrics({}), HeadroomHolds(operator, None))._look(frozenset()))
    assert len(created) == proposed
