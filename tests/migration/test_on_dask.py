"""A cluster's full optimisation with its parts on real Dask workers, from the operator and from the command line."""

import asyncio
import json
import logging
import os

import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

from stowplan.actuator.solver_process import SolverProcess
from stowplan.cli import main
from stowplan.migration import proposals, shipping
from stowplan.state.cluster_state import ClusterState
from stowplan_optimizer.parts import DaskExecutor
from tests import builders as b
from tests.planning.replay import policy

# The nodes hold 32 and 33 pods, and differ so that no quick proof makes the parts needless. 80 + 49 of them suffice.
NODES = [b.node(f"n{i}", cpu=(97, 101)[i % 2], price=1) for i in range(160)]
PODS = [b.pod(f"p{i}", f"n{i % 160}", cpu=3, app=f"app{i % 7}", schedulerName="stowplan") for i in range(4200)]


@pytest.fixture(scope="module")
def dask():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        yield client


def parts_solved(dask):
    return sum(dask.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_the_operators_search(dask):
    request = proposals.SearchRequest("stowplan", 0, iterations=50, executor=DaskExecutor(dask.scheduler.address))
    before, worker = parts_solved(dask), SolverProcess(os.getpid)

    async def search():
        shipment = await shipping.Sender(ClusterState(b.snapshot(NODES, PODS, policy(moveCost=0.01)))).ship({})
        return await worker.call(proposals.find_in_shipped, shipment, request, timeout=300)

    try:
        found = asyncio.run(search())
    finally:
        worker.stop()
    assert found.resource["spec"]["cost"] == {"before": 160, "after": 129, "lowerBound": 129, "currency": "USD"}
    assert parts_solved(dask) > before


def test_plan(dask):
    before, arguments = parts_solved(dask), ["plan", "-", "--iterations=50", "--dask", dask.scheduler.address, "-ojson"]
    result = CliRunner().invoke(
        main, arguments, json.dumps(b.dump(NODES, PODS, policy(moveCost=0.01))), catch_exceptions=False
    )
    assert json.loads(result.stdout)["cost"] == {"before": 160, "after": 129, "lowerBound": 129}
    assert parts_solved(dask) > before
