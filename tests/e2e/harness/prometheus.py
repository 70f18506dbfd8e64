"""A real Prometheus that scrapes one operator."""

import json

from tests.e2e.harness.processes import free_port, http_get
from tests.e2e.harness.release import NAMESPACE


def scrape(cluster, operator, folder):
    """Start it, and return a function from a query to its series. The target has the label a ServiceMonitor adds."""
    address = f"127.0.0.1:{free_port()}"
    target = {"targets": [operator.metrics_url.removeprefix("http://")], "labels": {"namespace": NAMESPACE}}
    job = {"job_name": "stowplan", "static_configs": [target]}
    (folder / "config").write_text(json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}))
    flags = [f"--config.file={folder}/config", f"--storage.tsdb.path={folder}", f"--web.listen-address={address}"]
    prometheus = cluster.spawn("prometheus", ["prometheus", *flags])
    prometheus.wait_until(lambda: http_get(f"http://{address}/-/ready"))
    return lambda query: http_get(f"http://{address}/api/v1/query", params={"query": query}).json()["data"]["result"]
