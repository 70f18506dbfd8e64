"""The chart's dashboard and alerts, against real Helm, promtool and Prometheus."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.e2e.harness import objects as o
from tests.e2e.harness.processes import eventually
from tests.e2e.harness.prometheus import scrape
from tests.e2e.harness.release import CHART, NAME, NAMESPACE
from tests.e2e.scheduling import bound, pod_group


@pytest.fixture(scope="module")
def rendered(control_plane):
    text = control_plane.run("helm", "template", NAME, CHART, "--set=alerts.enabled=true,dashboard.enabled=true")
    objects = {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(text) if each}
    (group,) = objects["PrometheusRule", NAME]["spec"]["groups"]
    return group["rules"], json.loads(objects["ConfigMap", f"{NAME}-dashboard"]["data"]["stowplan.json"])


def test_every_alert_fires_in_promtool_and_has_a_runbook(rendered):
    cases = Path(__file__).with_name("alerts.yaml")
    subprocess.run(["promtool", "test", "rules", cases], check=True)
    alerts = {rule["alert"] for rule in rendered[0]}
    assert alerts == set(re.findall(r"Stowplan[A-Z]\w+", cases.read_text()))
    assert alerts == set(re.findall(r"^## (\w+)$", (CHART.parents[1] / "docs/runbook.md").read_text(), re.MULTILINE))


def test_every_query_finds_series_in_a_real_prometheus(cluster, stowplan, rendered, tmp_path):
    rules, dashboard = rendered
    series = scrape(cluster, stowplan.operator, tmp_path)
    cluster.create(o.node("n1"), o.node("n2"), *pod_group("web", 2))
    bound(cluster, 2)
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    queries += [metric for rule in rules for metric in re.findall(r"stowplan_\w+(?:\{.*?\})?", rule["expr"])]
    for query in queries:
        filled = query.replace("$namespace", NAMESPACE).replace("$__rate_interval", "1m")
        assert eventually(lambda filled=filled: series(filled)), query
