"""Short ways to make sets, and to wait for what becomes of them."""

import contextlib
from pathlib import Path

import requests
from prometheus_client.parser import text_string_to_metric_families

from tests.e2e.harness import objects as o
from tests.e2e.harness.client import condition
from tests.e2e.harness.processes import eventually, http_get


def pod_group(name, size, cpu=1, *, service=None, **options):
    """An ElasticService, and then its bare pods `name-0`, `name-1` and so on."""
    definition = o.elastic_service(name, o.component(name, minReplicas=size), **(service or {}))
    return [definition, *(o.pod(f"{name}-{i}", cpu, app=name, **options) for i in range(size))]


def bound(cluster, count, selector=None, timeout=60):
    """The nodes of the running pods, once there are exactly so many."""

    def check():
        nodes = {name: node for name, node in cluster.placement(selector).items() if node}
        assert len(nodes) == count
        return [nodes]

    return eventually(check, timeout)[0]


def unbound(cluster, selector=None):
    return sorted(name for name, node in cluster.placement(selector).items() if node is None)


def waits(cluster, name, *, reason="Unschedulable", saying=""):
    """The pod's PodScheduled condition, once it is False for this reason."""

    def check():
        found = condition(cluster.get("Pod", name), "PodScheduled")
        assert (found.get("status"), found.get("reason")) == ("False", reason)
        assert saying in found["message"]
        return found

    return eventually(check)


def waits_for_its_gang(cluster, name, saying):
    """Through the extender the reason is SchedulerError. Neither makes an autoscaler buy a node."""

    def check():
        found = condition(cluster.get("Pod", name), "PodScheduled")
        return found.get("reason") in ("SetIncomplete", "SchedulerError") and saying in found["message"]

    eventually(check)


def events_of(cluster, name, reason):
    events = [each for each in cluster.list("Event") if each["involvedObject"]["name"] == name]
    return "\n".join(each["message"] for each in events if each["reason"] == reason)


def metrics_text(operator):
    response = http_get(f"{operator.metrics_url}/metrics")
    assert response, "the operator serves no metrics"
    return response.text


def metric(operator, name, **labels):
    """The sum of the samples with these labels."""
    families = text_string_to_metric_families(metrics_text(operator))
    samples = (sample for family in families for sample in family.samples if sample.name == name)
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def leads(operator):
    return metric(operator, "stowplan_leader") == 1


def children_of(process):
    found = []
    for thread in Path(f"/proc/{process.pid}/task").glob("*"):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):  # The thread has ended.
            found += map(int, (thread / "children").read_text().split())
    return found


def post(url, timeout=40, **options):
    with requests.Session() as session:
        session.trust_env = False
        return session.post(url, timeout=timeout, **options)
