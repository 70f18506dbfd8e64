import itertools
import logging
import os
import random
import signal
import socket
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest

from stowplan_optimizer import InputError, Problem, generators, jit, solve
from stowplan_optimizer.checker import evaluate
from stowplan_optimizer.instance import NOWHERE, build_instance
from stowplan_optimizer.packings import packing_problem
from stowplan_optimizer.parts import DaskExecutor, running
from stowplan_optimizer.parts.part import Part
from stowplan_optimizer.parts.splitting import assign_parts
from tests.optimizer.brute_force import valid_assignments
from tests.optimizer.cases import host, problem, service, solved
from tests.optimizer.random_problems import random_problem


@pytest.fixture(scope="module")
def large():
    rng = random.Random(0)
    sizes = [{"cpu": rng.randint(120, 400), "memory": rng.randint(120, 400)} for _ in range(1_400)]
    return packing_problem(
        {"cpu": 1000, "memory": 1000}, {f"s{k}": {"count": 3, "size": s} for k, s in enumerate(sizes)}
    )


def parts_of(instance, count, seed):
    host_part, copy_part = assign_parts(instance, count, seed)
    members = ([np.flatnonzero(of == part).astype(np.int32) for of in (host_part, copy_part)] for part in range(count))
    return [Part(instance, hosts, copies) for hosts, copies in members if len(copies)]


def test_every_part_is_a_problem_that_could_be_read_from_a_file():
    for seed in range(150):
        instance = build_instance(random_problem(seed, copies=8))
        parts = parts_of(instance, 2, seed)
        assert sorted(np.concatenate([part.copies for part in parts])) == list(range(8))
        for part in parts:
            assert Problem.parse(part.problem.model_dump()) == part.problem


def test_a_part_names_exempt_hosts_one_by_one():
    limit = {"of": ["a"], "most": 1, "exempt": ["n#0", "n#1"]}
    (part,) = parts_of(build_instance(problem([host("n", 4, count=3)], [service("a", 1, 5)], limits=[limit])), 1, 0)
    first, second = part.problem.limits[0].exempt
    assert evaluate(part.problem, {"a/main": [first] * 3 + [second] * 2}) == -2


def test_a_single_part_has_the_answers_of_the_whole():
    for seed in range(25):
        case, best = solved(seed)
        instance = build_instance(case)
        (part,) = parts_of(instance, 1, seed)
        if len(instance.host_type) > 4:  # too many for brute force, once each is named
            continue
        own, found = build_instance(part.problem), []
        for assignment, objective in valid_assignments(part.problem):
            placement = own.placement(assignment)
            entry = np.where(placement == NOWHERE, NOWHERE, own.host_type[placement])
            hosts = part.in_whole(entry, own.host_number[placement])
            assert evaluate(case, instance.assignment(hosts)) == pytest.approx(objective), seed
            found.append(objective)
        assert max(found, default=-np.inf) == pytest.approx(best), seed


def test_rules_that_span_parts_are_repaired(monkeypatch):
    monkeypatch.setattr(running, "FEWEST_COPIES", 0)
    hosts = [{"name": z, "capacity": {"cpu": 8}, "cost": 1, "count": 30, "labels": {"zone": z}} for z in "xyz"]
    services = [{"name": f"s{k}", "items": [{"name": "i", "count": 9, "size": {"cpu": 1 + k % 3}}]} for k in range(12)]
    spreads = [{"of": [service["name"]], "over": "zone"} for service in services]
    solution = solve(Problem.parse({"hosts": hosts, "services": services, "spreads": spreads}), iterations=100)
    assert solution.bound == -27
    assert solution.objective >= -30


def test_a_service_that_no_part_has_room_for_is_placed_in_the_whole(monkeypatch):
    monkeypatch.setattr(running, "FEWEST_COPIES", 0)
    wide = service("wide", 4, 15, optional=True, penalty=100)
    solution = solve(problem([host("n", 4, count=20)], [wide, service("small", 1, 4)]), iterations=1)
    assert len(solution.assignment["wide/main"]) == 15


def test_items_with_lifetimes_are_solved_whole(caplog):
    jobs = generators.temporal(jobs=running.FEWEST_COPIES_ELSEWHERE, horizon=200)
    assert solve(jobs, iterations=1, executor=Broken()) == solve(jobs, iterations=1)
    assert not caplog.records


class Broken(Executor):
    def submit(self, *_):
        future = Future()
        future.set_exception(OSError("the worker is gone"))
        return future


class Silent(Executor):
    sent = 0

    def submit(self, *_):
        self.sent += 1
        return Future()


def test_the_answer_does_not_depend_on_where_the_parts_run(large, caplog):
    with ThreadPoolExecutor(3) as threads:
        solution = solve(large, iterations=5, executor=threads)
    assert not caplog.records
    assert solve(large, iterations=5, executor=Broken()) == solution
    assert "the worker is gone" in caplog.text


def test_a_start_that_is_a_short_search_from_a_proof_is_not_split(caplog):
    case = problem([host("n", 100, count=60)], [service("a", 1, 4200)])
    start = {"a/main": [f"n#{i % 60}" for i in range(4200)]}
    solution = solve(case, iterations=50, start=start, executor=Broken())
    assert (solution.objective, solution.bound) == (-42, -42)
    assert not caplog.records
    assert solve(case, iterations=50, executor=Broken()).objective == -42
    assert "the worker is gone" in caplog.text


def test_nor_is_one_that_needs_several_rounds_if_each_halves_the_gap(caplog):
    case = problem([host("n", 40, count=1000)], [service("a", 1, 30_000)])
    start = {"a/main": [f"n#{i % 1000}" for i in range(30_000)]}
    solution = solve(case, iterations=2000, start=start, executor=Broken())
    assert (solution.objective, solution.bound) == (-750, -750)
    assert not caplog.records


def test_parts_that_never_come_back_are_solved_here(large, caplog, monkeypatch):
    silent, readings = Silent(), itertools.count()
    # However slow the machine, the time runs out only once a part has been sent.
    monkeypatch.setattr(jit, "clock", lambda: next(readings) / 10_000 + silent.sent)
    assert solve(large, time_limit=0.3, executor=silent).gap < 0.25
    assert "late" in caplog.text


def test_a_missing_scheduler_is_named():
    with socket.socket() as unused, pytest.MonkeyPatch.context() as patch:
        patch.setattr("stowplan_optimizer.parts.dask._SECONDS_TO_CONNECT", 0.1)
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"no Dask scheduler at 'tcp://127\.0\.0\.1"):
            DaskExecutor(f"tcp://127.0.0.1:{unused.getsockname()[1]}").connect()


@pytest.mark.timeout(180)
def test_a_dask_worker_is_killed_in_mid_solve(large, caplog):
    from distributed import Client, LocalCluster

    expected, killed = solve(large, iterations=200, executor=Broken()), []
    caplog.clear()

    def kill_a_busy_worker():
        deadline = time.monotonic() + 120
        while not killed and time.monotonic() < deadline:
            busy = client.run(lambda dask_worker: os.getpid() * bool(dask_worker.state.executing))
            killed.extend([pid for pid in busy.values() if pid][:1])
            time.sleep(0.01)
        os.kill(killed[0], signal.SIGKILL)

    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        (killer := threading.Thread(target=kill_a_busy_worker)).start()
        with DaskExecutor(cluster.scheduler_address) as executor:
            solution = solve(large, iterations=200, executor=executor)
        killer.join()
    assert killed
    assert not [record for record in caplog.records if record.name.startswith("stowplan")]  # Dask ran every part.
    assert solution == expected
