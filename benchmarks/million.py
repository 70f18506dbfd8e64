"""A million items, solved in parts on this machine's cores and on Dask workers, beside first fit decreasing."""

import argparse
import contextlib
import random
import resource
import textwrap
import time
from collections.abc import Iterator

import numba
import numpy as np

from benchmarks import publish
from stowplan_optimizer import Problem, solve
from stowplan_optimizer.instance import Floats, Ints, build_instance
from stowplan_optimizer.packings import packing_problem
from stowplan_optimizer.parts import DaskExecutor
from stowplan_optimizer.warm_up import warm_up

CAPACITY = 1_000


def workload(items: int, replicas: int, seed: int) -> Problem:
    """The set partitioning paper's sizes, 12% to 40% of a host, drawn for each of two resources."""
    rng = random.Random(seed)
    sizes = ({"cpu": rng.randint(120, 400), "memory": rng.randint(120, 400)} for _ in range(items // replicas))
    listed = {f"s{number}": {"count": replicas, "size": size} for number, size in enumerate(sizes)}
    return packing_problem({"cpu": CAPACITY, "memory": CAPACITY}, listed)


@numba.njit
def _first_fit(sizes: Floats, counts: Ints, least: float) -> int:
    """Hosts with less than the `least` size free are no longer looked at."""
    free = np.full((counts.sum(), 2), float(CAPACITY))
    useful, alive, hosts = np.empty(len(free), np.int64), 0, 0
    for item in range(len(sizes)):
        left, kept, position = counts[item], 0, 0
        while position < alive or left:
            if position == alive:
                useful[alive], alive, hosts = hosts, alive + 1, hosts + 1
            host = useful[position]
            while left and free[host, 0] >= sizes[item, 0] and free[host, 1] >= sizes[item, 1]:
                free[host, 0] -= sizes[item, 0]
                free[host, 1] -= sizes[item, 1]
                left -= 1
            if min(free[host, 0], free[host, 1]) >= least:
                useful[kept], kept = host, kept + 1
            position += 1
        alive = kept
    return hosts


def first_fit_decreasing(problem: Problem) -> int:
    instance = build_instance(problem)
    order = np.argsort(-instance.size.sum(axis=1))
    return _first_fit(instance.size[order], instance.count[order], instance.size.min())


@contextlib.contextmanager
def dask_workers() -> Iterator[DaskExecutor]:
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "memory_limit": 0}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        client.run(warm_up)
        with DaskExecutor(cluster.scheduler_address) as executor:
            yield executor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=1_000_000)
    parser.add_argument("--replicas", type=int, default=20, help="copies of each size")
    parser.add_argument("--time-limit", type=float, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", help="not needed: the items are drawn from the seed")
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    warm_up()
    problem = workload(options.items, options.replicas, options.seed)
    found, fewest = [], 0.0
    for name, place, limit in (
        ("`auto`, this machine's cores", contextlib.nullcontext, options.time_limit / 4),
        ("`auto`, this machine's cores", contextlib.nullcontext, options.time_limit),
        ("`auto --dask`", dask_workers, options.time_limit),
    ):
        with place() as executor:
            began = time.monotonic()
            solution = solve(problem, time_limit=limit, seed=options.seed, executor=executor)
            found.append((name, f"{limit:g} s", -solution.objective, time.monotonic() - began))
        fewest = max(fewest, -solution.bound)
    began = time.monotonic()
    found.append(("First fit decreasing, compiled", "", first_fit_decreasing(problem), time.monotonic() - began))
    rows = [
        (name, limit, f"{hosts:,.0f}", f"{hosts / fewest - 1:.2%}", f"{took:.1f} s")
        for name, limit, hosts, took in found
    ]
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    body = (
        f"{options.items:,} items in {options.items // options.replicas:,} services, each item 12% to 40% of a host in "
        f"each of two resources. The proved bound is {fewest:,.0f} hosts. Each row is one run, and the wall time of "
        "`auto` includes checking the answer. The Dask workers, one for each core, run on the same machine, so that "
        f"row shows no gain from more machines. The main process needed {memory:.1f} GB."
    )
    header = ("Method", "Limit", "Hosts", "Above the bound", "Wall time")
    body = f"{textwrap.fill(body, 120)}\n\n{publish.table(header, rows)}"
    publish.report("A million items", body, command="python -m benchmarks.million", publish=options.publish)


if __name__ == "__main__":
    main()
