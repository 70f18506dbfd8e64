"""A real Prometheus scrapes the operator."""

import functools
import json
import re
import subprocess
from pathlib import Path

from tests.e2e.harness import objects as o
from tests.e2e.harness.processes import eventually, http_get
from tests.e2e.harness.prometheus import scrape
from tests.e2e.scheduling import bound, pod_group, waits

MANUAL = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))


def test_prometheus_scrapes_what_the_operator_does(cluster, release, tmp_path):
    cluster.create(o.node("n1", price=1.5), o.node("n2", price=2), o.node("n3", price=7), o.pod("old", nodeName="n1"))
    operator = release.start_operator()
    release.start_scheduler(operator)
    # Pods of two sizes that open two nodes: no quick bound settles that, so the optimizer runs.
    cluster.create(*pod_group("web", 3, cpu=3)[:-1], o.pod("web-2", 2, app="web"), *pod_group("large", 3, cpu=4))
    bound(cluster, 4)
    waits(cluster, "large-2")

    series = scrape(cluster, operator, tmp_path)

    def assert_holds(query):
        assert series(query), query
        return True

    for query in (
        "up == 1",
        "stowplan_leader == 1",
        "stowplan_pending_pods == 3",
        "stowplan_pending_sets == 1",
        "stowplan_nodes_in_use == 3",
        "stowplan_nodes_in_use_hourly_cost == 10.5",
        "stowplan_time_to_bind_seconds_count == 3",
        'stowplan_solve_duration_seconds_count{cycle="arrivals"} > 0',
        'stowplan_solve_duration_seconds_count{cycle="full"} > 0',
        "0 < stowplan_plan_bound <= stowplan_plan_objective",
        "stowplan_plan_gap_ratio < 1",
        'stowplan_solves_total{cycle="full", answer!="", proof!=""} > 0',
        'stowplan_extender_request_duration_seconds_count{verb="bind"} == 3',
        'stowplan_watch_age_seconds{resource="pods"} < 90',
        "stowplan_api_errors_total",
    ):
        eventually(functools.partial(assert_holds, query), timeout=180)

    text = http_get(f"{operator.metrics_url}/metrics").text
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
    assert [name for name in re.findall(r"# TYPE (stowplan_\w+)", text) if f"`{name}" not in MANUAL] == []
    assert all({"time", "level", "message"} <= json.loads(line).keys() for line in operator.log().splitlines())
