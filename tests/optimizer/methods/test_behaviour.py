"""What sets each method apart, on problems that can be followed by hand."""

import json
import math
import subprocess
import sys
import threading

import pytest
from click.testing import CliRunner

from stowplan.cli import main
from stowplan_optimizer import generators, methods
from stowplan_optimizer.errors import InputError, NoAnswerError
from stowplan_optimizer.packings import packing_problem
from tests.optimizer.methods.running import jobs, run, vectors


def test_the_command_lists_every_method():
    listed = json.loads(CliRunner().invoke(main, ["methods", "-o", "json"]).stdout)["methods"]
    text = CliRunner().invoke(main, ["methods"]).stdout
    assert [method["name"] for method in listed] == list(methods.METHODS)
    assert all(f"  {name} " in text for name in methods.METHODS)


def test_the_registry_loads_no_solver():
    code = "import sys, stowplan_optimizer.methods; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_an_unknown_method_gets_a_suggestion():
    with pytest.raises(InputError, match=r"no method 'minmax' \(did you mean min-max\?\)"):
        methods.find("minmax")


@pytest.mark.parametrize(
    ("name", "problem", "message"),
    [
        ("first-fit", generators.temporal, "cannot take a problem with lifetimes; use auto or m1"),
        ("m1", generators.periodic, "cannot take a problem with waves; use auto or periodic-columns"),
        ("min-max", generators.vector, "cannot take a problem with several resources; use auto or vector-ip"),
        ("clh", generators.elastic, "with unequal hosts, optional services, maxPerHost; use auto or elastic-ip"),
        ("elastic-ip", lambda: generators.elastic(hosts=700), "would not finish: its program has .*; use auto"),
        ("packing-vectors", lambda: generators.partition(items=2000), "would not finish: .*; use first-fit or auto"),
    ],
)
def test_a_method_that_cannot_serve_names_one_that_can(name, problem, message):
    with pytest.raises(InputError, match=f"the method {name} .*{message}"):
        run(name, problem())


def test_an_item_that_fits_nowhere_is_named():
    with pytest.raises(NoAnswerError, match="no answer exists: v1/main fits on no host"):
        run("first-fit", vectors([10, 10], [[1, 1], [1, 11]]))


@pytest.mark.parametrize("name", ["m1", "recovery", "cp-sat", "clh"])
def test_a_stopped_method_still_answers(name):
    stop = threading.Event()
    stop.set()
    assert run(name, generators.temporal(jobs=60), stop=stop).assignment


def test_opposite_waves_share_a_host_unless_only_peaks_count():
    tasks = {
        f"t{k}": {"count": 2, "size": {"cpu": 5}, "wave": {"cpu": {"amplitude": 5, "phase": k * math.pi}}}
        for k in (0, 1)
    }
    problem = packing_problem({"cpu": 10}, tasks)
    found = {name: run(name, problem) for name in ("best-fit-decreasing", "min-max", "min-max-module", "peak-bound")}
    assert [(answer.objective, answer.bound) for answer in found.values()] == [(-2, -2), (-2, -2), (-4, -2), (-2, -2)]


def test_the_periodic_heuristics_rank_as_in_their_paper():
    problem = generators.periodic(tasks="small", jobs=20)
    balanced, greedy, peaks = (run(name, problem) for name in ("min-max", "best-fit-decreasing", "min-max-module"))
    assert 1.02 * balanced.bound < balanced.objective > greedy.objective > peaks.objective


def test_looking_ahead_keeps_a_server_on_that_best_fit_lets_go_off():
    problem = jobs(10, [(0, 9, 7), (0, 3, 5), (2, 9, 3), (5, 9, 6)])
    assert (run("best-fit", problem).objective, run("clh", problem).objective) == (-5, -4)


def test_a_job_that_starts_as_another_ends_is_no_fire_up():
    for name in ("best-fit", "clh", "m1", "m2", "recovery", "cp-sat"):
        assert run(name, jobs(10, [(0, 5, 9), (0, 3, 9), (5, 9, 9), (3, 4, 9)])).objective == -4


def test_recovery_improves_on_its_start():
    problem = generators.temporal(jobs=12, horizon=40, sizes="large", seed=5)
    assert run("recovery", problem, iterations=2).objective > run("clh", problem).objective


def test_packing_vectors_takes_first_fit_only_for_large_vectors():
    large, small = generators.vector(items=20), generators.vector(items=40, largest=300)
    assert run("packing-vectors", large).assignment == run("first-fit", large).assignment
    assert run("packing-vectors", small).assignment == run("packing-vectors-iterative", small).assignment
    assert run("packing-vectors", small).assignment != run("first-fit", small).assignment
