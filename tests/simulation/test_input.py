"""Scenario files and traces, through the command line."""

import gzip
import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from stowplan.cli import main
from stowplan.simulation.scripting import read_script

ROOT = Path(__file__).parents[2]
POOLS = "pools: [{name: a, allocatable: {cpu: 4, memory: 8Gi}}]\n"
TRACE = "app,cpu,memory_gib,start,end,max_per_node\nweb,1,2,,7200,1\nweb,1,2,3600,7200,1\nsum,0.5,1,60,,\n"


def job(fields="at: 1h", cpu=1):
    return POOLS + f"jobs: [{{name: j, requests: {{cpu: {cpu}}}, duration: 1h, {fields}}}]\n"


def service(fields):
    return POOLS + f"services: [{{name: s, components: [{{name: c, requests: {{cpu: 1}}}}], {fields}}}]\n"


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(content, *options):
        Path("in").write_bytes(content if isinstance(content, bytes) else content.encode())
        return CliRunner().invoke(main, ["simulate", "in", *options], catch_exceptions=False)

    return run


@pytest.mark.parametrize(
    "content",
    [
        TRACE,
        gzip.compress(TRACE.encode()),
        ("Export\n\n" + TRACE.upper().replace(",", ";").replace("\n", "\r\n") + ";;;;;\r\n").encode("utf-16"),
        "app_name,cpu_request,memory_request,creation_time,deletion_time,max_instance_per_node\n"
        + TRACE.partition("\n")[2].replace(",,\n", ",,-1\n"),
    ],
    ids=["plain", "gzip", "spreadsheet", "alibaba"],
)
def test_a_trace_is_replayed_with_its_caps(simulate, content):
    schedulers = json.loads(simulate(content, "-o", "json").stdout)["schedulers"]
    figures = {name: (each["model"], each["nodeHours"], each["boots"]) for name, each in schedulers.items()}
    assert figures == {"stowplan": (False, 3, 1), "most-allocated": (True, 3, 1), "least-allocated": (True, 3, 1)}


def test_a_scenario_names_its_trace_relative_to_itself(tmp_path):
    (tmp_path / "pods.csv").write_text(TRACE)
    (tmp_path / "s.yaml").write_text(POOLS + "trace: pods.csv")
    script = read_script(str(tmp_path / "s.yaml"))
    assert ([pool.name for pool in script.pools], len(script.events), script.duration) == (["a"], 3, 7200)


def test_an_error_in_the_ends_changes_only_what_is_expected(tmp_path):
    (path := tmp_path / "s.yaml").write_text(job("perHour: 9, spread: 0.5"))
    exact, wrong = (read_script(str(path), end_error=error).events for error in (0, 0.5))
    assert [(each.at, each.seconds, each.seconds) for each in wrong] == [(e.at, e.seconds, e.expected) for e in exact]
    ratios = sorted(each.expected / each.seconds for each in wrong)
    assert 0.5 <= ratios[0] < 0.6 < 1.4 < ratios[-1] <= 1.5


def test_a_schedule_is_read_in_its_time_zone(tmp_path):
    (path := tmp_path / "s.yaml").write_text(job("schedule: '0 9 * * *', timeZone: Europe/Paris"))
    assert [each.at for each in read_script(str(path)).events] == [8 * 3600]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("just words", "is neither a scenario nor a trace"),
        ("apiVersion: v1\nkind: List", "is a Kubernetes object"),
        (POOLS, "a scenario needs services, jobs or a trace"),
        (job().replace("duration", "duraton"), "jobs[0].duraton: is not a field"),
        (job().replace("duration: 1h", "duration: 60"), "jobs[0].duration: expected a duration"),
        (job(cpu="lots"), "jobs[0].requests.cpu: 'lots' is not a quantity"),
        (job(cpu=5), "jobs[0]: no node that it may use holds a pod with cpu 5"),
        (job("at: 1h, perHour: 1"), "jobs[0]: give one of at, perHour and schedule"),
        (job("at: 1h, pool: b"), "jobs[0].pool: there is no pool b"),
        (job("schedule: daily"), "jobs[0]: the schedule or its timeZone"),
        (job("perHour: 1000000"), "is over the limit"),
        (service("tier: Tin"), "services[0].tier: tier Tin is not in the PlacementPolicy"),
        (service("start: 2h, end: 1h"), "services[0]: end is not after start"),
        (job() + "policy: {bootCost: -1}", "policy.bootCost: Input should be greater"),
        ("cpu,start\n1,0\n", "line 1: the column end is missing"),
        ("cpu,memory,start,end\n1,1,0,9\n", "line 1: the column memory has no unit"),
        ("cpu,start,end\n", "has a header and no pods"),
        ("cpu,start,end\n1,0\n", "line 2: has 2 values, and the header has 3"),
        ("cpu,start,end\n1,9,3\n", "line 2: it ends at 3, before it starts at 9"),
        ("cpu;start;end\n1;0;9\n0,5;0;9\n", "line 3: cpu: expected a number"),
        ("cpu,start,end\n,0,9\n", "line 2: cpu: is empty"),
        ("app,cpu,start,end\nweb,1,0,9\nTotal,1,0,9\n", "line 3: is a row of totals"),
        ('{"duration": 1e999}', "Number out of range"),
        ("cpu,start,end\nnan,0,9\n", "line 2: cpu: expected a number"),
        ("cpu,start,end\n1,0,\n", "the trace spans 0 seconds"),
    ],
)
def test_bad_input_gets_one_line(simulate, content, message):
    result = simulate(content)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert result.stderr.startswith(f"stowplan: in: {message}")


def test_the_table_labels_the_models_and_the_plot_is_drawn(simulate):
    result = simulate(job(), "--plot", "day.svg")
    assert re.search(r"Stowplan +Most allocated \(model\) +Least allocated \(model\)\n", result.stdout)
    assert re.search(r"\nBoots +1 +1 +1\n", result.stdout)
    assert "Least allocated (model)" in Path("day.svg").read_text()


@pytest.mark.parametrize("path", ["day.txt", "missing/day.png"])
def test_a_plot_that_could_not_be_written_is_refused_first(simulate, path):
    result = simulate(job(), "--plot", path)
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith(f"stowplan: {path}: ")


def test_the_examples_are_valid(simulate):
    assert read_script(str(ROOT / "examples/shop_day.yaml")).events
    for example in re.findall(r"```(?:yaml|csv)\n(.*?)```", (ROOT / "docs/simulate.md").read_text(), re.DOTALL):
        assert simulate(example).exit_code == 0
